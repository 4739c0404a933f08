"""The check between two blocks of steps, and the solution that the last check leaves."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import stopping, tree
from jaxcvx.core.backend import computed_once
from jaxcvx.core.carry import Carry, LoopLimits, Record
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.solution import RUNNING, History, Solution, Status
from jaxcvx.core.stopping import Measurement, Watch, choose_status
from jaxcvx.core.tree import Scalar, Tree


def keeps_best(method: Method, state: Any) -> bool:
    """Whether the loop compares the values of all steps, and not only of those that it tests."""
    return not method.descends and getattr(state, "value", None) is not None


def _measures_again(method: Method, limits: LoopLimits, state: Any) -> bool:
    """Whether the answer is measured at the end: it may lie between two checks, or lack a residual."""
    return keeps_best(method, state) or (
        not limits.testing and type(method).report is Method.report
    )


def measure(
    problem: Function, method: Method, limits: LoopLimits, carry: Carry
) -> tuple[Report, Measurement]:
    """How good the method's point is, and those items of its report that `check` reads."""
    report = method.report(problem, carry.state)
    x = carry.state.x if report.x is None else report.x
    found = carry.certifier.measure(problem, x, report, limits.tested_tol)
    if not limits.testing and _measures_again(method, limits, carry.state):
        unused = carry.record.at  # so that the compiler drops what only a stopping test reads
        found = found._replace(residual=unused.residual, scale=unused.scale, estimate=None)
    return report._replace(minorant=None, evaluation=None), found


def check(
    problem: Function,
    method: Method,
    limits: LoopLimits,
    carry: Carry,
    measured: tuple[Report, Measurement],
    progressed: jax.Array,
) -> Carry:
    """Keep the best point so far, and decide whether to stop."""
    (report, found), state, old, tol = measured, carry.state, carry.record, limits.tol
    x = state.x if report.x is None else report.x
    # A bound stays true, but a lane that can no longer renew it must be free to stop without it.
    lost = computed_once(found.lower_bound == -jnp.inf)
    bound = jnp.where(lost, -jnp.inf, jnp.fmax(found.lower_bound, old.at.lower_bound))
    now = found._replace(lower_bound=bound, estimate=None, gain=None)

    failure = _failure(problem, carry, x, now, report)
    sound = computed_once(failure == RUNNING)
    done = computed_once(stopping.meets(now, tol)) if limits.testing else jnp.asarray(False)
    best = _best(method, carry, old.replace(x=x, at=now, dual=report.dual), done, sound, tol)
    watch, stalled = _stalled(method, limits, carry, now, progressed)
    if limits.testing:
        done |= ~lost & sound & stopping.meets(best.at, tol)
        done |= stalled & stopping.rests_at_minimum(best.at, tol, found)
        done = computed_once(done)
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
    method: Method, carry: Carry, new: Record, done: jax.Array, sound: jax.Array, tol: Scalar
) -> Record:
    """The better of the new point and the recorded one, with the best bound."""
    old = carry.record
    better = (carry.checks == 0) | done | (sound & _no_worse(new.at, old.at, tol))
    best = tree.where(computed_once(better), new, old)
    bound = jnp.where(sound, new.at.lower_bound, old.at.lower_bound)
    # The multipliers of a method that does not descend are averages, which go on improving.
    dual = best.dual if method.descends else tree.where(sound, new.dual, best.dual)
    return best.replace(at=best.at._replace(lower_bound=bound), dual=dual)


def _stalled(
    method: Method, limits: LoopLimits, carry: Carry, now: Measurement, progressed: jax.Array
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
    limits: LoopLimits, carry: Carry, x: Tree, now: Measurement, best: Measurement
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


def finish(problem: Function, method: Method, limits: LoopLimits, carry: Carry) -> Solution:
    """The solution that the record stands for."""
    record, history = carry.record, carry.history
    if _measures_again(method, limits, carry.state):
        again = carry.certifier.measure(problem, record.x, Report(), limits.tested_tol)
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
