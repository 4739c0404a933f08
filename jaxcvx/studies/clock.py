"""What a method's steps cost, with no stopping test between them."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.engine.call import Call

READINGS = 8
"""The clock is read this often. In between, time is shared out by evaluations."""
BRIEF = 0.5
"""Seconds. A shorter run is timed three times."""
MOST_TRIALS = 100
"""In a row. Rounding may stop a line search here that went on in the solve."""


class _Lap(NamedTuple):
    state: Any
    steps: jax.Array
    evaluations: jax.Array


@jax.jit
def _start(call: Call, blank: jax.Array) -> _Lap:
    state = call.method.init(call.problem, call.x0)
    return _Lap(state, jnp.int32(0), blank.at[0].set(getattr(state, "evaluations", 0)))


@jax.jit
def _run(call: Call, lap: _Lap, last: jax.Array) -> _Lap:
    def step(carry: tuple[_Lap, jax.Array]) -> tuple[_Lap, jax.Array]:
        (state, steps, counts), trials = carry
        state = call.method.step(call.problem, state)
        accepted = getattr(state, "accepted", None)
        taken = jnp.asarray(True if accepted is None else accepted, jnp.int32)
        count = jnp.asarray(getattr(state, "evaluations", steps + 1), jnp.int32)
        return _Lap(state, steps + taken, counts.at[steps + 1].set(count)), (1 - taken) * (
            trials + 1
        )

    def due(carry: tuple[_Lap, jax.Array]) -> jax.Array:
        return (carry[0].steps < last) & (carry[1] < MOST_TRIALS)

    return lax.while_loop(due, step, (lap, jnp.int32(0)))[0]


def costs(call: Call, steps: int, most: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """The evaluations and the seconds up to each of `steps` steps, and the state after them."""
    blank = np.zeros(most + 1, np.int32)
    marks = np.unique(np.linspace(0, steps, READINGS + 1).astype(np.int32))
    lap = jax.block_until_ready(_run(call, _start(call, blank), marks[0]))  # compiles
    least = np.full(len(marks), np.inf)
    for _ in range(3):
        times = [time.perf_counter()]
        for mark in marks:
            lap = jax.block_until_ready(_run(call, lap, mark) if mark else _start(call, blank))
            times.append(time.perf_counter())
        least = np.minimum(least, np.diff(times))
        if least.sum() > BRIEF:
            break
    evaluations = np.maximum.accumulate(np.asarray(lap.evaluations)[: steps + 1])
    return evaluations, np.interp(evaluations, evaluations[marks], np.cumsum(least)), lap.state
