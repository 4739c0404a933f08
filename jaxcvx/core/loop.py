"""The one loop: blocks of steps in a `scan`, with the stopping test between them.

Under `vmap` the method's state is not masked. A lane that has finished goes on stepping and only its
record stands still, so whatever the lanes have in common (a step counter, a random order, a
factorisation) stays one array.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import stopping, tree
from jaxcvx.core.arrays import full_precision, is_traced
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane, count_lanes, differs_by_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, is_valid, static
from jaxcvx.core.solution import RUNNING, History, Solution, Status
from jaxcvx.core.stopping import Measurement, Watch, choose_status
from jaxcvx.core.tree import Scalar, Tree

MOST_STEPS = 2**31 - 1024
"""Steps are counted in 32 bits, and a block may look beyond the limit."""


class Certifying(Protocol):
    """Measures points. It is a pytree, made by `jaxcvx.duality` from the problem."""

    def measure(self, problem: Function, x: Tree, report: Report) -> Measurement: ...

    def constant(self, problem: Function) -> Scalar: ...

    def overflow_only(self, problem: Function) -> bool: ...


class Limits(Module):
    """When to stop, and what to keep on the way."""

    tol: Scalar
    max_steps: Any
    testing: bool = static()
    """False for `tol=0`."""
    stride: int = static()
    """The steps between history entries; 0 for no history."""
    length: int | None = static()
    """`max_steps` again, where the program's shape depends on it."""
    ragged: bool = static(default=False)
    """Whether `max_steps` was traced, so that it may differ between the lanes of a `vmap`."""
    metrics: Any = None
    """A traced function of x, whose dict of results joins each entry of the history."""

    @staticmethod
    def of(tol: Scalar, max_steps: int, stride: int = 0, testing: bool = True) -> Limits:
        length = max_steps if stride or not testing else None
        if ragged := is_traced(max_steps):
            max_steps = jnp.minimum(max_steps, MOST_STEPS).astype(jnp.int32)  # type: ignore[assignment]
        return Limits(tol, max_steps, testing, stride, length, ragged)

    def block(self, method: Method) -> int:
        """The calls of `step` between two checks."""
        if self.testing:
            return min(self.stride or method.check_every, method.check_every)
        # With no tolerance a check only looks for divergence, which is in no hurry.
        return self.stride or max(1, min(self.length or 0, 10 * method.check_every))


class Record(Module):
    """A lane's answer so far."""

    x: Tree
    at: Measurement
    dual: Tree
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array


class Carry(Module):
    """Everything that the loop carries, so that a run can be left and taken up again."""

    state: Any
    certifier: Certifying
    record: Record
    watch: Watch
    history: History | None
    steps: jax.Array
    checks: jax.Array

    @property
    def running(self) -> jax.Array:
        return self.record.status == RUNNING


class Solvable(Protocol):
    """A problem with a method and a start, as a pytree. `jaxcvx.engine` makes it from the arguments."""

    @property
    def problem(self) -> Any: ...

    @property
    def method(self) -> Method: ...

    @property
    def x0(self) -> Tree: ...

    def start(self, limits: Limits) -> Carry: ...


def start(
    problem: Function, method: Method, state: Any, certifier: Certifying, limits: Limits
) -> Carry:
    """The carry before anything is measured. The first block takes no step and checks the start."""
    x, zero = state.x, jnp.int32(0)
    inf, nothing = tree.number(jnp.inf, x), tree.number(0, x)
    dual = tree.zeros_like(jax.eval_shape(lambda: method.report(problem, state).dual))
    unknown = Measurement(inf, -inf, inf, inf, inf, nothing, nothing)
    sound = (limits.tol >= 0) & (limits.tol < jnp.inf) & (limits.max_steps >= 0)  # if traced
    status = choose_status((~(is_valid((problem, method)) & sound), Status.INVALID))
    history = None
    if limits.stride and limits.length is not None:
        entries = limits.length // limits.stride + 1
        metrics = None if limits.metrics is None else jax.eval_shape(limits.metrics, x)
        entry = History(inf, inf, inf, inf, metrics=metrics)
        history = jax.tree.map(lambda u: jnp.zeros((entries, *u.shape), u.dtype), entry)
    record = Record(x, unknown, dual, zero, zero, status)
    return Carry(state, certifier, record, Watch.of(x), history, zero, zero)


def advance(
    problem: Function,
    method: Method,
    limits: Limits,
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


def run(problem: Function, method: Method, limits: Limits, carry: Carry) -> Solution:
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
    problem: Function, method: Method, limits: Limits, carry: Carry, scan: Any = lax.scan
) -> Carry:
    """A block of steps and the check after it."""

    def block(carry: Carry, scan: Any) -> Carry:
        stepped = _take_steps(problem, method, limits, carry, scan)
        return _check(problem, method, limits, stepped, progressed=stepped.steps > carry.steps)

    with full_precision():
        if limits.stride != 1 or _searches(carry.state) or not hasattr(carry.state, "gradient"):
            return block(carry, scan)
        # The step evaluates the problem at the point that the check measures. With no loop or
        # branch between the two, the compiler computes that once.
        due = any_lane((carry.checks > 0) & (carry.steps < limits.max_steps))
        idle = functools.partial(_check, problem, method, limits, progressed=jnp.asarray(False))
        return lax.cond(due, lambda c: block(c, None), idle, carry)


def _searches(state: Any) -> bool:
    return getattr(state, "accepted", None) is not None


def _keeps_best(method: Method, state: Any) -> bool:
    return not method.descends and getattr(state, "value", None) is not None


def _take_steps(
    problem: Function, method: Method, limits: Limits, carry: Carry, scan: Any
) -> Carry:
    limit = jnp.where(carry.checks == 0, 0, jnp.asarray(limits.max_steps, jnp.int32))
    if limits.stride:
        limit = jnp.minimum(limit, (carry.steps // limits.stride + 1) * limits.stride)
    if method.several_steps is not None and limits.length is None and not limits.ragged:
        count = jnp.clip(limit - carry.steps, 0, limits.block(method))
        state = method.several_steps(problem, carry.state, count)
        return carry.replace(state=state, steps=carry.steps + count)
    searches, keeps_best = _searches(carry.state), _keeps_best(method, carry.state)
    record = carry.record

    def step(old: Any) -> Any:
        state, steps, best = old
        state = method.step(problem, state)
        if keeps_best:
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
    if keeps_best:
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
    if keeps_best:
        x, value = new_best  # type: ignore[misc]
        found = record.replace(
            x=x, at=record.at._replace(value=value, relative_violation=jnp.zeros_like(value))
        )
        record = tree.where(value < best[1], found, record)  # type: ignore[misc]
    return carry.replace(state=state, steps=steps, record=record)


def _check(
    problem: Function, method: Method, limits: Limits, carry: Carry, progressed: jax.Array
) -> Carry:
    """Measure the method's point, keep the best so far, and decide whether to stop."""
    state, old, tol = carry.state, carry.record, limits.tol
    report = method.report(problem, state)
    x = state.x if report.x is None else report.x
    measured = carry.certifier.measure(problem, x, report)
    # A bound stays true, but a lane that can no longer renew it must be free to stop without it.
    lost = measured.lower_bound == -jnp.inf
    bound = jnp.where(lost, -jnp.inf, jnp.fmax(measured.lower_bound, old.at.lower_bound))
    now = measured._replace(lower_bound=bound, estimate=None)

    failure = _failure(problem, carry, x, now, report)
    done = stopping.meets(now, tol) if limits.testing else jnp.asarray(False)
    best = _best(method, carry, old.replace(x=x, at=now, dual=report.dual), done, failure, tol)
    watch, stalled = _stalled(method, limits, carry, now, progressed)
    if limits.testing:
        done |= ~lost & (failure == RUNNING) & stopping.meets(best.at, tol)
        done |= stalled & stopping.rests_at_minimum(best.at, tol, measured.estimate)
    verdict = RUNNING if report.status is None else report.status
    status = choose_status(
        (done & (verdict != Status.INVALID), stopping.success(tol)),
        (verdict > Status.CONVERGED, verdict),
        (failure != RUNNING, failure),
        (stalled, Status.STALLED),
        (carry.steps >= limits.max_steps, Status.MAX_STEPS),
    )
    if report.status is not None:  # the multipliers that prove infeasibility are the last ones
        best = best.replace(dual=tree.where(status == Status.INFEASIBLE, report.dual, best.dual))
    evaluations = jnp.asarray(getattr(state, "evaluations", carry.steps), jnp.int32)
    best = best.replace(steps=carry.steps, evaluations=evaluations, status=status)
    record = tree.where(carry.running, best, old)
    if hasattr(state, "reduction"):
        wanted = stopping.reduction(now, tol)
        state = state.replace(reduction=jnp.where(record.status == RUNNING, wanted, jnp.inf))
    history = _write_history(limits, carry, x, now, best.at)
    return Carry(state, carry.certifier, record, watch, history, carry.steps, carry.checks + 1)


def _failure(
    problem: Function, carry: Carry, x: Tree, now: Measurement, report: Report
) -> jax.Array:
    # With multipliers, the value may explode on the way to a proof that there is no solution.
    failure = carry.watch.failure(x, now, carry.checks, may_explode=report.violation is not None)
    if carry.certifier.overflow_only(problem):
        return failure
    rising = carry.watch.value > carry.watch.least_value + now.noise
    return choose_status((jnp.isnan(now.value) & ~rising, Status.NON_FINITE), otherwise=failure)


def _best(
    method: Method, carry: Carry, new: Record, done: jax.Array, failure: jax.Array, tol: Scalar
) -> Record:
    """The better of the new point and the recorded one, with the best bound."""
    old, sound = carry.record, failure == RUNNING
    best = tree.where(
        (carry.checks == 0) | done | (sound & _no_worse(new.at, old.at, tol)), new, old
    )
    bound = jnp.where(sound, new.at.lower_bound, old.at.lower_bound)
    # The multipliers of a method that does not descend are averages, which go on improving.
    dual = best.dual if method.descends else tree.where(sound, new.dual, best.dual)
    return best.replace(at=best.at._replace(lower_bound=bound), dual=dual)


def _stalled(
    method: Method, limits: Limits, carry: Carry, now: Measurement, progressed: jax.Array
) -> tuple[Watch, jax.Array]:
    watch = carry.watch.update(carry.state.x, now, carry.checks, limits.block(method))
    patience = method.patience * method.check_every
    if limits.testing:
        idle = watch.idle >= patience + carry.steps // 8
        at_rest = method.at_rest(carry.state, carry.watch.frozen(carry.state.x))
        return watch, idle & (at_rest | stopping.only_rounding_is_left(now))
    # Only a line search that accepts nothing can keep `tol=0` from reaching `max_steps`.
    watch = watch.replace(idle=jnp.where(progressed, 0, watch.idle))
    return watch, watch.idle >= 20 * patience


def _no_worse(now: Measurement, before: Measurement, tol: Scalar) -> jax.Array:
    """Feasible beats infeasible, then the lower value; a tie within rounding goes to the newer."""
    feasible, was_feasible = stopping.is_feasible(now, tol), stopping.is_feasible(before, tol)
    return jnp.where(
        feasible & was_feasible,
        now.value <= before.value + now.noise,
        feasible | (now.relative_violation <= before.relative_violation),
    )


def _write_history(
    limits: Limits, carry: Carry, x: Tree, now: Measurement, best: Measurement
) -> History | None:
    if carry.history is None:
        return None
    step_size = getattr(carry.state, "step_size", None)
    entry = History(
        value=now.value,
        best=best.value,
        gap=_gap(now),
        step_size=tree.number(jnp.nan if step_size is None else step_size, now.value),
        metrics=None if limits.metrics is None else limits.metrics(x),
    )
    # Between two entries this writes the later one, which is written again on arrival. A finished
    # lane writes only behind its last entry, and `finish` fills that part in.
    index = -(-carry.steps // limits.stride)
    keep = ~carry.running & (index <= -(-carry.record.steps // limits.stride))

    def write(column: jax.Array, value: jax.Array) -> jax.Array:
        return column.at[jnp.where(keep, len(column), index)].set(value, mode="drop")

    return jax.tree.map(write, carry.history, entry)


def _gap(at: Measurement) -> jax.Array:
    return jnp.where(at.lower_bound > -jnp.inf, jnp.maximum(at.value - at.lower_bound, 0), jnp.inf)


def finish(problem: Function, method: Method, limits: Limits, carry: Carry) -> Solution:
    """The solution that the record stands for."""
    record, history = carry.record, carry.history
    if _keeps_best(method, carry.state):
        # The best point may lie between two checks, where only its value was taken.
        again = carry.certifier.measure(problem, record.x, Report())
        record = record.replace(at=again._replace(lower_bound=record.at.lower_bound))
    if history is not None:
        last = -(-record.steps // limits.stride)
        entries = jnp.arange(len(history.value), dtype=jnp.int32)
        history = jax.tree.map(lambda h: h[jnp.minimum(entries, last)], history)
        history = history.replace(stride=limits.stride)
    constant = carry.certifier.constant(problem)
    at, converged = record.at, record.status == Status.CONVERGED
    invalid = record.status == Status.INVALID
    at = at._replace(lower_bound=jnp.where(invalid, -jnp.inf, at.lower_bound))
    certified = converged & stopping.is_certified(at, limits.tol)
    # A point that is a little infeasible may have a value below the optimum.
    at = at._replace(lower_bound=jnp.fmin(at.lower_bound, at.value))
    if history is not None:
        history = history.replace(value=history.value + constant, best=history.best + constant)
    return Solution(
        x=record.x,
        value=jnp.where(invalid, jnp.nan, at.value + constant),
        # The sum may round upwards, by at most this much.
        lower_bound=at.lower_bound + constant - tree.eps(at.value) * abs(constant),
        gap=_gap(at),
        residual=at.residual,
        violation=at.violation,
        steps=record.steps,
        evaluations=record.evaluations,
        status=record.status,
        converged=converged,
        certified=certified,
        dual=record.dual,
        history=history,
    )
