"""Wrappers and serialisers that optax users put around an optimiser."""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxcvx as cx


def test_a_state_goes_through_flax_and_back():
    serialization = pytest.importorskip("flax.serialization")
    optimizer, params = cx.to_optax(cx.HeavyBall(0.1, 0.5)), {"w": jnp.ones(2)}
    moves, state = optimizer.update(params, optimizer.init(params), params)
    params = optax.apply_updates(params, moves)
    again = serialization.from_bytes(optimizer.init(params), serialization.to_bytes(state))
    first, second = (optimizer.update(params, s, params)[0]["w"].tolist() for s in (state, again))
    assert (
        first == second != optimizer.update(params, optimizer.init(params), params)[0]["w"].tolist()
    )


def test_a_mask_may_select_nothing():
    params = {"w": jnp.ones(2)}
    optimizer = optax.masked(cx.to_optax(cx.ProximalGradient(0.1)), {"w": False})
    assert optimizer.update(params, optimizer.init(params), params)[0]["w"].tolist() == [1, 1]


def test_an_optimiser_that_gathers_gradients_has_not_stalled():
    method = cx.Optax(optax.MultiSteps(optax.sgd(0.5), 200))
    with jax.numpy_dtype_promotion("standard"):
        assert cx.solve(cx.Quadratic(jnp.eye(2), [1.0, 2.0]), method).converged
