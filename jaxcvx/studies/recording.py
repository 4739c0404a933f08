"""One timed run of a method. It stores its iterates, and measures them while the clock is stopped."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, stopping, tree
from jaxcvx.core.solution import Solution, Status
from jaxcvx.core.tree import Tree
from jaxcvx.engine.call import Call

READINGS = 8
"""The clock is read at least this often. In between, time is shared out by evaluations."""
STORED = 2**23
"""At most this many numbers of the iterates are stored between two readings."""
TOGETHER = 16
"""This many iterates are measured in one pass over the data."""
BRIEF = 2e-3
"""Steps that take fewer seconds than this between two readings are timed three times."""
MOST_TRIALS = 1000
"""A line search that rejects this many trials in a row has stalled."""


class Recording(NamedTuple):
    """A run, with an entry in each array for the start and one for each step.

    `value` is the best feasible value so far, for a method that does not descend. `best` holds the
    value, the violation and the point of the best feasible iterate, and `state` is the last state.
    """

    value: np.ndarray
    step_size: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    metrics: dict[str, Any]
    status: Status
    best: tuple[float, float, Tree]
    state: Any


@jax.jit
def _start(call: Call) -> Any:
    with arrays.full_precision():
        return call.method.init(call.problem, call.x0)


@functools.partial(jax.jit, static_argnames="length")
def _advance(call: Call, state: Any, count: jax.Array, length: int) -> Any:
    """Take `count` steps. Row 0 of the log is the given state, and row k the state after k steps."""

    def entry(state: Any) -> dict[str, Any]:
        reported = call.method.report(call.problem, state).x
        fields = {
            name: getattr(state, name, None) for name in ("step_size", "evaluations", "value")
        }
        known = {name: jnp.asarray(u) for name, u in fields.items() if u is not None}
        return known | {"x": state.x if reported is None else reported}

    def step(carry: Any) -> Any:
        state, log, steps, trials = carry
        state = call.method.step(call.problem, state)
        accepted = getattr(state, "accepted", None)
        taken = jnp.asarray(True if accepted is None else accepted, jnp.int32)
        log = jax.tree.map(lambda rows, row: rows.at[steps + 1].set(row), log, entry(state))
        return state, log, steps + taken, (1 - taken) * (trials + 1)

    def due(carry: Any) -> jax.Array:
        return (carry[2] < count) & (carry[3] < MOST_TRIALS)

    with arrays.full_precision():
        log = jax.tree.map(lambda u: jnp.broadcast_to(u, (length + 1, *u.shape)), entry(state))
        state, log, steps, _ = lax.while_loop(due, step, (state, log, jnp.int32(0), jnp.int32(0)))
        return state, log, steps, call.method.report(call.problem, state).status


@jax.jit
def _measure(problem: Any, metrics: Any, points: Tree) -> dict[str, Any]:
    def one(x: Tree) -> dict[str, Any]:
        violation, relative = problem.violation(x)
        return {
            "cost": jnp.where(tree.all_finite(x), problem.cost(x), jnp.nan),
            "violation": violation,
            "feasible": relative <= stopping.ROUNDING_BAND * tree.eps(x),
            "metrics": {} if metrics is None else metrics(x),
        }

    with arrays.full_precision():
        return lax.map(one, points, batch_size=TOGETHER)


def record(
    call: Call,
    steps: int,
    metrics: Any,
    solution: Callable[[], Solution],
    tick: Callable[[int], None],
) -> Recording:
    """Run `steps` steps, and tell `tick` of each group of them.

    If the run seems to have failed, `solution()` decides whether and where it ended.
    """
    length = max(1, min(-(-steps // READINGS), STORED // tree.size(call.x0)))
    start = _start.lower(call).compile()
    seconds, state = _timed(start, call)
    jax.block_until_ready(_advance(call, state, np.int32(0), length))  # compiles
    marks, times, logs, fastest = [0], [seconds], list[Any](), np.inf
    status, checked, best = Status.MAX_STEPS, False, (np.inf, np.inf, None)
    while marks[-1] < steps:
        count = np.int32(min(length, steps - marks[-1]))
        inputs = call, state, count, length
        seconds, (state, log, taken, verdict) = _timed(_advance, *inputs)
        if (fastest := min(fastest, seconds)) < BRIEF:
            seconds = min(seconds, *(_timed(_advance, *inputs)[0] for _ in range(2)))
        log |= _measure(call.problem, metrics, log["x"])
        rows = slice(bool(logs), int(taken) + 1)
        log = jax.tree.map(lambda u, rows=rows: np.asarray(u)[rows], log)
        points, costs = log.pop("x"), np.where(log["feasible"], log["cost"], np.inf)
        if np.any(costs < best[0]):
            k = np.nanargmin(costs)
            best = costs[k], log["violation"][k], jax.tree.map(lambda u, k=k: u[k].copy(), points)
        logs.append(log)
        marks.append(marks[-1] + int(taken))
        times.append(times[-1] + seconds)
        tick(int(taken))

        limit = stopping.BLOW_UP * abs(logs[0]["cost"][:2] - float(call.problem.constant)).sum()
        bounded = np.all(abs(log["cost"] - float(call.problem.constant)) <= limit)
        objects = verdict is not None and verdict > Status.CONVERGED
        if not checked and (taken < count or objects or not bounded):
            ended, checked = solution(), True
            status, steps = Status(int(ended.status)), int(ended.steps)
        if taken < count:
            steps = min(steps, marks[-1])

    log = jax.tree.map(lambda *parts: np.concatenate(parts), *logs)
    evaluations = log.get("evaluations", np.arange(marks[-1] + 1))
    log["evaluations"], log["seconds"] = (
        evaluations,
        np.interp(evaluations, evaluations[marks], times),
    )
    log = jax.tree.map(lambda u: u[: steps + 1], log)
    value = log["cost"].astype(np.float64)
    if not call.method.descends:
        own = log.get("value", np.inf) + float(call.problem.constant)
        least = np.fmin.accumulate(np.fmin(np.where(log["feasible"], value, np.inf), own))
        value = np.where(least < np.inf, least, value)
    step_size = log.get("step_size", np.nan * value)
    spent = log["evaluations"], log["seconds"]
    return Recording(value, step_size, *spent, log["metrics"], status, best, state)


def _timed(program: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(program(*args))
    return time.perf_counter() - start, result
