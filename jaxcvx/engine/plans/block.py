"""A block of lanes on the device: judging its points, ranking the features, and one Newton step.

Each function here is one compiled program for all lanes of the block. Only `propose` depends on the
size of the working set.
"""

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
from jaxcvx.engine.plans.hessian import Hessian, Stored
from jaxcvx.engine.plans.moments import Columns
from jaxcvx.engine.plans.regression import Regression, pooled
from jaxcvx.linear import Dense, Operator
from jaxcvx.linear.dense import FewLanes
from jaxcvx.linear.operator import along_rows

SECANTS = 4
LEAST_CURVATURE = 1e-4
"""Of the mean: what a row gets where the loss is flat, so that the model has a minimum."""
NEAR = 4
"""Features are ranked by how far they would move if the gradient were this many times larger."""
LONGEST_ROUND = 1500
"""Steps. Float32 may never reach a round's goal, and only the next certificate can tell."""
LONGEST_GUESS = 200
"""The same on a model that is only near the loss."""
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


class Survey(NamedTuple):
    """For each feature, over the running lanes."""

    used: jax.Array
    wanted: jax.Array
    priority: jax.Array


@program()
def survey(calls: Lanes, points: Point, columns: Columns) -> Survey:
    def one(call: Call, point: Point) -> Survey:
        problem = Regression.of(call.problem)
        x, gradient = point.x[: problem.features], point.gradient[: problem.features]
        sizes = jnp.broadcast_to(along_rows(columns.sizes, x), x.shape)
        metric = pooled(problem.penalty, sizes**2)
        # A short step, so that no bound cuts off the move.
        step = 1 / (problem.factor * metric)

        def pull(boost: float) -> jax.Array:
            moved = problem.penalty.prox(x - boost * step * gradient, step) - x
            return pooled(problem.penalty, metric * moved**2).reshape(len(x), -1).sum(axis=1)

        used = (x != 0).reshape(len(x), -1).any(axis=1)
        return Survey(
            used & point.running,
            (pull(1) > 0) & point.running,
            jnp.where(point.running, pull(NEAR), 0),
        )

    count = len(points.running)
    lanes = over_lanes(one, count, calls, Lanes.stacked(points)).full(count)
    return jax.tree.map(lambda u: u.max(axis=0), lanes)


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


def blank(x: np.ndarray, steps: np.ndarray, alive: np.ndarray, curved: bool) -> Lane:
    """Lanes at x of which nothing is known yet."""
    inf, zero = np.full(len(x), np.inf, x.dtype), np.zeros(len(x), np.int32)
    curvature = None
    if curved:
        pairs = np.zeros((len(x), SECANTS, *x.shape[1:]), x.dtype)
        curvature = Curvature(np.zeros(x.shape, np.float32), pairs, pairs, np.ones_like(inf))
    at = Measurement(inf, -inf, inf, inf, inf, np.zeros_like(inf), np.zeros_like(inf))
    status = np.where(alive, RUNNING, Status.INVALID).astype(np.int32)
    point = Point(x, inf, np.zeros(x.shape, x.dtype), inf, steps, alive)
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


@program(quick=False)
def assess(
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
            jnp.tensordot(shares, jnp.where(along_rows(chosen, u), u, 0), 1) for u in bends
        )
        mean = Pilot(rows, diagonal.reshape(len(diagonal), -1).mean(axis=1))
        pilot = tree.where(jnp.any(chosen), mean, pilot)
    return lanes, solutions, pilot


def _model(
    problem: Regression,
    point: Point,
    curvature: Curvature | None,
    hessian: Hessian,
    reference: Any,
    index: jax.Array | None,
    size: Any,
    direct: bool,
) -> model.Model | model.Restriction:
    def chosen(u: jax.Array) -> jax.Array:
        return u if index is None else u[index]

    def pull(gradient: jax.Array) -> jax.Array:
        """Without the padding, which then stays at zero."""
        centred = hessian.centre_gradient(chosen(gradient))
        if index is None:
            return centred
        real = (jnp.arange(len(index)) < size) | (index == problem.features)
        return jnp.where(along_rows(real, centred), centred, 0)

    x, weight = chosen(point.x), problem.factor
    if curvature is not None:
        own = chosen(curvature.diagonal)
        ratio = jnp.where(own > 0, tree.ratio(own, along_rows(chosen(reference), own), 1), 1)
        weight *= ratio.astype(x.dtype)
    scales = jnp.broadcast_to(along_rows(hessian.scales, x) * jnp.sqrt(weight), x.shape)
    plain = model.Model(x, point.loss, pull(point.gradient), hessian, scales)
    if direct:
        rows: Any = hessian
        lift = rows.forth(rows.centre(x)).astype(x.dtype)
        return model.Restriction(*plain[:5], problem.loss, problem.factor, lift)
    if curvature is None:
        return plain
    moves = jax.vmap(lambda s: hessian.centre(chosen(s)))(curvature.moves)
    changes = jax.vmap(pull)(curvature.changes)
    return plain.with_secants(moves, changes).stiffened(curvature.caution)


def _shared_factor(hessian: Stored, shares: jax.Array, running: jax.Array) -> jax.Array:
    """The Cholesky factor of C mixed with the ridge of a middle lane."""
    shares = jnp.clip(shares.reshape(*shares.shape[:2], -1).mean(axis=2), 1e-30, 1 - 1e-7)
    odds = jnp.where(running[:, None], jnp.log(shares) - jnp.log1p(-shares), 0)
    middle = jax.nn.sigmoid(odds.sum(axis=0) / running.sum().astype(odds.dtype))
    (matrix,), roots = hessian.matrices, jnp.sqrt(1 - middle)
    low, spare = matrix.dtype, len(roots) - len(matrix)
    matrix = jax.scipy.linalg.block_diag(matrix, jnp.eye(spare, dtype=low))
    mixed = matrix * jnp.outer(roots, roots).astype(low)
    # The floor covers the rounding of C, so that a singular one has a factor too.
    floor = 8 * len(mixed) ** 0.5 * tree.eps(mixed)
    factor = jnp.linalg.cholesky(mixed + jnp.diag((middle + floor).astype(low)))
    return jnp.where(tree.all_finite(factor), factor, jnp.eye(len(mixed), dtype=low))


@program(static_argnames="direct")
def propose(
    calls: Lanes,
    limits: Limits,
    points: Point,
    curvatures: Curvature | None,
    hessian: Hessian,
    reference: jax.Array | None,
    index: jax.Array | None,
    size: Any,
    reduction: Any,
    accuracy: Any,
    direct: bool,
) -> model.Outcome:
    """Minimise each lane's model over the rows at `index`, outside which its point is zero.

    If `direct`, the model is the loss itself.
    """
    count, own = len(points.running), [Lanes.stacked(points), Lanes.stacked(curvatures)]

    def prepare(call: Call, point: Point, curvature: Curvature | None) -> Any:
        problem = Regression.of(call.problem)
        lane_model = _model(problem, point, curvature, hessian, reference, index, size, direct)
        return lane_model, problem.penalty_on(index)

    def ridge_share(pair: Any) -> jax.Array:
        ridge = pair[1].subgradient(jnp.ones_like(pair[0].x))
        return ridge / (ridge + pair[0].scales ** 2)

    models, factor = over_lanes(prepare, count, calls, *own), None
    if (smooth := models.tree[1].quadratic and not direct) and isinstance(hessian, Stored):
        shares = over_lanes(ridge_share, count, models).full(count)
        factor = _shared_factor(hessian, shares, points.running)

    def one(pair: Any, point: Point) -> model.Outcome:
        longest = LONGEST_ROUND if curvatures is None else LONGEST_GUESS
        left = jnp.minimum(jnp.asarray(limits.max_steps, jnp.int32) - point.steps, longest)
        gap = tree.number(accuracy, point.x) * abs(point.value)
        goal = model.Goal(gap, tree.number(reduction, point.x), jnp.where(point.running, left, 0))
        found = (
            model.preconditioned(*pair, goal, factor) if smooth else model.accelerated(*pair, goal)
        )
        x = found.x
        if hessian.means is not None:
            x = x.at[-1].set(pair[0].x[-1] + hessian.uncentre(x - pair[0].x)[-1])
        return found._replace(x=x if index is None else jnp.zeros_like(point.x).at[index].set(x))

    return over_lanes(one, count, models, own[0]).full(count)


@program()
def foresee(
    calls: Lanes, origin: Any, hessian: Stored, x: jax.Array, steps: Any, alive: Any
) -> Point:
    """Points of a quadratic loss from its Hessian over all features, with no pass over the data.

    `origin` is the loss and its gradient at zero.
    """

    def one(call: Call, origin: Any, x: jax.Array, steps: Any, alive: Any) -> Point:
        problem, scales = Regression.of(call.problem), along_rows(hessian.scales, x)
        image = hessian.uncentre_gradient(scales * hessian.correlate(scales * hessian.centre(x)))
        loss = problem.factor * (origin[0] + tree.dot(x, origin[1] + image / 2))
        value = loss + problem.penalty.cost(x[: problem.features])
        return Point(x, loss, problem.factor * (origin[1] + image), value, steps, alive)

    points = over_lanes(one, len(x), calls, origin, *map(Lanes.stacked, (x, steps, alive)))
    return points.full(len(x))
