"""Derivatives of solutions, against closed forms and central differences of independent solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

P = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
X, dX, y, dy = normal(0, 20, 6), normal(1, 20, 6), normal(2, 20), normal(3, 20)
A, dA, c, w = normal(4, 9, 6), normal(5, 9, 6), 3 * normal(6, 6), normal(7, 6)
slow = pytest.mark.slow


def squares(t, **options):
    return cx.LeastSquares(X + t * dX, y + t * dy, weights=1 + t * dy**2, **options)


def quadratic(t):
    return cx.Quadratic(X.T @ X / 20 + t * np.eye(6), c + t * w)


def polytope(t):
    return cx.Polyhedron(A + t * dA, 0.5 + t * A[:, 0] ** 2)


# Each case moves all its numbers with t: data, weights, strengths and the parameters of its sets.
CASES = {
    "ridge": lambda t: squares(t) + cx.SquaredL2(0.3 + t),
    "lasso": lambda t: squares(t) + cx.L1(0.1 + t) + 5 * t,
    "logistic": lambda t: cx.Logistic(X + t * dX, y > 0, intercept=True) + cx.L1(0.04 + t),
    "box": lambda t: quadratic(t) + cx.Box(-2 - t, 1 + 2 * t),
    "simplex": lambda t: squares(t) + cx.Simplex(0.7 + t),
    "qp": lambda t: (
        quadratic(t) + polytope(t) + cx.Affine((w + t * c)[None], t[None]),
        cx.InteriorPoint(),
    ),
    "lp": lambda t: (cx.Linear(c + t * w) + polytope(t) + cx.Box(-1 - t, 1), cx.InteriorPoint()),
    "group": lambda t: squares(t) + cx.GroupL2(0.2 + t, [0, 0, 1, 1, 2, 2]),
    "ball": lambda t: cx.Linear(c + t * w) + cx.L2Ball(1 + t),
    "affine": lambda t: quadratic(t) + cx.Affine(A[:2] + t * dA[:2], c[:2] * t),
    "svm": lambda t: (cx.Hinge(X + t * dX, y > 0) + cx.SquaredL2(0.1 + t), cx.InteriorPoint()),
    "quantile": lambda t: (cx.Quantile(X + t * dX, y + t * dy, tau=0.3 + t), cx.InteriorPoint()),
    "max": lambda t: (cx.MaxAffine(A + t * dA, y[:9]) + cx.SquaredL2(1 + t), cx.InteriorPoint()),
    "ranges": lambda t: (quadratic(t) + cx.Box(-1 - t, 1) @ (A + t * dA), cx.PDHG()),
    "generalised lasso": lambda t: (
        squares(t) + cx.L1(0.02 + t) @ (A + t * dA),
        cx.InteriorPoint(),
    ),
}
CORE = "ridge", "lasso", "logistic", "box", "simplex", "qp"


def outputs(name, t, **options):
    built = CASES[name](t)
    sol = cx.solve(*built if isinstance(built, tuple) else (built,), **options)
    dual = sol.dual if isinstance(built, tuple) else None  # the default method may have none
    return jnp.concatenate([jnp.ravel(u) for u in jax.tree.leaves((sol.x, sol.value, dual))])


@functools.cache
def central_differences(name, h=3e-4):
    """Of fourth order. A gap cannot show x to 1e-10, so a gradient method takes all its steps."""
    named = isinstance(jax.eval_shape(CASES[name], 0.0), tuple)
    exact = {"tol": 1e-14} if named else {"tol": 0, "max_steps": 500}
    solved = jax.jit(lambda t: outputs(name, t, **exact))
    near = [np.asarray(solved(np.float64(k * h))) for k in (-2, -1, 1, 2)]
    return (near[0] - 8 * near[1] + 8 * near[2] - near[3]) / (12 * h)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in CORE else slow) for n in CASES])
def test_derivatives_agree_with_central_differences(name):
    wanted = central_differences(name)

    @jax.jit
    def slopes(t):
        values, forward = jax.linearize(lambda t: outputs(name, t), t)
        reverse = jax.vmap(jax.linear_transpose(forward, t))(jnp.eye(len(values)))[0]
        return [reverse, forward(jnp.ones(()))] if name in CORE else [reverse]

    for got in slopes(np.float64(0)):
        assert_allclose(got, wanted, atol=1e-5 * np.abs(wanted).max())


def ridge_sum(t, loss=P):
    return cx.solve(loss + cx.SquaredL2(t)).x.sum()


def test_first_and_second_derivatives_of_ridge_meet_the_closed_form():
    both = jax.jit(lambda t: (jax.jacfwd(ridge_sum)(t), jax.hessian(ridge_sum)(t)))(0.5)
    assert_allclose(both, [-2.14, 3.512], rtol=1e-9)


@slow
@pytest.mark.parametrize(("outer", "inner"), [(jax.jacrev, jax.jacfwd), (jax.jacrev, jax.jacrev)])
def test_second_derivatives_in_the_other_orders_of_modes(outer, inner):
    def both(t):
        sol = cx.solve(P + cx.SquaredL2(t) + cx.Box(0, 1.55))
        return jnp.stack([sol.x[0], sol.x[1], sol.value])

    # x = (3/(1 + 2t), 1.55), and the value has the slope ½‖x‖².
    assert_allclose(jax.jit(outer(inner(both)))(0.5), [3.0, 0.0, 1.5 * -1.5], atol=1e-8)


def test_closed_over_values_under_vmap_of_grad():
    def minimiser(t):
        return cx.solve(lambda x: (x - t**2) ** 2, x0=0.0).x

    assert_allclose(
        jax.jit(jax.vmap(jax.grad(minimiser)))(jnp.array([1.0, -3.0])), [2, -6], rtol=1e-9
    )


def test_tiny_cotangents_in_float32():
    loss = cx.LeastSquares(np.float32([[1, 0], [0, 2]]), np.float32([3, 4]))
    scaled = jax.jit(jax.grad(lambda t, size: size * ridge_sum(t, loss)))
    for size in (1e-8, 1e-25, 0.0):
        slope = scaled(np.float32(0.5), np.float32(size))
        assert slope.dtype == np.float32
        assert_allclose(slope, -2.14 * size, rtol=1e-5)


@slow
@pytest.mark.parametrize("name", CORE)
def test_float32_under_vmap_of_grad_with_a_tiny_cotangent(name, monkeypatch):
    wanted = central_differences(name)
    for key in ("X", "dX", "y", "dy", "A", "dA", "c", "w"):
        monkeypatch.setitem(globals(), key, np.float32(globals()[key]))
    with jax.enable_x64(False):
        slopes = jax.vmap(jax.grad(lambda t, row: row @ outputs(name, t)))
        got = jax.jit(slopes)(0 * np.float32(wanted), 1e-8 * np.eye(len(wanted), dtype="f"))
    assert_allclose(1e8 * got, wanted, atol=1e-5 * np.abs(wanted).max())


@slow
def test_the_scale_of_the_objective_and_a_loose_tolerance_change_nothing():
    lasso = jax.jit(jax.jacfwd(lambda t, k, tol: cx.solve(k * CASES["lasso"](t), tol=tol).x))
    wanted = lasso(0.0, 1.0, 1e-12)
    for factor, tol in (1e-8, 1e-6), (1e8, 1e-6), (1.0, 0.3):
        assert_allclose(lasso(0.0, factor, tol), wanted, atol=1e-8)


def test_a_kink_is_reported_and_gives_one_side():
    slope = jax.jit(jax.grad(lambda t: cx.solve(P + cx.L1(t)).x.sum()))
    with pytest.warns(cx.DerivativeWarning, match="active set"):
        assert round(float(slope(1.5)), 8) in (-2.5, -0.5)
    assert slope(5.0) == 0


def test_a_minimiser_that_is_not_unique_is_reported():
    def x(t):
        return cx.solve(cx.LeastSquares([[1.0, 1.0]], t[None])).x

    back = jax.jit(lambda cotangent: jax.vjp(x, jnp.asarray(2.0))[1](cotangent))
    assert_allclose(back(jnp.ones(2))[0], 1, rtol=1e-8)  # the sum is the same for every minimiser
    with pytest.warns(cx.DerivativeWarning, match="linear system"):
        assert np.isnan(back(jnp.array([1.0, 0.0]))[0])


@slow
def test_predictions_have_derivatives_though_the_intercepts_of_a_softmax_are_not_unique():
    def held_out(t):
        loss = cx.Softmax(X, np.arange(20) % 3, intercept=True)
        x = cx.solve(loss + cx.SquaredL2(t)).x
        return cx.Softmax(dX, np.arange(20) % 3, intercept=True)(x)

    both = jax.jit(jax.value_and_grad(held_out))
    (below, _), (_, slope), (above, _) = map(both, (0.1 - 1e-5, 0.1, 0.1 + 1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-5)


def test_a_step_size_has_no_silent_zero_derivative():
    def value(step):
        return cx.solve(P + cx.L1(step), cx.ProximalGradient(step), tol=0, max_steps=2).value

    with pytest.warns(cx.DerivativeWarning, match="unroll"):
        jax.block_until_ready(jax.jit(jax.grad(value))(0.1))


def test_a_failed_lane_is_nan_and_can_be_masked():
    def x(shift, t):
        return cx.solve(cx.LeastSquares([[1, 0], [0, 2]], shift + jnp.array([3, 4.0])) + cx.L1(t)).x

    def total(shift, mask):
        return jnp.where(mask, jax.vmap(x, (None, 0))(shift, jnp.array([0.5, -1.0]))[:, 0], 0).sum()

    slope = jax.jit(jax.grad(total))
    assert np.isnan(slope(0.0, np.array([True, True])))
    assert_allclose(slope(0.0, np.array([True, False])), 1, rtol=1e-8)


def test_a_term_with_no_optimality_condition_is_named():
    def x(t):
        f = cx.Oracle(lambda x: (jnp.abs(x - t).sum(), jnp.sign(x - t)))
        return cx.solve(f, cx.Subgradient(0.1), [0.0], tol=0, max_steps=3).x[0]

    with pytest.raises(TypeError, match=r"Oracle is not smooth.*unroll"):
        jax.eval_shape(jax.grad(x), 1.0)


@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
def test_the_means_of_float32_columns_do_not_change_a_gradient(form):
    Z, targets = normal(8, 240, 6), normal(9, 240) + normal(8, 240, 6).sum(1)
    raw = np.float32(Z + np.array([0, 5, 100, 100, 300, 300]))

    def total(lam):
        loss = cx.LeastSquares(form(raw), np.float32(targets), intercept=True)
        coefficients, intercept = cx.solve(loss + cx.SquaredL2(lam)).x
        return jnp.append(coefficients, intercept)

    means = raw.mean(0, dtype=float)
    system = (raw - means).T @ (raw - means) / 240 + 0.06 * np.eye(6)
    slopes = -np.linalg.solve(system, np.linalg.solve(system, (raw - means).T @ targets / 240))
    assert_allclose(jax.jacrev(total)(np.float32(0.06)), [*slopes, -means @ slopes], rtol=2e-3)
