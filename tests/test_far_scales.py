"""Problems whose numbers at the origin, or in a row that does not count, dwarf those at the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxcvx as cx
from jaxcvx.linear import as_operator

SAMPLE = np.random.default_rng(0).normal(5, 2, 100)


def shifted_rosenbrock(x):
    a, b = x - 100
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def guarded_likelihood(p):
    return jnp.sum(jnp.log(p[1] + 1e-6) + (SAMPLE - p[0]) ** 2 / (2 * (p[1] + 1e-6) ** 2))


@pytest.mark.parametrize(
    ("f", "start", "minimiser"),
    [
        (shifted_rosenbrock, [98.8, 101.0], [101, 101]),
        (lambda x: jnp.sum(x - jnp.log(x + 1e-10)), [10.0], [1]),
        (guarded_likelihood, [1.0, 1.0], [SAMPLE.mean(), SAMPLE.std()]),
        (lambda x: jnp.sum(jnp.cosh(x - 30)), [0.0], [30]),
    ],
)
def test_a_steep_origin_does_not_make_other_points_stationary(f, start, minimiser):
    sol = cx.solve(f, cx.LBFGS(), start)
    assert sol.converged
    np.testing.assert_allclose(sol.x, minimiser, atol=1e-3)


def test_a_high_origin_does_not_excuse_a_gap():
    f = cx.Autodiff(lambda x: jnp.sum(jnp.cosh(x - 70)), convex=True)
    sol = cx.solve(f + cx.Box(60, 80), cx.Newton(), [75.0])
    assert sol.certified and sol.value == pytest.approx(1, rel=1e-6)


@pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")
@pytest.mark.parametrize(("horizon", "method"), [(60, cx.LBFGS), (200, cx.Newton)])
def test_an_inverted_pendulum_reaches_the_riccati_cost(horizon, method):
    A, B, start = np.array([[1, 0.05], [0.49, 1]]), np.array([[0], [0.05]]), np.array([0.1, 0])
    P = np.zeros((2, 2))
    for _ in range(horizon):
        P = np.eye(2) + A.T @ (P - P @ B @ np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P)) @ A
    cost = cx.problems.OptimalControl(
        lambda s, u, k: A @ s + B @ u,
        lambda s, u, k: s @ s + 0.1 * u @ u,
        start,
        horizon=horizon,
        controls=1,
    )
    assert cx.solve(cost, method()).value == pytest.approx(start @ P @ start, rel=1e-6)


@pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")
def test_an_unstable_plant_does_not_excuse_a_gap():
    cost = cx.problems.OptimalControl(
        lambda s, u, k: 1.5 * s + u,
        lambda s, u, k: s @ s + u @ u,
        [1.0],
        horizon=60,
        controls=1,
        convex=True,
    )
    sol = cx.solve(cost + cx.Box(-0.6, 0.6), cx.Newton())
    assert not sol.certified or sol.gap <= 1e-6 * sol.value


def least_squares_optimum(X, y):
    X, y = (X - X.mean(0)) / X.std(0), y - y.mean()
    return np.mean((X @ np.linalg.lstsq(X, y)[0] - y) ** 2) / 2


@pytest.mark.parametrize(("dtype", "fill"), [(np.float32, 9999999), (np.float64, 1e20)])
def test_a_row_of_weight_zero_may_hold_a_fill_value(dtype, fill):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(50, 6))
    y, keep = X[:, 0] - 2 * X[:, 1] + rng.normal(size=50), np.arange(50) != 1
    X[1, 0] = fill
    loss = cx.LeastSquares(X.astype(dtype), y.astype(dtype), weights=keep, intercept=True)
    sol, optimum = cx.solve(loss), least_squares_optimum(X[keep], y[keep])
    assert sol.certified and float(sol.lower_bound) <= optimum
    assert float(sol.value) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("home", ["memory", "stream", "mesh"])
def test_weighted_squares_are_those_of_the_matrix(form, home):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(24, 5)), rng.random(24)
    if home == "stream":
        operator = cx.stream(form(X), weights, chunk_bytes=280)[0]
    elif home == "mesh":
        operator = cx.shard_rows(form(X), jax.sharding.Mesh(jax.devices(), "rows"))
    else:
        operator = as_operator(form(X), "X")
    np.testing.assert_allclose(operator.weighted_squares(jnp.asarray(weights)), weights @ X**2)


def with_outlier(size, dtype, kind=cx.Logistic):
    """Logistic data with one huge entry on the right side, and the optimum over the other rows."""
    rng = np.random.default_rng(7)
    X = rng.normal(size=(60, 4))
    y = np.sign(X[:, 0] - 2 * X[:, 1] + rng.normal(size=60))
    margins = np.delete(y[:, None] * np.c_[X, np.ones(60)], np.argmax(y), axis=0)
    X[np.argmax(y), 0] = size

    def optimum(ridge):
        def cost(x):
            return np.logaddexp(0, -margins @ x).sum() / 60 + ridge / 2 * x[:4] @ x[:4]

        return scipy.optimize.minimize(cost, np.zeros(5), tol=1e-12).fun

    return kind(X.astype(dtype), (y > 0).astype(int), intercept=True), optimum


@pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")
@pytest.mark.parametrize(("kind", "size"), [(cx.Logistic, 1e9), (cx.Softmax, 1e7)])
def test_an_outlier_that_costs_nothing_does_not_raise_the_bound(kind, size):
    loss, optimum = with_outlier(size, np.float32, kind)
    assert float(cx.solve(loss).lower_bound) <= optimum(0)


def test_the_default_method_gets_past_an_outlier():
    loss, optimum = with_outlier(1e5, np.float64)
    sol = cx.solve(loss + cx.SquaredL2(0.01))
    assert sol.certified and sol.value == pytest.approx(optimum(0.01), rel=1e-6)


def test_nearly_collinear_columns_are_fitted():
    rng, year = np.random.default_rng(0), np.arange(1960, 2020.0)
    begin, duration = 1.7e9 + 3e7 * rng.random(60), rng.uniform(0, 300, 60)
    for X, y in (
        (np.c_[year, year**2, year**3], np.sin(year / 8)),
        (np.c_[begin, begin + duration], duration / 60 + 0.1 * rng.normal(size=60)),
    ):
        sol = cx.solve(cx.LeastSquares(X, y, intercept=True))
        assert sol.converged and sol.value == pytest.approx(least_squares_optimum(X, y), rel=1e-5)


def test_gauss_newton_recovers_from_a_start_with_huge_derivatives():
    t = np.linspace(0, 10, 50)
    fit = cx.NonlinearLeastSquares(lambda p: p[0] * jnp.exp(p[1] * t) - 3 * np.exp(0.3 * t))
    np.testing.assert_allclose(cx.solve(fit, cx.GaussNewton(), [1.0, 3.0]).x, [3, 0.3], rtol=1e-4)


def planes():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 5)), rng.normal(size=30)
    epigraph = np.c_[A, -np.ones(30)]
    return A, b, scipy.optimize.linprog(np.eye(6)[5], epigraph, -b, bounds=(None, None)).fun


def highest(x, A, b):
    heights = A @ x.astype(A.dtype) + b
    return heights.max(), A[heights.argmax()]


def test_a_bundle_is_as_accurate_far_from_the_origin():
    A, b, optimum = planes()
    far = cx.Oracle(highest, A, b - A @ np.full(5, 1e7))
    sol = cx.solve(far, cx.LevelBundle(), np.zeros(5))
    assert sol.converged and sol.value == pytest.approx(optimum, rel=1e-5)


def test_an_oracle_may_work_in_a_lower_precision():
    A, b, optimum = planes()
    oracle = cx.Oracle(lambda x: highest(x, np.float32(A), np.float32(b)), host=True)
    sol = cx.solve(oracle + cx.Box(-1, 1), cx.Bundle(), np.zeros(5), tol=1e-5)
    assert sol.certified and sol.lower_bound <= optimum <= sol.value + 1e-6


def test_an_approximation_may_leave_the_domain_on_its_way():
    c = np.array([0, 3, 9.0])
    problem = cx.NegativeEntropy() + cx.Linear(c) + cx.Affine(np.ones((1, 3)), [1.0])
    sol = cx.solve(problem, cx.PolyhedralApproximation(["inner", "exact", "exact"]), np.ones(3) / 3)
    assert sol.certified and sol.value == pytest.approx(-np.log(np.exp(-c).sum()), rel=1e-5)
