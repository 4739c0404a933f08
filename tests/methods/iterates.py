"""A method's own iterates, without the loop and its choice of a best point."""

import functools

import jax
import numpy as np


@functools.partial(jax.jit, static_argnames="steps")
def traced_states(problem, method, x0, steps):
    def step(state, _):
        state = method.step(problem, state)
        return state, state

    return jax.lax.scan(step, method.init(problem, x0), length=steps)[1]


def states(problem, method, x0, steps):
    """The states after 1, 2, … calls of `step`, stacked, as NumPy arrays."""
    return jax.tree.map(np.asarray, traced_states(problem, method, x0, steps))


def shrink(v, amount):
    return np.sign(v) * np.maximum(abs(v) - amount, 0)
