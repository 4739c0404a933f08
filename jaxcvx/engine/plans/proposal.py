"""The next points of a block of lanes: each minimises its model on the working set."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.loop import Limits
from jaxcvx.core.programs import program
from jaxcvx.engine.call import Call
from jaxcvx.engine.plans import model
from jaxcvx.engine.plans.block import Curvature, Point
from jaxcvx.engine.plans.hessian import Hessian, Stored
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.linear.operator import along_rows

LONGEST_ROUND = 1500
"""Steps. Float32 may never reach a round's goal, and only the next certificate can tell."""
LONGEST_GUESS = 200
"""The same on a model that is only near the loss."""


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
    plain = model.Model(x, point.loss, pull(point.gradient), hessian, scales, None, None)
    if direct:
        rows: Any = hessian
        lift = rows.forth(rows.centre(x)).astype(x.dtype)
        return model.Restriction(
            x, point.loss, plain.gradient, rows, scales, problem.loss, problem.factor, lift
        )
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
        ridge = model.ridge_of(pair[1], pair[0].x)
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
        lane_model, g = pair
        found = (
            model.preconditioned(lane_model, g, goal, factor)
            if smooth
            else model.accelerated(lane_model, g, goal)
        )
        x = found.x
        if hessian.means is not None:
            x = x.at[-1].set(lane_model.x[-1] + hessian.uncentre(x - lane_model.x)[-1])
        return found._replace(x=x if index is None else jnp.zeros_like(point.x).at[index].set(x))

    return over_lanes(one, count, models, own[0]).full(count)
