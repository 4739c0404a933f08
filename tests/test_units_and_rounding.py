"""Losses on raw columns, and float32: the answer is found, and no claim about it is false."""

import warnings

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from sklearn.datasets import load_breast_cancer

import jaxcvx as cx

pytestmark = pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")
_rng = np.random.default_rng(0)
N, E = _rng.normal(size=(120, 12)), _rng.normal(size=120)
UNITS = np.geomspace(1e-3, 1e5, 12)


def least_squares(X, y, intercept=True):
    """The optimum for exactly these numbers."""
    X, y = np.float64(X), np.float64(y)
    X, y = (X - X.mean(0), y - y.mean()) if intercept else (X, y)
    X = X / np.linalg.norm(X, axis=0)
    return np.mean((X @ np.linalg.lstsq(X, y, rcond=1e-14)[0] - y) ** 2) / 2


def honest(sol, best, tol=1e-4):
    assert float(sol.lower_bound) <= best * (1 + 1e-12) and sol.gap >= 0
    assert not sol.certified or sol.gap <= 10 * tol * sol.value


def test_a_year_column_under_jit():
    k = np.arange(40.0)
    t = 3 + k / 2 + 0.3 * np.sin(k)
    run = jax.jit(lambda X: cx.solve(cx.LeastSquares(X, t, intercept=True) + cx.L1(0.01)))
    sol = run((2000 + k)[:, None])
    assert sol.certified and sol.x[0].item() == pytest.approx(0.49924, abs=1e-5)


def test_raw_breast_cancer_in_float32_under_jit():
    X, y = load_breast_cancer(return_X_y=True)
    run = jax.jit(lambda X: cx.solve(cx.Logistic(X, y, intercept=True) + cx.L1(0.01 * X.std(0))))
    sol = run(np.float32(X))
    assert sol.certified and float(sol.value) == pytest.approx(0.1593, abs=1e-4)


@pytest.mark.parametrize("X", [N * UNITS, N + np.geomspace(1, 3000, 12)], ids=["units", "means"])
def test_a_logistic_fit_in_a_ball(X):
    y, sizes = np.sign(N[:, :6].sum(axis=1) + E), X.std(0)
    sol = cx.solve(cx.Logistic(X, y, intercept=True) + cx.L2Ball(1.0))
    Z = (X - X.mean(0)) / sizes
    inside = {"type": "ineq", "fun": lambda v: 1 - np.linalg.norm(v[1:] / sizes)}
    peer = scipy.optimize.minimize(
        lambda v: np.logaddexp(0, -y * (Z @ v[1:] + v[0])).mean(),
        np.r_[0, sizes.clip(0, 1) / 10],
        constraints=inside,
        tol=1e-13,
        options={"maxiter": 1000},
    )
    assert sol.converged and float(sol.value) == pytest.approx(peer.fun, rel=1e-5)


@pytest.mark.parametrize("method", [None, cx.LBFGS()], ids=["default", "LBFGS"])
def test_nearly_dependent_float32_columns_get_no_false_bound(method):
    X, y = np.float32(N), np.float32(N[:, 1] + 0.1 * E)
    for column in N[:, 0] + 0.01 * N[:, 1], 2.54 * X[:, 0], X[:, 0] / 3:
        X[:, 1] = column
        sol = cx.solve(cx.LeastSquares(X, y, weights=np.ones(120), intercept=True), method)
        honest(sol, least_squares(X, y))


@pytest.mark.parametrize("method", [None, cx.Nesterov()], ids=["default", "Nesterov"])
def test_a_large_mean_of_the_targets_excuses_no_gap(method):
    for mean in 1e3, 1e5, 1e6:
        X, y = np.float32(N), np.float32(N[:, 0] + 0.1 * E + mean)
        sol, best = cx.solve(cx.LeastSquares(X, y, intercept=True), method), least_squares(X, y)
        honest(sol, best)
        assert float(sol.value) <= 1.001 * best or not sol.converged
        assert sol.converged or mean > 1e3


def test_a_tiny_strength_on_wide_data_is_no_exact_fit():
    X, y = np.float32(_rng.normal(size=(30, 150))), np.float32(E[:30])
    least = scipy.optimize.linprog(np.ones(300), A_eq=np.c_[X, -X], b_eq=y).fun
    sol = cx.solve(cx.LeastSquares(X, y) + cx.L1(1e-7))
    honest(sol, 1e-7 * least)
    assert not sol.converged or sol.value <= 1.001e-7 * least


def test_float32_lanes_at_the_right_answer_converge():
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-3, 5, (40, 1, 12))
    X, y = np.float32(N * units), np.float32(rng.normal(size=(40, 12)) @ N.T / 3 + E)

    def run(X, y):
        return cx.solve(cx.LeastSquares(X, y, intercept=True) + cx.L1(0.01))

    sols, best = jax.vmap(run)(X, y), jax.vmap(run)(np.float64(X), np.float64(y))
    assert best.certified.all() and sols.converged.sum() >= 39
    assert np.all(np.float64(sols.lower_bound) <= best.value)
    np.testing.assert_allclose(sols.value, best.value, rtol=1e-4)


def test_a_float32_column_with_a_mean_of_a_million():
    X, y = np.float32(N + 1e6 * np.eye(12)[0]), np.float32(N[:, 0] + 0.1 * E)
    sol = cx.solve(cx.LeastSquares(X, y, intercept=True))
    honest(sol, best := least_squares(X, y))
    at_x = np.mean((np.float64(X) @ np.float64(sol.x[0]) + float(sol.x[1]) - y) ** 2) / 2
    assert (
        float(sol.value) == pytest.approx(at_x, rel=1e-4) and at_x < best + (1 / 32) ** 2 / 2 + 1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cx.LeastSquares(np.ma.masked_less(N, -2), E), "masked entries"),
        (lambda: cx.LeastSquares(E, E), r"X.reshape\(-1, 1\)"),
        (lambda: cx.Logistic(N[:2], np.array(["no", "yes"])), "holds strings"),
        (lambda: cx.Logistic(N[:2], np.array(["no", "yes"], object)), "holds strings"),
        (lambda: cx.Logistic(N, E > 0, sample_weight=E), "Logistic has no .*; write weights="),
        (lambda: cx.Huber(N, E, fit_intercept=True), "Huber has no .*; write intercept="),
        (lambda: cx.solve(cx.L1(), max_iter=3), "solve has no .*; write max_steps="),
        (lambda: cx.Nesterov(max_iter=3), "Nesterov has no .*; give max_steps= to solve"),
    ],
)
def test_a_message_names_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_entry_beyond_float32_is_not_called_infinite():
    with (
        jax.enable_x64(False),
        warnings.catch_warnings(action="ignore"),
        pytest.raises(ValueError, match="overflows float32"),
    ):
        cx.LeastSquares(1e40 * N, E)


@pytest.mark.parametrize("rows", [2, 2**14])
def test_nan_in_a_device_array_that_build_closes_over_is_an_error(rows):
    X = jax.numpy.ones((rows, 2)).at[1, 1].set(np.nan)
    with pytest.raises(ValueError, match="X contains NaN"):
        cx.sweep(lambda t: cx.LeastSquares(X, np.ones(rows)) + cx.L1(t), {"t": [1.0]})


def test_a_table_in_a_score_gets_advice_and_a_warning_names_its_lanes():
    frame, loss = pytest.importorskip("pandas").DataFrame(N), cx.LeastSquares(N, E)
    for score in lambda x, t: frame @ x, lambda x, t: N @ x - frame[0]:
        with pytest.raises(TypeError, match=r"score is traced.*jnp.asarray"):
            cx.sweep(lambda t: loss + cx.L1(t), {"t": [1.0]}, score=score)
    with pytest.warns(cx.ConvergenceWarning, match="at t=-2"):
        cx.sweep(lambda t: loss + cx.L1(t), {"t": [1.0, -2.0]})


def test_a_row_without_weight_does_not_stiffen_the_model():
    counts = np.random.default_rng(2).poisson(np.exp(10 + 0.3 * N[:, 0]))
    # Far from the columns' means, as the padding is, the curvature overflows.
    sol = cx.solve(cx.Poisson(N + 200, counts, intercept=True) + cx.L1(0.02))
    centred = cx.solve(cx.Poisson(N, counts, intercept=True) + cx.L1(0.02))
    assert sol.certified and float(sol.value) == pytest.approx(float(centred.value), rel=2e-6)


def unpenalised_optimum(kind, X, y):
    """By Newton's method on an orthonormal basis of the columns."""
    Q, y = np.linalg.qr(np.c_[np.float64(X), np.ones(len(X))])[0], np.float64(y)
    if kind is cx.LeastSquares:
        return np.mean((y - Q @ (Q.T @ y)) ** 2) / 2
    w = np.zeros(Q.shape[1])
    for _ in range(60):
        p = scipy.special.expit(Q @ w)
        w -= np.linalg.lstsq(Q.T * (p * (1 - p)) @ Q, Q.T @ (p - y), rcond=1e-15)[0]
    return np.mean(np.logaddexp(0, Q @ w) - y * (Q @ w))


def signal_in_the_second_column(kind, columns, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, columns))
    y = X[:, 1] + X[:, 2] / 2 + rng.normal(size=400)
    return X, 1.0 * (y > 0) if kind is cx.Logistic else y


@pytest.mark.parametrize("method", [None, cx.LBFGS()], ids=["default", "LBFGS"])
@pytest.mark.parametrize("kind", [cx.LeastSquares, cx.Logistic])
def test_many_nearly_collinear_columns_converge_only_at_the_optimum(kind, method):
    for digits in 0, 3, 7, 10, 12:
        X, y = signal_in_the_second_column(kind, 48, digits)
        X[:, 1] = X[:, 0] + 10.0**-digits * X[:, 1]
        sol = cx.solve(kind(X, y, intercept=True), method, max_steps=200)
        assert sol.converged or digits > 3
        assert not sol.converged or sol.value <= unpenalised_optimum(kind, X, y) * (1 + 1e-5)
    X[:, 1] = X[:, 0]
    assert cx.solve(kind(X, y, intercept=True), method).converged


def test_an_outlier_or_a_rounded_copy_among_float32_columns_gives_no_false_claim():
    def fit(X, y):
        X, y = np.float32(X), np.float32(y)
        return cx.solve(cx.Logistic(X, y, intercept=True)), unpenalised_optimum(cx.Logistic, X, y)

    X, y = signal_in_the_second_column(cx.Logistic, 48, 7)
    X[0, 1] = -1e7
    sol, optimum = fit(X, y)
    assert not sol.converged or float(sol.value) <= optimum * (1 + 1e-3)
    X, y = signal_in_the_second_column(cx.Logistic, 10, 12)
    X[:, 1] = X[:, 0] + 1e-12 * X[:, 1]
    sol, optimum = fit(X, y)
    assert float(sol.lower_bound) <= optimum


def forty_columns():
    rng = np.random.default_rng(0)
    Z, noise = rng.normal(size=(200, 40)), rng.normal(size=200)
    return Z, Z[:, 0] + Z[:, 1] + noise / 10


def float32_fit(X, y):
    X, y = np.float32(X), np.float32(y)
    return cx.solve(cx.LeastSquares(X, y, intercept=True)), least_squares(X, y)


@pytest.mark.parametrize("columns", [12, 40])
def test_a_huge_coefficient_does_not_pass_a_rough_fit_for_an_exact_one(columns):
    Z, y = forty_columns()
    for size, error in (1e3, 1e-3), (1e4, 1e-2), (1e5, 1.5):  # the last has residuals of 7 eps
        sol, best = float32_fit(Z[:, :columns], size * Z[:, 0] + y)
        assert float(sol.value) <= best * (1 + error) and float(sol.lower_bound) <= best


@pytest.mark.parametrize("columns", [12, 40])
def test_a_column_at_either_end_of_float32_gives_no_false_claim(columns):
    for unit in 1e-25, 1e-20, 1e-16, 1e16, 1e18:
        Z, y = forty_columns()
        Z[:, 0] *= unit
        sol, best = float32_fit(Z[:, :columns], y)
        assert float(sol.lower_bound) <= best and (sol.converged or not 1e-17 < unit < 1e17)
        assert not sol.converged or float(sol.value) <= best * 1.001


@pytest.mark.parametrize(("kind", "columns"), [(cx.Logistic, 12), (cx.LeastSquares, 40)])
def test_a_constant_column_beside_an_intercept_changes_nothing(kind, columns):
    X, y = signal_in_the_second_column(kind, columns, 0)
    best = unpenalised_optimum(kind, np.delete(X, 3, 1), y)
    for constant in 0.1, 0.3, 3, 7, 2024:
        X[:, 3] = constant
        sol = cx.solve(kind(X, y, intercept=True))
        assert sol.converged and float(sol.value) == pytest.approx(best, rel=1e-6)
        assert abs(sol.x[1]) < 100
