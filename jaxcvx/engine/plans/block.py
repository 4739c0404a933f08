"""A block of lanes on the device: where each stands, and the pass over the data that judges it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import loop, stopping, tree
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.loop import Limits, Record
from jaxcvx.core.method import Report
from jaxcvx.core.module import map_modules
from jaxcvx.core.programs import program
from jaxcvx.core.solution import RUNNING, Solution, Status
from jaxcvx.core.stopping import Measurement, choose_status
from jaxcvx.duality.certificate import Certifier, Sides
from jaxcvx.engine.call import Call
from jaxcvx.engine.plans import model
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.linear import Dense, Operator
from jaxcvx.linear.dense import FewLanes
from jaxcvx.linear.operator import along_rows

SECANTS = 4
LEAST_CURVATURE = 1e-4
"""Of the mean: what a row gets where the loss is flat, so that the model has a minimum."""
PATIENCE = 6
"""The rounds without progress after which a lane has stalled."""


class Point(NamedTuple):
    """Where a lane stands: the loss and its gradient there, and the lane's objective."""

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    value: jax.Array
    steps: jax.Array
    running: jax.Array


class Curvature(NamedTuple):
    """How a lane's Hessian differs from the shared one, for a loss that needs this."""

    diagonal: jax.Array
    moves: jax.Array
    changes: jax.Array
    caution: jax.Array
    """A factor on the model, above 1 after a step that went uphill."""


class Pilot(NamedTuple):
    """The block's mean of weight times ℓ″ for each row, and the diagonal that this gives."""

    rows: jax.Array
    diagonal: jax.Array


class Lane(NamedTuple):
    point: Point
    curvature: Curvature | None
    at: Measurement
    least_error: jax.Array
    idle: jax.Array
    rounds: jax.Array
    status: jax.Array


def _curvature(problem: Regression, x: Any, squares: Operator) -> tuple[jax.Array, jax.Array]:
    loss, low = problem.loss, squares.work_dtype
    bend = loss.row_curvature(loss.predict(x)).astype(low)
    typical = jnp.mean(bend)
    bend = jnp.maximum(bend, LEAST_CURVATURE * jnp.where(typical > 0, typical, 1))
    shares = loss.weigh(jnp.ones(loss.n_terms, loss.y.dtype)).astype(low)
    rows = bend * along_rows(shares, bend)
    diagonal = problem.pack(
        (squares.rmatvec(rows), jnp.sum(rows, axis=0)) if loss.intercept else squares.rmatvec(rows)
    )
    return rows.reshape(len(rows), -1).mean(axis=1), diagonal


def blank(x: Any, steps: Any, alive: Any, curved: bool) -> Lane:
    """Lanes at x of which nothing is known yet."""
    xp: Any = np  # made on the host, so that they cost no program
    inf, zero = xp.full(len(x), np.inf, x.dtype), xp.zeros(len(x), np.int32)
    curvature = None
    if curved:
        pairs = xp.zeros((len(x), SECANTS, *x.shape[1:]), x.dtype)
        curvature = Curvature(xp.zeros(x.shape, np.float32), pairs, pairs, xp.ones_like(inf))
    at = Measurement(inf, -inf, inf, inf, inf, xp.zeros_like(inf), xp.zeros_like(inf))
    status = xp.where(alive, RUNNING, Status.INVALID).astype(np.int32)
    point = Point(x, inf, xp.zeros(x.shape, x.dtype), inf, steps, alive)
    return Lane(point, curvature, at, inf, zero, zero, status)


@program()
def inherited(calls: Lanes, earlier: Lane, source: jax.Array, alive: jax.Array) -> Lane:
    """Lanes that start where those at `source` ended. They have the same losses."""

    def one(call: Call, old: Lane, alive: jax.Array) -> Lane:
        problem, inf, zero = Regression.of(call.problem), jnp.inf + old.at.noise, 0 * old.idle
        coefficients = old.point.x[: problem.features]
        value = old.point.loss + problem.penalty.cost(coefficients)
        at = Measurement(value, -inf, inf, *problem.penalty.violation(coefficients), *old.at[-2:])
        point = old.point._replace(value=value, steps=zero, running=alive)
        status = choose_status((alive, RUNNING), otherwise=Status.INVALID)
        return Lane(point, old.curvature, at, inf, zero, zero + 1, status)

    own = jax.tree.map(lambda u: u[source], earlier), alive
    return over_lanes(one, len(alive), calls, *map(Lanes.stacked, own)).full(len(alive))


def _learn(old: Lane, new: Point, diagonal: jax.Array, accepted: jax.Array) -> Curvature:
    """The curvature after a trial, whether or not the lane moves there."""
    before: Any = old.curvature
    move, change = new.x - old.point.x, new.gradient - old.point.gradient
    informative = (old.rounds > 0) & tree.all_finite(change)
    moves, changes = (
        jnp.concatenate([pairs[1:], jnp.where(informative, newest, 0)[None]])
        for pairs, newest in ((before.moves, move), (before.changes, change))
    )
    caution = jnp.where(accepted, jnp.maximum(before.caution / 4, 1), 4 * before.caution)
    return Curvature(jnp.where(accepted, diagonal, before.diagonal), moves, changes, caution)


def _judge(
    call: Call, judge: Certifier, limits: Limits, old: Lane, trial: Any, squares: Operator | None
) -> tuple[Lane, Solution, Any]:
    """`judge` is that of the loss without its factor."""
    problem, tol = Regression.of(call.problem), limits.tol
    x, (f, g, _) = problem.unpack(trial.x), Sides.of(call.problem)
    with jax.default_matmul_precision("highest"):
        found = f.evaluate(x, g.unpenalised(x) if g.supports("conjugate") else None)
        bend = None if squares is None else _curvature(problem, x, squares)
    at = judge.scaled(problem.factor).measure(call.problem, x, Report(evaluation=found))
    loss, gradient = found.value, found.gradient
    steps = old.point.steps + trial.steps
    point = Point(trial.x, loss, problem.pack(gradient), at.value, steps, old.point.running)
    finite = jnp.isfinite(at.value) & tree.all_finite(point.gradient)
    downhill = (at.value <= old.at.value + 4 * at.noise) | ~stopping.is_feasible(old.at, tol)
    accepted = (old.rounds == 0) | (finite & downhill)
    curvature = None if bend is None else _learn(old, point, bend[1], accepted)

    lost = accepted & (at.lower_bound == -jnp.inf)
    bound = jnp.where(lost, -jnp.inf, jnp.fmax(at.lower_bound, old.at.lower_bound))
    point, at = tree.where(accepted, (point, at), (old.point, old.at))
    at = at._replace(lower_bound=bound)
    error = jnp.where(bound > -jnp.inf, at.value - bound, at.residual)
    closer, lower = error < 0.9 * old.least_error, at.value < old.at.value - 4 * at.noise
    settled = stopping.at_rounding_level(at) | accepted
    idle = jnp.where(
        closer | lower, 0, old.idle + (settled | (old.rounds % 4 == 0)).astype(jnp.int32)
    )
    stalled = idle >= PATIENCE
    done = stopping.meets(at, tol) | (stalled & stopping.at_rounding_level(at))
    status = choose_status(
        ((old.rounds == 0) & ~finite, Status.NON_FINITE),
        (done, stopping.success(tol)),
        (stalled, Status.STALLED),
        (steps + model.CHECK_EVERY > limits.max_steps, Status.MAX_STEPS),
    )
    point = point._replace(steps=steps, running=status == RUNNING)
    least = jnp.where(closer, error, old.least_error)
    new = Lane(point, None, at, least, idle, old.rounds + 1, status)
    lane = tree.where(old.point.running, new, old._replace(curvature=None))
    record = Record(
        problem.unpack(lane.point.x), lane.at, None, lane.point.steps, lane.rounds, lane.status
    )
    solution = loop.solution_of(record, judge.constant(call.problem))
    return lane._replace(curvature=curvature), solution, (bend, accepted & old.point.running)


def _assess(
    calls: Lanes,
    judges: Lanes,
    limits: Limits,
    lanes: Lane,
    trials: model.Outcome,
    squares: Operator | None,
    pilot: Pilot | None,
) -> tuple[Lane, Solution, Pilot | None]:
    """Certify each trial for the whole problem, and move there unless it is worse."""

    def one(call: Call, judge: Certifier, lane: Lane, trial: Any) -> Any:
        matrices = call, squares
        if count > 1:
            matrices = map_modules(lambda X: FewLanes(X.matrix, X.dtype), matrices, Dense)
        return _judge(matrices[0], judge, limits, lane, trial, matrices[1])

    count, own = len(lanes.status), map(Lanes.stacked, (lanes, trials))
    lanes, solutions, (bends, moved) = over_lanes(one, count, calls, judges, *own).full(count)
    if pilot is not None:
        chosen = moved & (lanes.point.running | ~jnp.any(lanes.point.running))
        shares = chosen.astype(pilot.rows.dtype) / jnp.sum(chosen, dtype=pilot.rows.dtype)
        rows, diagonal = (
            jnp.tensordot(shares, jnp.where(along_rows(chosen, u), u, 0), 1, precision="highest")
            for u in bends
        )
        mean = Pilot(rows, diagonal.reshape(len(diagonal), -1).mean(axis=1))
        pilot = tree.where(jnp.any(chosen), mean, pilot)
    return lanes, solutions, pilot


assess = program(quick=False)(_assess)
assess_least_squares = program()(_assess)
"""For a dense quadratic loss, whose pass is little more than its two products."""
