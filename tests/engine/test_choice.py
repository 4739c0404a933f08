"""The choice of method, `explain`, and the strengths of a path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcvx as cx
from tests.catalogue import normal

X, Y = normal(0, 40, 6), normal(1, 40) + 2
LABELS = Y > 1.5


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (lambda: cx.Logistic(X, LABELS) + cx.L1(0.1), "ProximalNewton"),
        (lambda: cx.Huber(X, Y) + cx.GroupL2(0.1, [0, 0, 1, 1, 2, 2]), "ProximalNewton"),
        (lambda: cx.Autodiff(lambda x: jnp.sum(jnp.cosh(x))), "LBFGS"),
        (lambda: cx.Quadratic(X.T @ X, Y @ X) + cx.Simplex(), "Nesterov"),
        (lambda: cx.Hinge(X, LABELS) + cx.L1(0.1), "InteriorPoint"),
        (lambda: cx.Linear([1.0, -1.0]) + cx.NonNegative(), "InteriorPoint"),
        (lambda: cx.Oracle(lambda x: (abs(x).sum(), jnp.sign(x))), "Bundle"),
        (lambda: cx.Autodiff(lambda x: jnp.sum(abs(jnp.sin(x))), smooth=False), "Subgradient"),
    ],
)
def test_explain_names_the_choice(problem, name):
    assert cx.explain(problem()).startswith(f"{name}: ")


def test_explain_sees_what_varies_across_lanes():
    grid, loss = {"t": [1.0, 2.0]}, cx.LeastSquares(X, Y)
    assert "Blocks of 2 lanes" in cx.explain(lambda t: loss + cx.L1(t), grid)
    assert cx.explain(lambda t: cx.LeastSquares(t * X, Y) + cx.L1(), grid).endswith("with a prox.")
    assert cx.explain(lambda t: (loss, cx.HeavyBall(t, 0.5)), grid).startswith("HeavyBall")


def test_lambda_max_has_its_closed_forms():
    slope, centred = X.T @ Y / 40, X.T @ (Y - Y.mean()) / 40
    plain, groups = cx.LeastSquares(X, Y), np.arange(6) // 2
    residual = Y - X[:, 0] * (X[:, 0] @ Y) / (X[:, 0] @ X[:, 0])
    hot = np.eye(3)[np.arange(40) % 3]
    cases = [
        (plain, cx.L1(), abs(slope).max()),
        (1e-8 * plain, 0.25 * cx.L1() + cx.SquaredL2(), 4e-8 * abs(slope).max()),
        (plain, cx.L1() + cx.NonNegative(), slope.max()),
        (plain, cx.GroupL2(1, groups), np.linalg.norm(slope.reshape(3, 2), axis=1).max()),
        (plain, cx.L1([0, 1, 1, 1, 1, 1]), abs(X.T @ residual).max() / 40),
        (cx.LeastSquares(X, Y, intercept=True), cx.L1(), abs(centred).max()),
        (
            cx.Logistic(X, LABELS, intercept=True),
            cx.L1,
            abs(X.T @ (LABELS - LABELS.mean())).max() / 40,
        ),
        (
            cx.Softmax(X, hot.argmax(1), intercept=True),
            cx.L1(),
            abs(X.T @ (hot - hot.mean(0))).max() / 40,
        ),
    ]
    for loss, penalty, expected in cases:
        assert cx.lambda_max(loss, penalty) == pytest.approx(expected, rel=1e-7)
    traced = jax.jit(lambda y: cx.lambda_max(cx.LeastSquares(X, y), cx.L1()))(Y)
    assert traced == pytest.approx(abs(slope).max())


def test_lambda_max_is_enough_where_the_loss_has_a_kink():
    lam = float(cx.lambda_max(cx.Hinge(X, LABELS, intercept=True), cx.L1()))
    signs = np.where(LABELS, 1.0, -1.0)[:, None]
    cost = np.r_[np.full(12, lam), 0, 0, np.full(40, 1 / 40)]
    rows = np.hstack([-signs * X, signs * X, -signs, signs, -np.eye(40)])
    optimum = scipy.optimize.linprog(cost, rows, -np.ones(40)).fun
    assert optimum == pytest.approx(2 * min(LABELS.mean(), 1 - LABELS.mean()))


@pytest.mark.parametrize("penalty", [cx.SquaredL2(), cx.NonNegative(), cx.L1() + cx.Box(1, 2)])
def test_a_penalty_that_never_gives_zero_is_named(penalty):
    with pytest.raises(ValueError, match="no strength of"):
        cx.lambda_max(cx.LeastSquares(X, Y), penalty)


def test_a_geometric_grid_keeps_its_ends_and_dtype():
    grid = cx.geometric_grid(jnp.float32(2), 5, 1e-4)
    assert grid.dtype == np.float32
    np.testing.assert_allclose(grid, np.geomspace(2, 2e-4, 5), rtol=1e-6)
    with pytest.raises(ValueError, match="top must be positive"):
        cx.geometric_grid(0.0)


def test_each_lane_of_a_vmap_keeps_its_own_step_limit():
    problem, limits = cx.LeastSquares(X, Y), np.array([1, 13, 20])
    run = jax.vmap(lambda k: cx.solve(problem, cx.ProximalGradient(0.01), max_steps=k).steps)
    assert run(limits).tolist() == limits.tolist()
