"""Derivatives through the iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

X, y = normal(0, 20, 6), normal(1, 20)


def test_step_size_momentum_and_start_match_a_plain_loop():
    def ours(step, momentum, x0):
        method = cx.HeavyBall(step, momentum)
        options = {"tol": 0, "max_steps": 7, "history": True, "differentiate": "unroll"}
        return cx.solve(cx.LeastSquares(X, y), method, x0, **options).history.value[-1]

    def plain(step, momentum, x):
        previous = x
        for _ in range(7):
            x, previous = x - step * (X @ x - y) @ X / 20 + momentum * (x - previous), x
        return jnp.mean((X @ x - y) ** 2) / 2

    at = 0.2, 0.4, jnp.ones(6)
    for got, wanted in zip(
        *(jax.jit(jax.grad(f, (0, 1, 2)))(*at) for f in (ours, plain)), strict=True
    ):
        assert_allclose(got, wanted, rtol=1e-9)


@pytest.mark.slow
def test_a_converged_run_has_the_derivative_of_the_minimiser():
    method = cx.Nesterov(cx.steps.Backtracking())

    def total(t):
        problem = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(t)
        return cx.solve(problem, method, tol=1e-13, differentiate="unroll").x.sum()

    assert_allclose(
        jax.jit(jax.vmap(jax.grad(total)))(jnp.array([0.5, 2.0])), [-2.5, -0.5], rtol=1e-4
    )


@pytest.mark.slow
def test_memory_is_constant_when_implicit_and_sublinear_when_unrolled():
    data = normal(2, 100, 1000)

    def scratch(steps, differentiate):
        def score(t, data):
            problem = cx.LeastSquares(data, np.ones(100)) + cx.L1(t)
            options = {"tol": 0, "max_steps": steps, "differentiate": differentiate}
            return cx.solve(problem, cx.Nesterov(), **options).x.sum()

        compiled = jax.jit(jax.grad(score)).lower(0.1, data).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(10_000, "implicit") == scratch(100, "implicit")
    assert scratch(10_000, "unroll") < 10_000 * 1000 * 8 / 4  # a quarter of the iterates alone


def test_an_unknown_mode_is_refused():
    with pytest.raises(ValueError, match="differentiate must be one of implicit, unroll"):
        cx.solve(cx.LeastSquares(X, y), differentiate="reverse")
