"""Steepest descent and ε-descent, and Wolfe's example on which they differ."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxcvx as cx
from tests.methods.subgradient.instances import piecewise_linear, states

A, B, X, OPTIMUM, *_ = piecewise_linear(40, 8)
F = cx.MaxAffine(A, B)
METHODS = [cx.SteepestDescent, cx.EpsilonDescent]


def wolfe(x):
    """Bertsekas, Convex Optimization Algorithms, Exercise 6.8. It is unbounded below."""
    curved = x[0] > abs(x[1])
    square = jnp.where(curved, 9 * x[0] ** 2 + 16 * x[1] ** 2, 1)
    return jnp.where(curved, 5 * jnp.sqrt(square), 9 * x[0] + 16 * abs(x[1]))


WOLFE = cx.Autodiff(wolfe, convex=True, smooth=False)
STARTS = np.array([[2.0, 1.0], [1.0, 0.4], [1000.0, -900.0]])


def test_steepest_descent_stalls_at_the_origin_of_wolfes_example():
    for x0 in STARTS:
        with pytest.warns(cx.ConvergenceWarning):
            sol = cx.solve(WOLFE, cx.SteepestDescent(), x0)
        assert sol.status == cx.Status.STALLED and sol.value >= 0
        assert abs(sol.x).max() < 1e-12 * x0[0]


def test_the_subgradient_method_and_epsilon_descent_get_past_it():
    for x0 in STARTS:
        method = cx.Subgradient(0.01 * x0[0])
        assert cx.solve(WOLFE, method, x0, tol=0, max_steps=200).value < -x0[0]
        assert np.min(states(WOLFE, cx.Subgradient(), x0, 500).value) < 0
        assert np.min(states(WOLFE, cx.EpsilonDescent(), x0, 10).here.value) < -x0[0]


def test_the_direction_at_a_kink_is_the_subgradient_of_least_norm():
    rows = np.array([[2.0, 1.0], [1.0, -2.0], [5.0, 0.0], [-1.0, 0.0]])
    path = states(cx.MaxAffine(rows, [0, 0, 0, -5]), cx.SteepestDescent(), np.zeros(2), 1)
    # The first three pieces tie at 0, and the fourth ends the line search.
    assert_allclose(path.x[1], -1.25 * np.array([1.5, -0.5]), atol=1e-12)


def test_steepest_descent_attains_its_rate_on_a_quadratic():
    path = states(cx.Quadratic(np.diag([1.0, 9.0])), cx.SteepestDescent(), np.array([9.0, 1.0]), 20)
    assert_allclose(path.here.value[1:] / path.here.value[:-1], 0.8**2)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_polyhedral_function_is_minimised_whatever_the_scale(method):
    for c in (1e-8, 1.0, 1e8):
        sol = cx.solve(c * F, method())
        assert sol.converged and sol.lower_bound == -np.inf
        assert_allclose(sol.value / c, OPTIMUM, rtol=1e-6)


def test_each_move_of_epsilon_descent_gains_epsilon_and_the_last_point_is_epsilon_optimal():
    values = np.asarray(states(F, cx.EpsilonDescent(0.05, shrink=1), np.ones(8), 300).here.value)
    gains = -np.diff(values)
    assert np.all((gains == 0) | (gains > 0.05)) and values[-1] <= OPTIMUM + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_bound_from_strong_convexity_is_true_at_every_step_and_closes(method):
    exact = minimize(
        lambda z: z[-1] + z[:-1] @ z[:-1] / 2,
        np.r_[np.zeros(8), 5],
        constraints={"type": "ineq", "fun": lambda z: z[-1] - A @ z[:-1] - B},
        tol=1e-14,
    )
    sol = cx.solve(F + cx.SquaredL2(1.0), method(), np.ones(8), max_steps=2000, history=True)
    assert sol.certified and np.all(sol.history.value - sol.history.gap <= exact.fun + 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_small_memory_slows_the_method_and_never_makes_it_lie(method, recwarn):
    sol = cx.solve(F, method(memory=4), max_steps=500)
    assert sol.value - OPTIMUM < (1e-5 if sol.converged else 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [*METHODS, cx.Subgradient, cx.MirrorDescent, cx.PrimalDualSubgradient]
)
def test_a_start_at_the_optimum_stays_there(method):
    problem = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
    sol = cx.solve(problem, method(), [3.0, 2.0], tol=0, max_steps=5, history=True)
    assert sol.x.tolist() == [3, 2] and sol.history.value.tolist() == [0] * 6
