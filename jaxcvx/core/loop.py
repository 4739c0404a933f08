"""The one loop: blocks of steps in a `scan`, with the stopping test between them.

Under `vmap` the method's state is not masked. A lane that has finished goes on stepping and only its
record stands still, so whatever the lanes have in common (a step counter, a random order, a
factorisation) stays one array.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import stopping, tree
from jaxcvx.core.arrays import full_precision
from jaxcvx.core.carry import Carry, LoopLimits
from jaxcvx.core.check import check, finish, keeps_best, measure
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane, count_lanes, differs_by_lane
from jaxcvx.core.method import Method
from jaxcvx.core.solution import Solution


def advance(
    problem: Function,
    method: Method,
    limits: LoopLimits,
    carry: Carry,
    lanes_left: Any = 0,
    blocks: Any = None,
    total: Callable[[jax.Array], jax.Array] = lambda count: count,
) -> Carry:
    """Run blocks until at most `lanes_left` lanes are running, or `blocks` blocks are done.

    `total` adds the running lanes of other devices to this one's.
    """
    last = None if blocks is None else carry.checks + blocks

    def unfinished(carry: Carry) -> jax.Array:
        busy = total(count_lanes(carry.running)) > lanes_left
        return busy if last is None else busy & any_lane(carry.checks < last)

    return lax.while_loop(unfinished, lambda c: run_block(problem, method, limits, c), carry)


def run(problem: Function, method: Method, limits: LoopLimits, carry: Carry) -> Solution:
    """From the start to the end, as one pure function."""
    if limits.testing or limits.length is None or _searches(carry.state):
        carry = advance(problem, method, limits, carry)
    else:
        blocks = 1 + -(-limits.length // limits.block(method))
        carry, _ = lax.scan(
            lambda c, _: (run_block(problem, method, limits, c), None), carry, length=blocks
        )
    return finish(problem, method, limits, carry)


def run_block(
    problem: Function, method: Method, limits: LoopLimits, carry: Carry, scan: Any = lax.scan
) -> Carry:
    """A block of steps and the check after it."""

    def measured(carry: Carry) -> Any:
        return carry, measure(problem, method, limits, carry)

    with full_precision():
        if limits.stride != 1 or _searches(carry.state) or not hasattr(carry.state, "gradient"):
            new, found = measured(_take_steps(problem, method, limits, carry, scan))
        else:
            # The step evaluates the problem at the point that is then measured. With no loop or
            # branch between the two, the compiler computes that once.
            new, found = lax.cond(
                any_lane((carry.checks > 0) & (carry.steps < limits.max_steps)),
                lambda old: measured(_take_steps(problem, method, limits, old, None)),
                measured,
                carry,
            )
        return check(problem, method, limits, new, found, progressed=new.steps > carry.steps)


def _searches(state: Any) -> bool:
    return getattr(state, "accepted", None) is not None


def _take_steps(
    problem: Function, method: Method, limits: LoopLimits, carry: Carry, scan: Any
) -> Carry:
    limit = jnp.where(carry.checks == 0, 0, jnp.asarray(limits.max_steps, jnp.int32))
    if limits.stride:
        limit = jnp.minimum(limit, (carry.steps // limits.stride + 1) * limits.stride)
    if method.several_steps is not None and limits.length is None and not limits.ragged:
        count = jnp.clip(limit - carry.steps, 0, limits.block(method))
        state = method.several_steps(problem, carry.state, count)
        return carry.replace(state=state, steps=carry.steps + count)
    searches, compares = _searches(carry.state), keeps_best(method, carry.state)
    record = carry.record

    def step(old: Any) -> Any:
        state, steps, best = old
        state = method.step(problem, state)
        if compares:
            best = tree.where(carry.running & (state.value < best[1]), (state.x, state.value), best)
        new = state, steps + (state.accepted.astype(jnp.int32) if searches else 1), best
        # Where all lanes count alike `guarded` has made this test, and a select would copy the state.
        due = (steps < limit) | jnp.logical_not(differs_by_lane(steps < limit))
        if method.scratch and not limits.stride:
            # With no history to wait for, a lane at its limit never steps again.
            scratch = {name: getattr(state, name) for name in method.scratch}
            old = old[0].replace(**scratch), *old[1:]
        return tree.where(due, new, old) if searches or limits.ragged else new

    def guarded(old: Any, _: None) -> tuple[Any, None]:
        return lax.cond(any_lane(old[1] < limit), step, lambda same: same, old), None

    best = ()
    if compares:
        feasible = stopping.is_feasible(record.at, limits.tol)
        best = record.x, jnp.where(feasible, record.at.value, jnp.inf)  # type: ignore[assignment]

    def untested(pair: Any) -> jax.Array:
        (state, steps, _), first = pair
        far = (state.gap_estimate > limits.tol) & (state.gap_estimate < first)
        far &= carry.watch.idle == 0  # a lane that may have come to rest is tested at each step
        return any_lane((far | (steps == carry.steps)) & carry.running & (steps < limit))

    def onwards(pair: Any) -> Any:
        (state, steps, _), first = pair
        return step(pair[0]), jnp.where(steps == carry.steps + 1, state.gap_estimate, first)

    before, length = (carry.state, carry.steps, best), limits.block(method)
    if scan is None:  # `run_block` has made the test
        state, steps, new_best = step(before)
    elif limits.testing and getattr(carry.state, "gap_estimate", None) is not None:
        pair = before, jnp.full_like(carry.state.gap_estimate, jnp.inf)
        state, steps, new_best = lax.while_loop(untested, onwards, pair)[0]
    else:
        # A loop of one step would only give `vmap` another level to trace again.
        stepped = guarded(before, None) if length == 1 else scan(guarded, before, length=length)
        state, steps, new_best = stepped[0]
    if compares:
        x, value = new_best  # type: ignore[misc]
        found = record.replace(
            x=x, at=record.at._replace(value=value, relative_violation=jnp.zeros_like(value))
        )
        record = tree.where(value < best[1], found, record)  # type: ignore[misc]
    return carry.replace(state=state, steps=steps, record=record)
