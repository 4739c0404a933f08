"""Optimal control against automatic differentiation and dense linear algebra."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.problems import OptimalControl
from tests.catalogue import normal

A, B = np.array([[1, 0.2], [-0.1, 0.95]]), np.array([[0.0, 0.1], [0.2, 0.05]])


def swing(s, u, k):
    torque = u[0] * (1 + 0.1 * jnp.cos(s[0])) + 0.2 * u[1]
    return s + 0.1 * jnp.stack([s[1], jnp.sin(s[0]) - 2 * s[0] - s[1] + torque])


def effort(s, u, k):
    return (s[0] - jnp.sin(0.05 * k.astype(s.dtype))) ** 2 + 0.1 * u @ u + 0.05 * u[1] * s[1]


def pendulum(horizon):
    final = lambda s: jnp.sum(s**4)  # noqa: E731
    return OptimalControl(swing, effort, [1.0, 0], horizon=horizon, controls=2, final_cost=final)


def test_the_adjoint_gives_the_gradient_and_riccati_the_newton_step():
    f, u, free = pendulum(8), 0.3 * normal(0, 8, 2), normal(1, 16) > -0.5
    gradient, hessian = jax.jit(lambda u: (jax.grad(f)(u), jax.hessian(f)(u)))(u)
    gradient, hessian = np.ravel(gradient), np.reshape(hessian, (16, 16))
    assert np.linalg.eigvalsh(hessian)[0] > 0
    assert_allclose(jax.jit(f.subgradient)(u).ravel(), gradient, atol=1e-12)
    direction = jax.jit(f.newton_direction)
    for mask in (np.ones(16, bool), free):
        expected = np.zeros(16)
        expected[mask] = -np.linalg.solve(hessian[np.ix_(mask, mask)], gradient[mask])
        assert_allclose(direction(u, mask).ravel(), expected, atol=1e-10)


def test_an_indefinite_hessian_is_damped_to_a_way_downhill():
    def cost(s, u, k):
        return jnp.sum((u**2 - 1) ** 2) + 0.01 * s @ s

    f = OptimalControl(lambda s, u, k: s + u, cost, [1.0], horizon=5, controls=1)
    u = np.full((5, 1), 0.1)
    assert jax.jit(lambda u: jnp.vdot(f.subgradient(u), f.newton_direction(u)))(u) < 0


@pytest.mark.slow
def test_a_linear_quadratic_problem_takes_one_step_and_with_bounds_matches_scipy():
    horizon, start = 30, np.array([3.0, -1])
    f = OptimalControl(
        lambda s, u, k: A @ s + B @ u,
        lambda s, u, k: (s @ s + u @ u) / 2,
        start,
        horizon=horizon,
        controls=2,
        convex=True,
    )
    powers, times = [np.linalg.matrix_power(A, k) for k in range(horizon)], range(horizon)
    response = np.block([[(j < k) * powers[k - 1 - j] @ B for j in times] for k in times])
    rows = np.r_[response, np.eye(2 * horizon)]
    target = np.r_[-np.concatenate(powers) @ start, np.zeros(2 * horizon)]
    for bound, steps in ((1e3, 1), (0.5, 8)):
        sol = cx.solve(f + cx.Box(-bound, bound), cx.Newton(), tol=1e-9)
        peer = scipy.optimize.lsq_linear(rows, target, (-bound, bound), method="bvls")
        assert sol.certified and sol.steps <= steps and peer.active_mask.any() == (bound < 1)
        assert_allclose(sol.x.ravel(), peer.x, atol=1e-7)


@pytest.mark.slow
def test_a_long_nonlinear_problem_with_bounds_takes_few_newton_steps():
    f = pendulum(2000)
    sol = cx.solve(f + cx.Box(-0.6, 0.6), cx.Newton(), tol=1e-9)
    assert sol.converged and sol.steps <= 20 and 0.05 < np.mean(abs(sol.x) == 0.6) < 0.9
    assert_allclose(np.clip(sol.x - jax.jit(jax.grad(f))(sol.x), -0.6, 0.6), sol.x, atol=1e-7)


def test_a_newton_step_holds_nothing_larger_than_a_multiple_of_the_horizon():
    def largest(jaxpr):
        sizes = [v.aval.size for equation in jaxpr.eqns for v in equation.outvars]
        return max([0, *sizes, *map(largest, jax.extend.core.subjaxprs(jaxpr))])

    f, method = pendulum(10**5), cx.Newton()
    program = jax.make_jaxpr(lambda u: method.step(f, method.init(f, u)))
    assert 10**5 < largest(program(jax.ShapeDtypeStruct(f.shape, float)).jaxpr) <= 32 * 10**5


def test_wrong_shapes_name_the_callable():
    def solve(dynamics=swing, cost=effort):
        cx.solve(OptimalControl(dynamics, cost, [1.0, 0], horizon=3, controls=2), cx.Newton())

    with pytest.raises(ValueError, match=r"dynamics must return a state of shape \(2,\)"):
        solve(dynamics=lambda s, u, k: s[0])
    with pytest.raises(ValueError, match="cost must return one number"):
        solve(cost=lambda s, u, k: u**2)
    with pytest.raises(TypeError, match="cost must be callable"):
        solve(cost=1.0)
