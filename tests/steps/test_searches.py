"""The line searches meet their defining conditions, checked in NumPy on the steps they accept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import jaxcvx as cx
from tests.catalogue import normal
from tests.methods.curvature.cases import iterates, rosenbrock, states, with_spectrum

STARTS = 1.5 * normal(0, 8, 4)
CALLS = 120


def descend(search, problem=None):
    """For each start, the accepted points and step sizes; and the states of all calls."""
    method, problem = cx.ProximalGradient(search), problem or cx.Autodiff(rosenbrock)
    trace = jax.device_get(jax.jit(jax.vmap(lambda x: states(problem, method, x, CALLS)))(STARTS))
    lanes = zip(trace.x, trace.step_size, trace.accepted, strict=True)
    return [(x[taken], t[taken][1:]) for x, t, taken in lanes], trace


def along(points):
    """For each step: the change of the value, and the slopes along the move at its two ends."""
    moves, gradients = np.diff(points, axis=0), rosen_der(points.T).T
    assert len(moves) >= 8
    slopes = (np.sum(g * moves, axis=1) for g in (gradients[:-1], gradients[1:]))
    return np.diff(rosen(points.T)), *slopes


@pytest.mark.parametrize("bound", [None, 0.8], ids=["line", "projection arc"])
def test_armijo_takes_the_first_step_that_passes_and_no_lane_waits(bound):
    f, limit = cx.Autodiff(rosenbrock), bound or np.inf
    search = cx.steps.Armijo(0.125, shrink=0.25, decrease=0.3)
    lanes, trace = descend(search, f + cx.Box(-bound, bound) if bound else f)
    for points, sizes in lanes:
        for x, new, size in zip(points[:10], points[1:], sizes, strict=False):
            for t in 0.125 * 0.25 ** np.arange(30):
                trial = np.clip(x - t * rosen_der(x), -limit, limit)
                if rosen(trial) - rosen(x) <= 0.3 * rosen_der(x) @ (trial - x):
                    break
            assert size == t
            assert_allclose(new, trial, atol=1e-12)
    # Each call is one evaluation in every lane, while some lanes move and others backtrack.
    assert_array_equal(np.diff(trace.evaluations), 1)
    assert np.any(trace.accepted.any(axis=0) & ~trace.accepted.all(axis=0))


def test_goldstein_steps_lie_between_its_two_lines():
    for points, _ in descend(cx.steps.Goldstein(decrease=0.4))[0]:
        change, slope, _ = along(points)
        assert np.all((change <= 0.4 * slope) & (change >= 0.6 * slope))


def test_wolfe_steps_meet_the_strong_conditions():
    for points, _ in descend(cx.steps.Wolfe(decrease=0.01, curvature=0.05))[0]:
        change, slope, end_slope = along(points)
        assert np.all((change <= 0.01 * slope) & (abs(end_slope) <= -0.05 * slope))


def test_exact_steps_end_where_the_slope_vanishes():
    for points, _ in descend(cx.steps.Exact())[0]:
        change, slope, end_slope = along(points)
        assert np.all((change < 0) & (abs(end_slope) <= -2e-8 * slope))


def test_barzilai_borwein_tries_the_two_point_step_and_may_rise_within_its_window():
    lanes, trace = descend(cx.steps.BarzilaiBorwein(window=5))
    rises = 0
    for (points, sizes), accepted in zip(lanes, trace.accepted, strict=True):
        values = rosen(points.T)
        assert all(values[k] <= values[max(k - 5, 0) : k].max() for k in range(1, len(values)))
        rises += np.sum(np.diff(values) > 0)
        s, y = np.diff(points, axis=0)[:-1], np.diff(rosen_der(points.T).T, axis=0)[:-1]
        two_point = np.sum(s * s, axis=1) / np.sum(s * y, axis=1)
        at_once = (np.diff(np.flatnonzero(accepted))[1:] == 1) & (two_point > 0)
        at_once &= np.linalg.norm(s, axis=1) > 1e-6
        assert at_once.sum() > 20
        assert_allclose(sizes[1:][at_once], two_point[at_once], rtol=1e-5)
    assert rises > 10


@pytest.mark.parametrize("condition", [2.0, 10.0, 1000.0])
def test_steepest_descent_meets_its_factor_and_the_worst_start_attains_it(condition):
    Q, factor = with_spectrum(np.geomspace(1, condition, 6)), (condition - 1) / (condition + 1)
    values, vectors = np.linalg.eigh(Q)
    f, method = cx.Quadratic(Q, np.zeros(6)), cx.ProximalGradient(cx.steps.Exact())

    def ratios(x0):
        points = iterates(f, method, x0, 24)
        assert len(points) >= 13  # two trials a step at most
        heights = np.einsum("ki,ij,kj->k", points, Q, points)
        return heights[1:] / heights[:-1]

    assert_allclose(ratios(vectors[:, [0, -1]] @ (1 / values[[0, -1]])), factor**2, rtol=1e-7)
    for start in normal(1, 5, 6):
        assert np.all(ratios(start) <= factor**2 * (1 + 1e-9))


def barrier(x, outside):
    return jnp.sum(jnp.where(x > 0, x - jnp.log(x), outside))


SEARCHES = ["Armijo", "BarzilaiBorwein", "Exact", "Goldstein", "Wolfe"]
OTHERS = ["BFGS", "ConjugateGradient", "ScaledGradient", "TrustRegion", "CoordinateDescent"]


def slow(method, name):
    return pytest.param(method, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(cx.LBFGS(), id="LBFGS"),
        pytest.param(cx.Newton(), id="Newton"),
        *(slow(getattr(cx, name)(), name) for name in [*OTHERS, "NelderMead"]),
        *(slow(cx.ProximalGradient(getattr(cx.steps, name)()), name) for name in SEARCHES),
        *(slow(cx.LBFGS(getattr(cx.steps, name)()), f"LBFGS-{name}") for name in SEARCHES[:4]),
    ],
)
def test_a_search_steps_back_into_the_domain(method):
    for outside in (np.nan, np.inf):
        for start in (10.0, 1e4, 1e-3):
            f = cx.Autodiff(barrier, np.array(outside))
            sol = cx.solve(f, method, [start], tol=1e-7)
            assert sol.converged and sol.gap == np.inf
            assert_allclose(sol.x, 1, atol=1e-3 if start < 1 else 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.steps.Armijo(shrink=1), "Armijo: shrink must be positive and below 1"),
        (lambda: cx.steps.Goldstein(decrease=0.5), "decrease must be positive and below 0.5"),
        (lambda: cx.steps.Wolfe(decrease=0.5, curvature=0.4), "curvature must exceed decrease"),
        (lambda: cx.steps.Exact(-1), "initial must be positive"),
        (lambda: cx.steps.BarzilaiBorwein(window=0), "window must be an integer of at least 1"),
    ],
)
def test_bad_constants_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
