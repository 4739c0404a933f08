"""Wherever a method is stopped, its gap is at least its true error."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxcvx as cx

DRAWS, STOPS, ROWS, SIZE = 16, 8, 12, 8


def objective(loss, X, y, weights, l1, l2, coefficients, intercept):
    """The value, and the gradient of its smooth part."""
    z, shares = X @ coefficients + intercept, weights / weights.sum()
    if loss is cx.Logistic:
        rows, slopes = np.logaddexp(0, -y * z), -y * scipy.special.expit(-y * z)
    else:
        rows, slopes = (z - y) ** 2 / 2, z - y
    value = shares @ rows + l1 @ abs(coefficients) + l2 * coefficients @ coefficients / 2
    return value, (shares * slopes) @ X + l2 * coefficients, shares @ slopes


def optimum(loss, draw):
    """By SciPy, on the positive and negative parts of the coefficients."""
    l1 = draw[3]

    def split(v):
        plus, minus = v[:SIZE], v[SIZE:-1]
        value, gradient, slope = objective(loss, *draw, plus - minus, v[-1])
        value += l1 @ (plus + minus - abs(plus - minus))
        return value, np.concatenate([l1 + gradient, l1 - gradient, [slope]])

    bounds, options = [(0, None)] * 2 * SIZE + [(None, None)], {"ftol": 0, "gtol": 1e-12}
    start = np.zeros(2 * SIZE + 1)
    return scipy.optimize.minimize(split, start, jac=True, bounds=bounds, options=options).fun


@functools.cache
def draws(loss):
    """Uneven columns, rows of weight zero, an unpenalised coefficient, with and without a ridge."""
    rng, found = np.random.default_rng(0), []
    for k in range(DRAWS):
        X = rng.normal(size=(ROWS, SIZE)) * 10 ** rng.uniform(-0.5, 0.5, SIZE)
        y = np.resize([1.0, -1.0], ROWS) * (
            1 if loss is cx.Logistic else rng.exponential(size=ROWS)
        )
        weights = rng.exponential(size=ROWS) * (np.arange(ROWS) != k)
        l1 = 10 ** rng.uniform(-2, -0.5) * (np.arange(SIZE) != k)
        found.append((X, y, weights, l1, k % 2 * 10 ** rng.uniform(-3, 0)))
    return found, np.array([optimum(loss, draw) for draw in found])


def case(kind, loss, slow=True):
    return pytest.param(kind, loss, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        case(cx.Nesterov, cx.Logistic, slow=False),
        case(cx.SAGA, cx.LeastSquares, slow=False),
        case(cx.ProximalGradient, cx.LeastSquares),
        case(cx.HeavyBall, cx.LeastSquares),
        case(cx.Incremental, cx.Logistic),
        case(cx.IAG, cx.LeastSquares),
        case(cx.SAG, cx.Logistic),
        case(cx.SVRG, cx.Logistic),
    ],
)
def test_the_gap_is_never_below_the_true_error(kind, loss):
    problems, optima = draws(loss)
    stops = np.int32(np.exp(np.random.default_rng(1).uniform(0, 7, (DRAWS, STOPS))) - 1)

    def stopped(X, y, weights, l1, l2, steps):
        problem = loss(X, y, weights=weights, intercept=True) + cx.L1(l1) + cx.SquaredL2(l2)
        return cx.solve(problem, kind(), tol=1e-13, max_steps=steps)

    lanes = [np.repeat(column, STOPS, axis=0) for column in zip(*problems, strict=True)]
    sols = jax.device_get(jax.lax.map(lambda lane: stopped(*lane), (*lanes, stops.ravel())))
    values = np.array([objective(loss, *lane)[0] for lane in zip(*lanes, *sols.x, strict=True)])
    errors = values - np.repeat(optima, STOPS)
    assert_allclose(sols.value, values, rtol=1e-12)
    assert np.all(sols.steps <= stops.ravel())
    assert np.all(sols.gap >= errors - 1e-15)
    # The bounds exist and some are close, so a wrong one would have shown.
    assert np.mean(np.isfinite(sols.gap)) > 0.9
    assert np.any((errors > 1e-9) & (sols.gap < 3 * errors))
