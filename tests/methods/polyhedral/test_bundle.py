"""The proximal, level and spectral bundle methods, and the cutting-plane methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxcvx as cx
from tests.polyhedral_problems import least_maximum, max_affine

may_not_converge = pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")
slow = pytest.mark.slow


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_bundle_reaches_1e_8_on_a_max_affine_within_300_calls_at_any_scale(scale):
    for seed in range(8):
        A, b = max_affine(seed)
        sol = cx.solve(cx.MaxAffine(scale * A, scale * b), cx.Bundle(), tol=1e-8, max_steps=300)
        assert sol.converged and sol.evaluations == sol.steps + 1
        assert_allclose(sol.value / scale, least_maximum(A, b), rtol=1e-8)


@pytest.mark.parametrize("start", [1e-9, 1e6])
def test_bundle_solves_from_near_and_far_when_the_optimum_is_zero(start):
    A, b = max_affine(0)
    f = cx.MaxAffine(A, b - least_maximum(A, b))
    sol = cx.solve(f, cx.Bundle(), np.full(20, start), tol=1e-8, max_steps=300)
    assert sol.converged and abs(sol.value) <= 1e-10


def test_the_rounding_of_cuts_from_a_far_start_does_not_pass_for_convergence():
    for seed in range(4):
        A, b = max_affine(seed)
        sol = cx.solve(cx.MaxAffine(A, b), cx.Bundle(), np.full(20, 1e11), tol=1e-8, max_steps=300)
        assert sol.converged
        assert_allclose(sol.value, least_maximum(A, b), rtol=1e-8)


@pytest.mark.parametrize("start", [0.0, 1e-6, 1.0, 1e6])
def test_bundle_converges_to_an_optimum_of_zero_at_the_origin(start):
    A, b = max_affine(0)
    sol = cx.solve(cx.MaxAffine(A, 0 * b), cx.Bundle(), np.full(20, start), tol=1e-8, max_steps=300)
    assert sol.converged and 0 <= sol.value <= 1e-13 * start


@may_not_converge
@pytest.mark.parametrize("tilt", [1.0, 1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_max_affine_with_no_lower_bound_never_converges(tilt, tol):
    A, b = max_affine(1)
    A[:, 0] = tilt
    sol = cx.solve(cx.MaxAffine(A, b + 1e3), cx.Bundle(), tol=tol, max_steps=300)
    assert not sol.converged and sol.lower_bound == -np.inf
    assert sol.status == cx.Status.UNBOUNDED or tilt < 1e-4


def faulty(x, A, b, stretch, noise, stated):
    """The slope is off by a factor, and the value by up to `noise`."""
    pieces = A @ x + b
    return pieces.max() + noise * np.sin(1e3 * x.sum()), stretch * A[pieces.argmax()], stated


@may_not_converge
@pytest.mark.parametrize(
    ("stretch", "noise", "stated", "wrong"),
    [
        (1, 0, 0, False),
        (-1, 0, 0, True),
        (3, 0, 0, True),
        (0.5, 0, 0, True),
        (1, 1e-3, 0, True),
        (1, 1e-3, 1e-3, False),
    ],
)
def test_an_oracle_that_contradicts_itself_beyond_its_error_is_invalid(
    stretch, noise, stated, wrong
):
    A, b = max_affine(2, 20, 3)
    f = cx.Oracle(faulty, A, b, *map(np.float64, (stretch, noise, stated)), host=True)
    sol = cx.solve(f + cx.Box(-2, 2), cx.Bundle(), np.zeros(3), max_steps=100)
    assert (sol.status == cx.Status.INVALID) == wrong
    if not wrong:
        best = least_maximum(A, b, (-2, 2))
        assert sol.lower_bound <= best <= np.max(A @ sol.x + b) <= best + 5 * noise + 1e-9


@slow
def test_a_step_is_one_call_of_the_oracle():
    (A, b), calls = max_affine(3), []

    def counted(x):
        calls.append(x)
        return faulty(x, A, b, 1, 0, 0)

    sol = cx.solve(cx.Oracle(counted, host=True), cx.Bundle(), np.zeros(20))
    # The rest are the start, and the certificate's look at the problem's scale.
    assert sol.converged and sol.steps <= len(calls) <= sol.steps + 5


@slow
def test_a_vmap_over_256_problems_agrees_with_highs_on_each():
    As, bs = map(np.stack, zip(*map(max_affine, range(256)), strict=True))

    def solve(A, b):
        return cx.solve(cx.MaxAffine(A, b), cx.Bundle(), tol=1e-8, max_steps=300)

    sols = jax.vmap(solve)(As, bs)
    assert sols.converged.all()
    assert_allclose(sols.value, list(map(least_maximum, As, bs)), rtol=1e-8)


@slow
@pytest.mark.parametrize(
    "method",
    [cx.Bundle(), cx.Bundle(working_set=16), cx.LevelBundle()]
    + [cx.CuttingPlane(variant) for variant in ("kelley", "central", "proximal")],
    ids=["proximal", "dynamic", "level", "kelley", "central", "inner"],
)
def test_a_box_gives_a_certificate_at_any_scale(method):
    A, b = max_affine(4)
    for scale, width in (1.0, 0.1), (1e-8, 0.15), (1e8, 0.2):
        best = scale * least_maximum(A, b, (0, width))
        f = cx.MaxAffine(scale * A, scale * b) + cx.Box(0, width)
        sol = cx.solve(f, method, tol=1e-8, max_steps=100)
        assert sol.certified
        assert sol.lower_bound <= best * (1 + 1e-13) and sol.value <= best * (1 + 1e-8)


@slow
@may_not_converge
def test_aggregation_converges_with_three_cuts():
    A, b = max_affine(5, 30, 6)
    sol = cx.solve(cx.MaxAffine(A, b) + cx.L2Ball(3.0), cx.Bundle(capacity=3), tol=1e-2)
    best = least_maximum(A, b)
    assert sol.certified and sol.lower_bound <= best <= sol.value


@slow
def test_one_model_for_each_term_takes_fewer_calls():
    blocks = [max_affine(seed, 12, 10) for seed in range(6)]
    f = sum((cx.MaxAffine(A, b) for A, b in blocks[1:]), cx.MaxAffine(*blocks[0]))
    rows = np.c_[np.vstack([A for A, _ in blocks]), -np.repeat(np.eye(6), 12, axis=0)]
    limits = -np.concatenate([b for _, b in blocks])
    best = linprog(np.r_[np.zeros(10), np.ones(6)], rows, limits, bounds=(None, None)).fun
    apart, together = (cx.solve(f, cx.Bundle(separate=s), tol=1e-9) for s in (True, False))
    assert_allclose([apart.value, together.value], best, rtol=1e-9)
    assert apart.steps < together.steps


def maxquad():
    """Lemaréchal's largest of five quadratics in ten variables. Its minimum is −0.8414083346."""
    i, k = np.arange(1.0, 11), np.arange(1.0, 6)[:, None, None]
    Q = np.triu(np.exp(i[:, None] / i) * np.cos(np.outer(i, i)), 1) * np.sin(k)
    Q += Q.swapaxes(1, 2)
    Q += np.eye(10) * (i / 10 * abs(np.sin(k)) + abs(Q).sum(axis=1, keepdims=True))
    c = np.exp(i / k[:, 0]) * np.sin(i * k[:, 0])
    return cx.Autodiff(lambda x: jnp.max(Q @ x @ x - c @ x), convex=True, smooth=False)


@slow
@pytest.mark.parametrize("method", [cx.Bundle(), cx.LevelBundle()], ids=["proximal", "level"])
def test_maxquad_is_solved_to_the_tolerance(method):
    for tol in 1e-3, 1e-7:
        sol = cx.solve(maxquad(), method, np.ones(10), tol=tol)
        assert sol.converged and sol.steps <= 400
        assert_allclose(sol.value, -0.8414083346, rtol=tol)


@slow
def test_the_partial_method_keeps_a_ridge_exact_and_certifies_a_hinge_loss():
    X, y = max_affine(6, 200, 10)
    f = cx.Hinge(X, np.sign(X[:, 0] + y)) + cx.SquaredL2(0.1)
    partial, whole = (cx.solve(f, cx.CuttingPlane(partial=p), tol=1e-6) for p in (True, False))
    assert partial.certified and partial.steps < whole.steps
    assert_allclose(partial.value, whole.value, rtol=2e-6)


@slow
def test_the_weights_recover_the_solution_of_the_linear_program():
    rng = np.random.default_rng(0)
    costs, weights = rng.uniform(1, 9, (2, 3, 12))
    capacities = np.full(3, 16.0)
    f = cx.problems.generalised_assignment(costs, weights, capacities)
    sol = cx.solve(f, cx.Bundle(primal=True, capacity=6), tol=1e-10)
    loads = np.eye(3).repeat(12, axis=1) * weights.ravel()
    best = linprog(costs.ravel(), loads, capacities, np.tile(np.eye(12), 3), np.ones(12))
    assert_allclose(sol.dual.ravel(), best.x, atol=1e-7)


@slow
def test_spectral_bundle_finds_the_bound_of_an_odd_cycle():
    n, ring = 25, np.roll(np.eye(25), 1, axis=1)
    start = np.random.default_rng(0).normal(size=n)
    best = n / 2 * (1 + np.cos(np.pi / n))
    for scale in 1e-8, 1e8:
        sol = cx.solve(scale * cx.problems.max_cut(ring + ring.T), cx.SpectralBundle(8), start)
        assert sol.certified and sol.steps <= 100
        assert sol.lower_bound <= scale * best <= sol.value


@slow
@may_not_converge
@pytest.mark.parametrize("method", [cx.LevelBundle(), cx.CuttingPlane()], ids=["level", "kelley"])
def test_without_a_set_only_a_bounded_max_affine_converges(method):
    A, b = max_affine(1, 30, 5)
    sol = cx.solve(cx.MaxAffine(A, b), method, max_steps=200)
    assert sol.converged
    assert_allclose(sol.value, least_maximum(A, b), rtol=1e-6)
    for tilt in 1.0, 1e-4, 1e-8:
        tilted = np.c_[np.full(30, tilt), A[:, 1:]]
        assert not cx.solve(cx.MaxAffine(tilted, b), method, max_steps=200).converged


@slow
@pytest.mark.parametrize(
    "method",
    [cx.Bundle(), cx.LevelBundle(), cx.CuttingPlane(), cx.PolyhedralApproximation()],
    ids=lambda method: method.name,
)
def test_a_start_at_the_optimum_stays_there(method):
    f = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
    sol = cx.solve(f, method, [3.0, 2.0], tol=0, max_steps=5, history=True)
    assert sol.x.tolist() == [3, 2] and sol.history.value.tolist() == [0] * 6


@slow
def test_a_multiplier_in_small_units_does_not_pass_for_settled():
    costs, weights = np.random.default_rng(2).uniform(1, 9, (2, 3, 12))
    loads = np.eye(3).repeat(12, axis=1) * weights.ravel()
    best = linprog(costs.ravel(), loads, np.full(3, 16.0), np.tile(np.eye(12), 3), np.ones(12))
    for units in np.where(np.eye(3), 1e-5, 1):
        f = cx.problems.generalised_assignment(costs, units[:, None] * weights, 16 * units)
        sol = cx.solve(f, cx.Bundle(), max_steps=200)
        assert sol.converged
        assert_allclose(-sol.value, best.fun, rtol=1e-6)
