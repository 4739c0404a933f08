"""Frank-Wolfe, simplicial decomposition and generalised polyhedral approximation."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, linprog

import jaxcvx as cx
from jaxcvx.functions.sets.set import Set
from tests.polyhedral_problems import least_maximum, max_affine

slow = pytest.mark.slow
TARGET = np.linspace(0.3, -0.3, 12)
NEAREST = np.maximum(TARGET - brentq(lambda s: np.maximum(TARGET - s, 0).sum() - 1, -1, 1), 0)
DISTANCE = cx.Quadratic(np.eye(12), -TARGET)
LEAST = NEAREST @ (NEAREST / 2 - TARGET)


@pytest.mark.parametrize(
    "rule", ["classic", *(pytest.param(r, marks=slow) for r in ("exact", "armijo", "short"))]
)
def test_frank_wolfe_meets_its_bound(rule):
    method = cx.FrankWolfe(rule, variant="plain")
    sol = cx.solve(
        DISTANCE + cx.Simplex(), method, np.eye(12)[-1], tol=0, max_steps=200, history=True
    )
    errors = sol.history.value[1:] - LEAST
    assert np.all(errors <= 2 * 2 / (np.arange(1, 201) + 2))  # L = 1 and D² = 2
    assert np.all(errors <= sol.history.gap[1:] + 1e-15)


@slow
@pytest.mark.parametrize("variant", ["away", "pairwise"])
def test_away_and_pairwise_steps_converge_linearly(variant):
    sol = cx.solve(
        DISTANCE + cx.Simplex(), cx.FrankWolfe(variant=variant), np.eye(12)[-1], tol=1e-11
    )
    assert sol.certified and sol.steps <= 300
    assert np.sum((sol.x - NEAREST) ** 2) / 2 <= sol.gap  # by strong convexity


class Corners(Set):
    """The simplex, known only by its linear oracle."""

    def lmo(self, direction):
        return jnp.eye(len(direction))[jnp.argmin(direction)]


@slow
@pytest.mark.parametrize("method", [cx.FrankWolfe(), cx.SimplicialDecomposition()], ids=repr)
def test_a_set_needs_only_an_lmo(method):
    sol = cx.solve(DISTANCE + Corners(), method, tol=1e-10)
    assert sol.certified and sol.lower_bound <= LEAST
    assert_allclose(sol.x, NEAREST, atol=1e-8)
    if isinstance(method, cx.SimplicialDecomposition):
        assert int(sol.steps) <= np.count_nonzero(NEAREST)


@slow
def test_generalised_simplicial_decomposition_minimises_a_nonsmooth_cost():
    A, b = max_affine(1, 40, 8)
    best = least_maximum(A, b, (-0.2, 0.2))
    for scale in 1e-8, 1e8:
        f = cx.MaxAffine(scale * A, scale * b) + cx.Box(-0.2, 0.2)
        sol = cx.solve(f, cx.SimplicialDecomposition(), tol=1e-9)
        assert sol.certified and sol.steps <= 50
        assert_allclose(np.array([sol.lower_bound, sol.value]) / scale, best, rtol=1e-9)


@slow
def test_generalised_simplicial_decomposition_interpolates_a_penalty():
    sol = cx.solve(
        DISTANCE + cx.L1(0.1) + cx.Box(-1, 0.15), cx.SimplicialDecomposition(), tol=1e-12
    )
    shrunk = np.sign(TARGET) * np.maximum(abs(TARGET) - 0.1, 0)
    assert sol.certified
    assert_allclose(sol.x, np.minimum(shrunk, 0.15), atol=1e-6)


def network(seed, nodes=12, arcs=40):
    rng = np.random.default_rng(seed)
    tails = rng.integers(nodes, size=arcs)
    heads = (tails + rng.integers(1, nodes, size=arcs)) % nodes
    incidence = np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]
    return incidence, incidence @ rng.uniform(0, 2, arcs), rng.uniform(1, 5, arcs)


class Congestion(cx.Function):
    """Σ cost·x + x⁴/4, with neither a prox nor a conjugate."""

    cost_per_unit: np.ndarray

    convex = smooth = separable = True

    def __call__(self, x):
        return jnp.sum(self.cost_per_unit * x + x**4 / 4)


@slow
@pytest.mark.parametrize("treat", ["outer", "inner"])
def test_network_flow_closes_the_gap_of_the_paper(treat):
    for seed, scale in enumerate([1e-8, 1.0, 1e8]):
        A, supply, cost = network(seed)
        f = scale * Congestion(cost) + cx.Box(0, 3) + cx.Affine(A, supply)
        sol = cx.solve(f, cx.PolyhedralApproximation(treat), tol=1e-9, max_steps=40)
        assert sol.certified
        # The dual function at the node prices, in closed form, brackets the optimum from below.
        prices = -sol.dual / scale
        flow = np.clip(np.cbrt(np.maximum(prices @ A - cost, 0)), 0, 3)
        dual = np.sum((cost - prices @ A) * flow + flow**4 / 4) + prices @ supply
        assert_allclose(np.array([sol.lower_bound, sol.value]) / scale, dual, rtol=1e-8)
        assert_allclose(A @ sol.x, supply, atol=1e-9)


@slow
def test_outer_inner_and_exact_terms_together_solve_a_linear_program():
    (A, b), (G, h) = max_affine(1, 30, 6), max_affine(2, 3, 6)
    f = cx.MaxAffine(A, b) + cx.Box(-0.4, 0.4) + cx.Polyhedron(G, h / 10) + cx.Linear(A[0] / 5)
    sol = cx.solve(f, cx.PolyhedralApproximation(["outer", "inner", "exact", "exact"]), tol=1e-9)
    rows = np.block([[A, -np.ones((30, 1))], [G, np.zeros((3, 1))]])
    bounds = [(-0.4, 0.4)] * 6 + [(None, None)]
    best = linprog(np.r_[A[0] / 5, 1], rows, np.r_[-b, h / 10], bounds=bounds)
    assert sol.certified and sol.steps <= 60 and sol.lower_bound <= best.fun + 1e-13
    assert_allclose(sol.x, best.x[:6], atol=1e-7)


@slow
def test_a_separable_function_of_an_image_gets_a_model_for_each_row():
    A, b = max_affine(3, 10, 4)
    f = cx.L1(1.0) @ A + cx.Linear(0.5 * np.tanh(b) @ A) + cx.Affine(np.ones((1, 4)), [1.0])
    sol = cx.solve(f, cx.PolyhedralApproximation("outer"), tol=1e-9)
    rows, cost = np.block([[A, -np.eye(10)], [-A, -np.eye(10)]]), 0.5 * np.tanh(b) @ A
    total = np.r_[np.ones(4), np.zeros(10)][None]
    best = linprog(np.r_[cost, np.ones(10)], rows, np.zeros(20), total, [1], bounds=(None, None))
    assert sol.certified and sol.steps <= 5
    assert_allclose(sol.value, best.fun, rtol=1e-9)
