"""`RowLoss`, subclasses of `Loss`, offsets and the deviances, against other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics

import jaxcvx as cx
from tests.catalogue import normal

X, NOISE, OFFSET = normal(0, 80, 5), normal(1, 80), normal(2, 80) / 2
Y = X[:, 0] - X[:, 1] / 2 + 1 + NOISE / 2
SIGNS, COUNTS = np.sign(Y - 0.7), np.random.default_rng(3).poisson(np.exp(Y / 2))


def brackets(sol, best, tol=1e-6):
    assert np.all(sol.certified) and np.all(sol.lower_bound <= best + 1e-12)
    assert_allclose(sol.value, best, rtol=tol)


def huber(z, y):
    return jnp.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5)


@pytest.mark.parametrize(
    ("fn", "kind", "y"),
    [
        (lambda z, y: jnp.logaddexp(0, -y * z), cx.Logistic, SIGNS),
        (huber, cx.Huber, 3 * Y),
        (lambda z, y: jnp.exp(z) - y * z, cx.Poisson, 9 * COUNTS),  # below zero
    ],
    ids=["logistic", "huber", "poisson"],
)
def test_a_formula_is_certified_like_the_built_in_loss(fn, kind, y):
    options = {"intercept": True, "weights": 1 + (NOISE > 0), "offset": OFFSET}
    grid = {"t": [0.3, 0.1, 0.01, 1e-3]}
    best = cx.sweep(lambda t: kind(X, y, **options) + cx.L1(t), grid, tol=1e-11).value
    brackets(cx.sweep(lambda t: cx.RowLoss(fn, X, y, **options) + cx.L1(t), grid), best)


@pytest.mark.parametrize("method", [cx.Nesterov(), cx.SAGA()], ids=lambda method: method.name)
def test_named_methods_certify_a_formula(method):
    best = cx.solve(cx.Huber(X, Y) + cx.L1(0.05), tol=1e-12).value
    brackets(cx.solve(cx.RowLoss(huber, X, Y) + cx.L1(0.05), method), best)


def test_a_formula_with_a_kink_is_the_linear_program():
    pinball = cx.RowLoss(
        lambda z, y: jnp.maximum(0.3 * (y - z), 0.7 * (z - y)), X, Y, intercept=True, smooth=False
    )
    peer = linear_model.QuantileRegressor(quantile=0.3, alpha=0.02).fit(X, Y)
    best = metrics.mean_pinball_loss(Y, peer.predict(X), alpha=0.3) + 0.02 * abs(peer.coef_).sum()
    brackets(cx.solve(pinball + cx.L1(0.02)), best)


def test_a_solution_has_a_derivative_in_what_the_formula_closes_over():
    def total(c):
        return cx.solve(cx.RowLoss(lambda z, y: (z - c * y) ** 2, X, Y) + cx.SquaredL2(0.2)).x.sum()

    exact = np.linalg.solve(X.T @ X / 40 + 0.2 * np.eye(5), X.T @ Y / 40).sum()
    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("parent", [cx.Loss, cx.LeastSquares])
def test_a_subclass_inherits_no_bound_that_its_formula_breaks(parent):
    class Tilted(parent):
        smooth = True

        def row_value(self, z):
            return z * z / 2 - z * self.y

    best = cx.solve(cx.LeastSquares(X, Y) + cx.L1(0.1), tol=1e-12).value - np.mean(Y**2) / 2
    assert best < 0
    brackets(cx.solve(Tilted(X, Y) + cx.L1(0.1)), best)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (cx.LeastSquares, None),
        (cx.LeastSquares, cx.SAGA()),
        (cx.Quantile, None),
        (cx.Huber, cx.ADMM()),
    ],
    ids=["newton", "saga", "interior", "admm"],
)
def test_an_offset_is_a_shift_of_the_targets(kind, method):
    best = cx.solve(kind(X, Y - OFFSET, intercept=True) + cx.L1(0.05), tol=1e-9).value
    sol = cx.solve(kind(X, Y, intercept=True, offset=OFFSET) + cx.L1(0.05), method)
    assert sol.converged and sol.lower_bound <= best
    assert_allclose(sol.value, best, rtol=2e-6)


def test_a_sweep_of_tweedie_powers_is_scikit_learns_regression():
    powers, y = [1.0, 1.4, 2.0], COUNTS + 0.5
    sols = cx.sweep(
        lambda p: cx.Tweedie(X, y, power=p, intercept=True) + cx.SquaredL2(0.1),
        {"p": powers},
        tol=1e-12,
    )
    for power, sol in zip(powers, sols, strict=True):
        options = {"link": "log", "solver": "newton-cholesky", "tol": 1e-12}
        peer = linear_model.TweedieRegressor(power=power, alpha=0.1, **options).fit(X, y)
        half = metrics.mean_tweedie_deviance(y, peer.predict(X), power=power) / 2
        brackets(sol, half + 0.05 * peer.coef_ @ peer.coef_, 1e-10)
    half = metrics.mean_tweedie_deviance(COUNTS, np.exp(X[:, 0]), power=1.4) / 2
    assert cx.Tweedie(X, COUNTS, power=1.4)(np.eye(5)[0]) == pytest.approx(half)


def test_the_negative_binomial_has_scipys_likelihood():
    def likelihood(means):
        return scipy.stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + means)).mean()

    peer = scipy.optimize.minimize(lambda w: -likelihood(np.exp(X @ w + OFFSET)), np.zeros(5))
    sol = cx.solve(cx.NegativeBinomial(X, COUNTS, dispersion=0.5, offset=OFFSET))
    brackets(sol, peer.fun + likelihood(COUNTS))
