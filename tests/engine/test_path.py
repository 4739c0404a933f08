"""Sweeps with no method named, against CVXPY and scikit-learn."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, enet_path

import jaxcvx as cx
from tests.catalogue import normal


def regression(rows, columns, seed=0):
    X = normal(seed, rows, columns)
    X[:, 1:] += 0.6 * X[:, :-1]
    signal = X[:, ::20] @ normal(seed + 1, len(X[0, ::20]))
    return X, signal + 0.3 * signal.std() * normal(seed + 2, rows)


def brackets(sols, optima, tol=1e-6):
    """Certified, and the true optima lie between bound and value."""
    sols, optima = jax.device_get(sols), np.asarray(optima)
    assert sols.certified.all()
    assert (sols.lower_bound <= optima + 1e-7 * abs(optima)).all()
    np.testing.assert_allclose(sols.value, optima, rtol=tol + 1e-7)


def enet_optima(X, y, lams, share=1.0):
    w = enet_path(X, y, alphas=np.asarray(lams), l1_ratio=share, tol=1e-12, max_iter=10**5)[1]
    penalty = share * abs(w).sum(0) + (1 - share) / 2 * (w**2).sum(0)
    return ((X @ w - y[:, None]) ** 2).mean(0) / 2 + lams * penalty


def by_cvxpy(objective, lams, constraints=()):
    lam = cp.Parameter(nonneg=True)
    problem, optima = cp.Problem(cp.Minimize(objective(lam)), list(constraints)), []
    for lam.value in np.asarray(lams):
        optima.append(problem.solve(cp.CLARABEL))
    return optima


def test_a_wide_path_on_working_sets_sees_new_data_and_units_without_compiling(compilations):
    for seed, units in (0, 1), (3, 1), (6, np.geomspace(1e-3, 1e3, 4000)):
        X, y = regression(80, 4000, seed)
        X, before = X * units, len(compilations)
        loss = cx.LeastSquares(X, y)
        lams = cx.geometric_grid(cx.lambda_max(loss, cx.L1()), 24, 0.05)
        sols = cx.sweep(lambda lam, loss=loss: loss + cx.L1(lam), {"lam": lams[::-1]})
        brackets(sols[::-1], enet_optima(X, y, np.asarray(lams)))
        assert not sols.x[-1].any() and sols.x[-2].any()
        assert not seed or len(compilations) - before <= 1  # another size of working set


def test_folds_of_a_tall_elastic_net_with_an_intercept_share_a_gram_matrix():
    X, y = regression(1200, 260)
    X, y, lams = X + 5, y + 100, np.geomspace(1, 0.01, 16)
    masks = np.arange(1200) % 3 != np.arange(3)[:, None]

    def build(lam, rows):
        loss = cx.LeastSquares(X, y, weights=rows, intercept=True)
        return loss + cx.L1(0.7 * lam) + cx.SquaredL2(0.3 * lam)

    grid = {"rows": masks, "lam": lams}
    assert "precompute=True" in cx.explain(build, grid)
    optima = [enet_optima(X[m] - X[m].mean(0), y[m] - y[m].mean(), lams, 0.7) for m in masks]
    brackets(cx.sweep(build, grid), optima)


@pytest.mark.parametrize("ridge", [False, True])
def test_sparse_logistic_folds_on_a_sampled_hessian(ridge):
    X = scipy.sparse.random(12000, 150, 0.04, "csr", rng=0)
    y = X @ normal(1, 150) + 0.5 * normal(2, 12000) > 0
    masks, lams = np.arange(12000) % 2 != np.arange(2)[:, None], np.geomspace(3e-3, 1e-4, 8)
    penalty = cx.SquaredL2 if ridge else cx.L1
    sols = cx.sweep(
        lambda lam, rows: cx.Logistic(X, y, weights=rows) + penalty(lam),
        {"lam": lams, "rows": masks},
    )
    options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-6, "l1_ratio": 1 - ridge}
    optima = np.zeros((8, 2))
    for (i, k), _ in np.ndenumerate(optima):
        A, b = X[masks[k]], y[masks[k]]
        w = LogisticRegression(C=1 / (lams[i] * 6000), **options).fit(A, b).coef_[0]
        size = w @ w / 2 if ridge else abs(w).sum()
        optima[i, k] = np.logaddexp(0, (1 - 2 * b) * (A @ w)).mean() + lams[i] * size
    brackets(sols, optima)


def test_a_sparse_group_huber_path_with_an_intercept():
    X, y = regression(60, 150)
    groups, w, b = np.arange(150) // 5, cp.Variable(150), cp.Variable()
    loss, penalty = (
        cx.Huber(X, y + 3, delta=0.5, intercept=True),
        cx.GroupL2(1, groups) + cx.L1(0.2),
    )
    lams = cx.geometric_grid(cx.lambda_max(loss, penalty), 5, 0.05)
    sols = cx.sweep(lambda lam: loss + lam * penalty, {"lam": lams})
    norms = cp.sum(cp.norm(cp.reshape(w, (30, 5), "C"), axis=1)) + 0.2 * cp.norm1(w)
    fit = cp.sum(cp.huber(X @ w + b - y - 3, 0.5)) / 120
    brackets(sols, by_cvxpy(lambda lam: fit + lam * norms, lams))
    assert abs(sols.x[0][0]).max() < 1e-4 < abs(sols.x[0][1]).max()


def test_a_separable_squared_hinge_path_that_no_shared_hessian_fits():
    (X, y), w = regression(100, 200), cp.Variable(200)
    loss = cx.SquaredHinge(X, y > 0)
    lams = cx.geometric_grid(cx.lambda_max(loss, cx.L1()), 4, 1e-3)
    fit = cp.sum_squares(cp.pos(1 - cp.multiply(np.sign(y), X @ w))) / 100
    sols = cx.sweep(lambda lam: loss + cx.L1(lam), {"lam": lams})
    brackets(sols, by_cvxpy(lambda lam: fit + lam * cp.norm1(w), lams), tol=3e-6)


class Pairs(cx.Function):
    """A user's group lasso, with no form for a working set."""

    convex = True
    groups = np.arange(150) // 2

    def __call__(self, x):
        return 0.3 * jnp.linalg.norm(x.reshape(-1, 2), axis=1).sum()

    def prox(self, x, step_size):
        norms = jnp.repeat(jnp.linalg.norm(x.reshape(-1, 2), axis=1), 2)
        return x * jnp.maximum(1 - 0.3 * step_size / jnp.maximum(norms, 1e-300), 0)


def test_a_users_group_penalty_on_columns_in_different_units(capsys):
    X, y = regression(60, 150)
    loss = cx.LeastSquares(X * np.tile([1, 10], 75), y, intercept=True)
    assert cx.explain(loss + Pairs()).startswith("ProximalNewton")
    sol = cx.solve(loss + Pairs(), progress=True)
    known = cx.solve(loss + cx.GroupL2(0.3, Pairs.groups), cx.Nesterov(), max_steps=10**5)
    assert sol.converged and known.certified and "steps" in capsys.readouterr().err
    assert float(sol.value) == pytest.approx(float(known.value), rel=1e-5)


def test_a_swept_factor_on_a_bounded_poisson_loss_and_bad_lanes_beside_it():
    X, w = normal(0, 50, 6), cp.Variable(6)
    y = np.random.default_rng(1).poisson(np.exp(2 * X[:, 0]))
    factors = np.array([1, 10, -1, np.nan, 0.1])
    with pytest.warns(cx.ConvergenceWarning):
        sols = cx.sweep(
            lambda c: c * cx.Poisson(X, y) + cx.L1(1.0) + cx.Box(-0.05, 1.9), {"c": factors}
        )
    fit = cp.sum(cp.exp(X @ w) - cp.multiply(y, X @ w)) / 50
    good = np.array([0, 1, 4])
    optima = by_cvxpy(lambda c: c * fit + cp.norm1(w), factors[good], [w >= -0.05, w <= 1.9])
    brackets(sols[good], optima)
    assert sols.status[2:4].tolist() == [cx.Status.INVALID] * 2


def test_softmax_in_float32():
    X, labels = normal(0, 90, 8).astype(np.float32), np.arange(90) % 3
    X[:, 0] += labels
    lams, optima = np.array([0.1, 0.03, 0.01], np.float32), []
    sols = cx.sweep(lambda lam: cx.Softmax(X, labels) + cx.L1(lam), {"lam": lams})
    for lam in lams.astype(float):
        options = {"fit_intercept": False, "l1_ratio": 1, "tol": 1e-9, "max_iter": 10**4}
        peer = LogisticRegression(C=1 / (90 * lam), solver="saga", random_state=0, **options)
        logs = peer.fit(X.astype(float), labels).predict_log_proba(X.astype(float))
        optima.append(lam * abs(peer.coef_).sum() - logs[np.arange(90), labels].mean())
    brackets(sols, optima, tol=1e-4)
    assert sols.x.dtype == np.float32


def test_a_ridge_too_wide_for_a_matrix_and_many_targets():
    X, lams, ys = normal(0, 30, 900), np.array([1.0, 1e-3]), normal(1, 3, 30)
    sols = cx.sweep(
        lambda y, lam: cx.LeastSquares(X, y) + cx.SquaredL2(lam), {"y": ys, "lam": lams}
    )
    # By duality the optimum is λ/2·yᵀ(XXᵀ + nλ)⁻¹y.
    inverses = [np.linalg.inv(X @ X.T + 30 * lam * np.eye(30)) * lam / 2 for lam in lams]
    brackets(sols, [[y @ inverse @ y for inverse in inverses] for y in ys])


def test_one_solve_of_a_lasso_that_is_mostly_padding():
    X, y = regression(67, 7)
    padded = np.pad(X, ((0, 445), (0, 25))), np.pad(y, (0, 445))
    sol = cx.solve(cx.LeastSquares(*padded, weights=np.arange(512) < 67) + cx.L1(0.05), tol=1e-10)
    brackets(sol, enet_optima(X, y, np.array([0.05]))[0], tol=1e-10)


def test_a_traced_sweep_agrees_with_the_plan():
    X, y = regression(40, 12)

    def run(lams):
        return cx.sweep(lambda lam: cx.LeastSquares(X, y) + cx.L1(lam), {"lam": lams})

    lams = np.array([0.3, 0.03])
    brackets(run(lams), jax.jit(run)(lams).value)


def test_a_ridge_around_a_centre_that_is_not_zero():
    rng = np.random.default_rng(0)
    X, y, centre = rng.normal(size=(6, 10)), rng.normal(size=6), rng.normal(size=10)
    sol = cx.solve(cx.LeastSquares(X, y) + cx.Translated(cx.SquaredL2(0.1), centre), tol=1e-12)
    exact = np.linalg.solve(X.T @ X / 6 + 0.1 * np.eye(10), X.T @ y / 6 + 0.1 * centre)
    assert sol.certified and sol.steps < 100
    np.testing.assert_allclose(sol.x, exact, atol=1e-5)


def test_float32_columns_in_far_units_end_early_at_the_optimum():
    X, y = regression(300, 100)
    X, y, lams = (
        np.float32(X * np.geomspace(1e-3, 1e3, 100)),
        np.float32(y),
        np.float32([0.1, 1e-3]),
    )
    sols = cx.sweep(lambda lam: cx.LeastSquares(X, y) + cx.L1(lam), {"lam": lams})
    exact = cx.LeastSquares(np.float64(X), np.float64(y))
    best = cx.sweep(lambda lam: exact + cx.L1(lam), {"lam": np.float64(lams)})
    assert best.certified.all() and sols.converged.all() and sols.steps.max() < 30
    np.testing.assert_allclose(sols.value, best.value, rtol=1e-5)


@pytest.mark.slow
def test_an_elastic_net_that_uses_far_more_features_than_there_are_rows():
    X, y = regression(400, 6000)
    lams = np.array([0.05, 0.005])
    sols = cx.sweep(
        lambda lam: cx.LeastSquares(X, y, intercept=True) + cx.L1(lam) + cx.SquaredL2(30 * lam),
        {"lam": lams},
    )
    assert sols.certified.all() and np.count_nonzero(sols.x[0][-1]) > 1024
    for lam, w, b in zip(lams, *map(np.asarray, sols.x), strict=True):
        residual = y - X @ w - b
        pull = X.T @ residual / 400
        wanted = np.sign(pull) * np.maximum(abs(pull) - lam, 0) / (30 * lam)
        assert abs(residual.mean()) < 1e-3 and np.linalg.norm(w - wanted) < 0.01 * np.linalg.norm(w)


def test_float32_softmax_lanes_that_rounding_keeps_from_a_certificate_come_to_rest():
    Z, folds = normal(0, 240, 12) + 0.6 * normal(1, 240, 1), np.arange(240) % 3 != np.c_[:3]
    labels = np.argmax(Z @ normal(2, 12, 4) + normal(3, 240, 4), axis=1)
    X = np.float32((Z + np.tile([0, 5, 300], 4)) * np.geomspace(1e-2, 1e3, 12))

    def build(lam, rows):
        return cx.Softmax(X, labels, weights=rows, intercept=True) + cx.L1(lam)

    sols = cx.sweep(build, {"lam": np.geomspace(1, 1e-3, 6), "rows": folds})
    assert sols.converged.all() and sols.steps.max() < 500
