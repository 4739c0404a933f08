"""Each option that restores a formula of the texts takes the steps of that formula, in NumPy."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.methods.iterates import states

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(7, 3)), RNG.normal(size=7)
START, BOUND = np.array([0.2, -0.1, 0.3]), 0.35
PIECES, BOX = cx.MaxAffine(A, B), cx.Box(-BOUND, BOUND)


def largest_piece(x):
    return np.max(A @ x + B), A[np.argmax(A @ x + B)]


def clip(x):
    return np.clip(x, -BOUND, BOUND)


def test_the_momentum_of_the_subgradient_method_follows_its_schedule():
    method = cx.Subgradient(0.05, direction=cx.Momentum(lambda k: k / (k + 3)))
    x = previous = START
    for k, ours in enumerate(states(PIECES + BOX, method, START, 20).x):
        x, previous = clip(x - 0.05 * largest_piece(x)[1] + k / (k + 3) * (x - previous)), x
        assert_allclose(ours, x, atol=1e-13)


@pytest.mark.parametrize("factor", [1.5, lambda k: 0.5 + 1 / (k + 1)], ids=["number", "schedule"])
@pytest.mark.parametrize("known", [True, False], ids=["optimum", "estimate"])
def test_polyaks_step_is_multiplied_by_its_factor(known, factor):
    rule = cx.steps.Polyak(**{"optimum": -1.0} if known else {"margin": 0.3}, factor=factor)
    x, best = START, np.inf
    for k, ours in enumerate(states(PIECES, cx.Subgradient(rule), START, 15).x):
        value, g = largest_piece(x)
        best = min(best, value)
        level = -1 if known else best - 3 / (11 + k)
        x = x - (factor(k) if callable(factor) else factor) * (value - level) / (g @ g) * g
        assert_allclose(ours, x, atol=1e-11)


def absolute_row(x, row):
    return abs(row[0] @ x - row[1])


def cosh_row(x, row):
    return jnp.cosh(row[0] @ x - row[1]) + jnp.sum(x**4)


COMPONENTS = {
    "AbsoluteError": (cx.AbsoluteError(A, B), lambda u, r: cp.abs(r)),
    "LeastSquares": (cx.LeastSquares(A, B), lambda u, r: cp.square(r) / 2),
    "own kink": (
        cx.FiniteSum(absolute_row, (A, B), convex=True, smooth=False),
        lambda u, r: cp.abs(r),
    ),
    "own smooth": (
        cx.FiniteSum(cosh_row, (A, B), convex=True),
        lambda u, r: (cp.exp(r) + cp.exp(-r)) / 2 + cp.sum(u**4),
    ),
}


@pytest.mark.parametrize(
    ("name", "proximal", "size"),
    [
        pytest.param("AbsoluteError", "joint", 2, marks=pytest.mark.slow),
        ("LeastSquares", "joint", 3),
        pytest.param("own kink", True, 3, marks=pytest.mark.slow),
        ("own smooth", True, 1),
    ],
)
def test_the_incremental_proximal_step_is_the_minimiser_that_cvxpy_finds(name, proximal, size):
    (terms, component), alpha, x = COMPONENTS[name], 0.7, START
    for first in range(0, 7, size):
        u, rows = cp.Variable(3), range(first, min(first + size, 7))
        mean = sum(component(u, A[i] @ u - B[i]) for i in rows) * -(-7 // size) / 7
        inside = [cp.abs(u) <= BOUND] if proximal == "joint" else []
        step = cp.Problem(cp.Minimize(mean + cp.sum_squares(u - x) / (2 * alpha)), inside)
        step.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        x = clip(u.value)
    method = cx.Incremental(alpha, batch_size=size, order="cyclic", proximal=proximal)
    assert_allclose(states(terms + BOX, method, START, 1).x[0], x, atol=2e-5)
    if proximal == "joint":
        projected = states(terms + BOX, method.replace(proximal=True), START, 1).x[0]
        assert abs(projected - x).max() > 1e-3


def test_a_step_for_each_component():
    method = cx.Incremental(
        cx.steps.SquareSummable(0.5), batch_size=1, order="cyclic", per_update=True
    )
    x, ours = START, states(cx.LeastSquares(A, B), method, START, 3).x
    for k in range(21):
        x = x - 0.5 / (k + 1) * (A[k % 7] @ x - B[k % 7]) * A[k % 7]
    assert_allclose(ours[-1], x, atol=1e-13)


@pytest.mark.parametrize("size", [1, 3])
def test_the_sum_of_iag_grows_during_the_first_pass(size):
    rule = cx.steps.Diminishing(0.1)
    method = cx.IAG(rule, batch_size=size, growing=True, per_update=True)
    x, table, k = START, {}, 0
    for ours in states(cx.LeastSquares(A, B), method, START, 3).x:
        for first in range(0, 7, size):
            table |= {i: (A[i] @ x - B[i]) * A[i] for i in range(first, min(first + size, 7))}
            k += 1
            x = x - 0.1 / k**0.5 * np.mean(list(table.values()), axis=0)
        assert_allclose(ours, x, atol=1e-13)


def test_the_heavy_ball_finds_its_optimal_numbers_on_least_squares():
    low, high = np.sqrt(np.linalg.eigvalsh(A.T @ A / 7)[[0, -1]])
    run = states(cx.LeastSquares(A, B), cx.HeavyBall(momentum="optimal"), START, 60)
    assert_allclose(run.step_size, 4 / (high + low) ** 2)
    assert_allclose(run.momentum, ((high - low) / (high + low)) ** 2)
    assert_allclose(run.x[-1], np.linalg.lstsq(A, B)[0], atol=1e-12)
    with pytest.raises(TypeError, match="needs an unconstrained quadratic"):
        cx.solve(cx.Logistic(A, B > 0), cx.HeavyBall(momentum="optimal"))


def test_gradient_projection_searches_along_the_feasible_direction():
    def value(x):
        return np.mean((A @ x - B) ** 2) / 2

    method = cx.ProjectedGradient(8.0, relaxation=cx.steps.Armijo(decrease=0.3))
    run = states(cx.LeastSquares(A, B) + BOX, method, START, 20)
    x, shares = START, []
    for ours in run.x[run.accepted][:6]:
        gradient, share = (A @ x - B) @ A / 7, 1.0
        way = clip(x - 8 * gradient) - x
        while value(x) - value(x + share * way) < -0.3 * share * gradient @ way:
            share /= 2
        x = x + share * way
        shares.append(share)
        assert_allclose(ours, x, atol=1e-13)
    assert len(shares) == 6 and min(shares) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "relaxation", [0.5, cx.steps.Exact()], ids=["number", "limited minimisation"]
)
def test_a_relaxed_step_stays_feasible_and_converges(relaxation):
    problem = cx.LeastSquares(A, B) + cx.L1(0.01) + BOX
    method = cx.ProximalGradient(relaxation=relaxation)
    sol = cx.solve(problem, method, START, tol=1e-10)
    assert sol.certified and abs(states(problem, method, START, 30).x).max() <= BOUND + 1e-15


@pytest.mark.parametrize(("descent", "serious"), [(0.4, (True, True)), (0.6, (False, True))])
def test_the_bundle_test_may_count_the_proximal_term(descent, serious):
    """From 1 on x²/2 with t = 1 the trial is 0. It gains 1/2, where the model predicts 1."""
    f = cx.Oracle(lambda x: (x @ x / 2, x))
    for counted, expected in zip((False, True), serious, strict=True):
        method = cx.Bundle(1.0, descent=descent, proximal_term=counted)
        assert states(f, method, np.ones(1), 1).x[0, 0] == pytest.approx(0 if expected else 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.IAG(growing=True, order="random"), "growing=True needs the order"),
        (lambda: cx.Incremental(per_update=True), "per_update=True needs a step_size"),
        (lambda: cx.Incremental(proximal="both"), "proximal must be one of joint"),
        (lambda: cx.steps.Polyak(factor=0), "factor must be positive"),
        (lambda: cx.ProximalGradient(relaxation=-1), "relaxation must be positive"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
