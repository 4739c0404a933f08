"""The Lagrangian duals against enumeration, SciPy and the linear programs that they equal."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.sparse.csgraph import minimum_spanning_tree

import jaxcvx as cx
from jaxcvx.problems import cut

P = cx.problems
slow = pytest.mark.slow


def symmetric(seed, n):
    upper = np.triu(np.random.default_rng(seed).integers(1, 100, (n, n)), 1)
    return (upper + upper.T).astype(float)


@jax.jit
def answers(f, points):
    return jax.vmap(f.relaxed)(points)


def assert_cuts_hold(found, points):
    heights = found.value[:, None] + np.einsum("ik,ijk->ij", found.slope, points - points[:, None])
    assert np.all(heights <= found.value[None] + 1e-9 * abs(found.value).max())


def subtour_program(distances, directed=False):
    n = len(distances)
    pairs = list((itertools.permutations if directed else itertools.combinations)(range(n), 2))
    i, j = np.array(pairs).T
    sets = [s for k in range(2, n - 1) for s in itertools.combinations(range(n), k)]
    inside = [np.isin(i, s) & np.isin(j, s) for s in sets]
    out, into = (1.0 * (end == np.arange(n)[:, None]) for end in (i, j))
    degrees = (np.vstack([out, into]), np.ones(2 * n)) if directed else (out + into, np.full(n, 2))
    return linprog(distances[i, j], inside, [len(s) - 1 for s in sets], *degrees, bounds=(0, 1))


def test_held_karp_is_the_least_one_tree_and_meets_the_subtour_program():
    distances = symmetric(3, 8)
    program = subtour_program(distances)
    points = np.vstack([-program.eqlin.marginals, np.random.default_rng(0).normal(0, 30, (9, 8))])
    found = answers(P.held_karp(distances + np.diag(np.full(8, np.inf))), points)
    for x, value, edges in zip(points, found.value, found.point, strict=True):
        priced = distances + x[:, None] + x + 1000
        length = minimum_spanning_tree(np.triu(priced[1:, 1:], 1)).sum()
        assert_allclose(-value, length + np.sort(priced[0, 1:])[:2].sum() - 8000 - 2 * x.sum())
        assert edges.sum() == 16 and edges[0].sum() == 2
    assert_cuts_hold(found, points)
    assert np.all(-found.value <= program.fun + 1e-9)


def test_bundle_finds_the_subtour_bound_and_its_fractional_solution_at_any_scale():
    distances = symmetric(7, 8)
    optimum, scales = subtour_program(distances).fun, np.array([1e-8, 1, 1e8])

    def bound(scale):
        return cx.solve(P.held_karp(scale * distances), cx.Bundle(primal=True), tol=1e-9)

    sol = jax.vmap(bound)(np.append(scales, np.nan))
    assert sol.converged[:3].all() and sol.status[3] == cx.Status.INVALID
    assert_allclose(-sol.value[:3] / scales, optimum, rtol=1e-8)
    assert_allclose(sol.dual[:3].sum(axis=1), 2, atol=1e-4)
    assert_allclose((sol.dual[:3] * distances).sum(axis=(1, 2)) / 2, optimum, rtol=1e-4)


@slow
def test_directed_held_karp_meets_the_directed_subtour_program():
    distances = np.random.default_rng(5).integers(1, 100, (7, 7)).astype(float)
    sol = cx.solve(P.held_karp(distances, directed=True), cx.Bundle(), tol=1e-9)
    assert_allclose(-sol.value, subtour_program(distances, directed=True).fun, rtol=1e-8)


def test_the_derivative_of_held_karp_in_the_distances_is_the_tree():
    distances, x = symmetric(1, 8), np.linspace(0, 1, 8)
    slope = jax.jit(jax.grad(lambda d: -P.held_karp(d)(x)))(distances)
    assert_allclose(slope + slope.T, answers(P.held_karp(distances), x[None]).point[0])


def test_linear_ordering_meets_the_cycle_program_at_its_multipliers():
    n, rng = 6, np.random.default_rng(0)
    weights = rng.integers(0, 9, (n, n)).astype(float)
    pairs = list(itertools.combinations(range(n), 2))
    cycles = np.zeros((20, len(pairs)))
    for row, (i, j, k) in zip(cycles, itertools.combinations(range(n), 3), strict=True):
        row[[pairs.index(p) for p in ((i, j), (j, k), (i, k))]] = 1, 1, -1
    gains = [weights[j, i] - weights[i, j] for i, j in pairs]
    program = linprog(gains, np.vstack([cycles, -cycles]), [1] * 20 + [0] * 20, bounds=(0, 1))
    points = np.vstack([-program.ineqlin.marginals, rng.exponential(size=(9, 40))])
    found = answers(P.linear_ordering(weights).terms[0], points)
    assert_allclose(found.value[0], np.tril(weights, -1).sum() - program.fun)
    orders = map(list, itertools.permutations(range(n)))
    assert found.value.min() >= max(np.triu(weights[o][:, o], 1).sum() for o in orders) - 1e-9
    assert_cuts_hold(found, points)


def jobs(seed=0, m=3, n=7):
    rng = np.random.default_rng(seed)
    return rng.integers(5, 40, (m, n)).astype(float), rng.integers(1, 9, (m, n)), [7, 9, 8]


def test_generalised_assignment_meets_the_linear_program_at_its_multipliers():
    costs, weights, capacities = jobs()
    loads, once = scipy.sparse.block_diag(weights[:, None] * 1.0), np.tile(np.eye(7), 3)
    program = linprog(costs.ravel(), loads, capacities, once, np.ones(7))
    points = np.vstack(
        [-program.ineqlin.marginals, np.random.default_rng(0).exponential(size=(9, 3))]
    )
    found = answers(P.generalised_assignment(costs, weights, capacities).terms[0], points)
    assert points[0].max() > 0
    assert_allclose(-found.value[0], program.fun)
    assert_cuts_hold(found, points)


def test_the_knapsacks_are_filled_as_enumeration_fills_them():
    costs, weights, capacities = jobs()
    weights[0, :2] = 0, 1000
    points = np.random.default_rng(1).normal(-25, 10, (10, 7))
    found = answers(P.generalised_assignment(costs, weights, capacities, relax="jobs"), points)
    subsets = np.array(list(itertools.product([0, 1], repeat=7)))
    fitting = [subsets[subsets @ w <= b] for w, b in zip(weights, capacities, strict=True)]
    for x, value in zip(points, found.value, strict=True):
        least = sum((s @ (c + x)).min() for s, c in zip(fitting, costs, strict=True))
        assert_allclose(-value, least - x.sum())
    assert_cuts_hold(found, points)


def graph(n, seed=0):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.choice([-1.0, 0, 1], (n, n), p=[0.02, 0.94, 0.04]), 1)
    return upper + upper.T


def eigenvalue_bound(weights, y):
    laplacian = np.diag(weights.sum(axis=1)) - weights
    return len(y) * np.linalg.eigvalsh(laplacian / 4 - np.diag(y))[-1] + y.sum()


@jax.jit
def both_sides(f, y):
    return f(y), f.relaxed(y)


@pytest.mark.parametrize("factorisation", ["dense", "sparse"])
def test_max_cut_is_above_the_eigenvalue_where_lanczos_is_below(factorisation, monkeypatch):
    monkeypatch.setattr(cut, "MOST_DENSE", 1000 if factorisation == "dense" else 10)
    weights, y = graph(120), np.random.default_rng(1).normal(0, 0.1, 120)
    f = P.max_cut(scipy.sparse.coo_array(weights), lanczos_steps=6)
    exact, (value, below) = eigenvalue_bound(weights, f.origin + y), both_sides(f, y)
    assert below.value < exact * (1 - 1e-4) and exact <= below.value + below.error
    assert exact <= value <= below.value + 17 * (exact - below.value)
    assert below.value + below.slope @ -y <= eigenvalue_bound(weights, f.origin)


@pytest.mark.parametrize("weights", [1 - np.eye(6), np.zeros((6, 6)), 1e-8 * symmetric(0, 6)])
def test_max_cut_is_exact_on_small_and_degenerate_graphs(weights):
    f = P.max_cut(weights)
    exact = eigenvalue_bound(weights, f.origin)
    assert exact <= both_sides(f, np.zeros(6))[0] <= exact * (1 + 1e-12)


@jax.jit
def by_lanczos(weights, y):
    f = P.max_cut(weights, lanczos_steps=100)
    return f.origin, f.relaxed(y).value


@pytest.mark.parametrize("kind", ["complete", "empty", "star", "random"])
def test_lanczos_survives_a_krylov_space_that_ends_or_a_vector_that_converges_early(kind):
    star = np.zeros((130, 130))
    star[0, 1:] = star[1:, 0] = 1
    graphs = {"complete": 1 - np.eye(130), "empty": 0 * star, "star": star, "random": graph(130)}

    for y in (np.full(130, 50.0), -20 * np.eye(130)[3]):
        origin, value = by_lanczos(graphs[kind], y)
        assert_allclose(value, eigenvalue_bound(graphs[kind], origin + y), rtol=1e-9, atol=1e-9)


@slow
def test_the_bound_on_the_five_cycle_is_the_known_one():
    ring = np.roll(np.eye(5), 1, axis=0)
    sol = cx.solve(P.max_cut(ring + ring.T), cx.Bundle(), x0=np.arange(5.0))
    assert 0 <= sol.value - 2.5 * (1 + np.cos(np.pi / 5)) <= 1e-4


@pytest.mark.parametrize(
    "build",
    [
        P.held_karp,
        P.linear_ordering,
        P.max_cut,
        P.assignment,
        P.matrix_game,
        lambda m: P.generalised_assignment(m, m, [9, 9, 9, 9]),
    ],
)
def test_float32_data_is_solved_in_float32(build):
    problem = build(symmetric(0, 4).astype(np.float32))
    sol = jax.eval_shape(lambda: cx.solve(problem, cx.Subgradient(0.1), tol=0, max_steps=1))
    assert sol.value.dtype == sol.x.dtype == jnp.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: P.held_karp([[0, 1], [1, 0]]), "distances must be square and at least 3 by 3"),
        (lambda: P.held_karp(np.ones((4, 2))), "distances must be square"),
        (lambda: P.held_karp(np.tri(3)), "distances must be symmetric"),
        (lambda: P.held_karp(np.full((3, 3), np.nan)), "distances contains NaN"),
        (lambda: P.held_karp(np.full((3, 3), np.inf)), "distances contains infinity"),
        (lambda: P.held_karp(np.ones((3, 3)))([0, 0]), r"needs x of shape \[3\]"),
        (lambda: P.linear_ordering([1, 2, 3]), "weights has shape"),
        (lambda: P.max_cut(np.tri(3)), "weights must be symmetric"),
        (lambda: P.max_cut(scipy.sparse.eye_array(3, 4)), "weights must be square"),
        (lambda: P.generalised_assignment([[1]], [[1]], [1, 2]), "capacities has shape"),
        (lambda: P.generalised_assignment([[1]], [[-1]], [1]), "weights must be non-negative"),
        (lambda: P.generalised_assignment([[1]], [[0.5]], [1], relax="jobs"), "must be integers"),
        (lambda: P.generalised_assignment([[1]], [[1]], [1e12], relax="jobs"), "too large"),
        (lambda: P.generalised_assignment([[1]], [[1]], [1], relax="x"), "relax must be one of"),
        (lambda: P.matrix_game(np.zeros((0, 2))), "payoffs needs a row"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
