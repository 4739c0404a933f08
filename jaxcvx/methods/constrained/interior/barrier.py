"""The log barrier, for a smooth cost and smooth convex constraints.

Each step is a primal-dual Newton step for  cost − μ·Σ log s  with  h(x) + s = 0, so the start need
not be feasible. It is halved until that objective plus a multiple of ‖h(x) + s‖ falls. μ shrinks
once the Newton decrement shows that the point is near the central path.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.errors import beyond_rounding
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import is_curved, lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.methods.constrained import local_model
from jaxcvx.methods.constrained.interior import conic
from jaxcvx.methods.constrained.interior.embedding import Embedding, Point
from jaxcvx.methods.constrained.interior.predictor_corrector import MARGIN, Aim, NewtonSystem

SHRINK = 0.1
INSIDE = 0.1
"""How far inside the bounds of the variables the start is moved, in the program's units."""


def init(problem: Function, x0: Tree) -> conic.ConicState:
    program = lower(problem, x0).program()
    v, (low, high) = program.embed(x0), program.bounds
    # The cost may be undefined outside the bounds and on them, so every point lies strictly inside.
    margin = INSIDE * jnp.minimum(Units.of(program, v, slack=None).length, high - low)
    v = jnp.clip(v, low + margin, high - margin)
    program = local_model.program_at(problem, program, v)
    units = Units.of(program, v, slack=None)
    state = conic.start(program, units, v)
    point = state.point
    if program.lower is not None:
        room = jnp.stack([high - v, v - low]) / units.length
        paired = state.embedding.paired
        s = jnp.where(paired, point.s.at[:2, : len(v)].set(room), 0)
        point = point._replace(s=s, z=tree.ratio(1, s))
    return conic.moved(state, point)


def step(problem: Function, state: conic.ConicState, way: str) -> conic.ConicState:
    units, at, mu = state.units, state.point, state.point.mu
    v = units.length * at.x
    program = local_model.program_at(problem, state.program, v)
    hessian = local_model.lagrangian_hessian(problem, program, v, state.y)
    if not problem.convex:
        hessian = local_model.made_definite(hessian, 0)
    form = Embedding.of(local_model.quadratic_model(program, v, hessian), units)
    newton = NewtonSystem(form, at, way, state.boost, True)
    inverses = newton.each_cone(
        "divide", newton.points, newton.each_cone("identity", newton.points)
    )
    sides = jnp.where(form.paired, tree.ratio(mu, at.z) - at.s, 0)
    cones = tree.sub(tree.scale(mu, inverses), newton.points)
    direction = newton.direction(Aim(newton.residuals, sides, cones))
    # The rounding of a far bound's slack would outweigh every true residual.
    d, misses = (
        direction.point,
        jax.tree.map(
            beyond_rounding,
            (newton.residuals.sides[:2], newton.residuals.cones),
            (at.s[:2], jax.tree.map(abs, at.cone_s)),
        ),
    )

    def barrier(point: Point) -> jax.Array:
        logs = jnp.sum(jnp.log(jnp.where(form.paired, point.s, 1)))
        logs += sum(map(jnp.sum, newton.each_cone("log_det", point.cone_s)))
        return jnp.vdot(form.b[2:], point.s[2:]) - mu * logs

    def trial(alpha: jax.Array) -> tuple[Point, jax.Array]:
        point, left = tree.move(at, alpha, d), tree.scale(1 - alpha, misses)
        if is_curved(problem):
            point, bend = _bent(problem, program, units, form, point)
            left = left[0] + bend, left[1]
        return point, cost(point) + barrier(point) + weight * tree.norm(left)

    def cost(point: Point) -> jax.Array:
        return program.cost(units.length * point.x) / (units.length * units.price)

    slope = jnp.vdot(form.q + newton.residuals.curve, d.x) + jax.jvp(barrier, (at,), (d,))[1]
    new, miss = tree.add(at, d), tree.norm(misses)
    weight = jnp.maximum(tree.norm((new.z[:2], new.cone_z)), tree.ratio(2 * slope, miss))
    decrement, merit = weight * miss - slope, cost(at) + barrier(at) + weight * miss
    noise = local_model.rounding(cost(at), barrier(at), weight * tree.norm(at.x))
    alpha = local_model.backtrack(
        lambda alpha: trial(alpha)[1] <= merit - local_model.ARMIJO * alpha * decrement + noise,
        (1 - MARGIN) / jnp.maximum(newton.speed(direction), 1 - MARGIN),
    )
    point = tree.where(alpha > 0, trial(alpha)[0], at)
    centred = (decrement <= mu * form.degree + noise) & (mu > tree.eps(mu) ** 1.5)
    point = point._replace(mu=jnp.where(centred, SHRINK * mu, mu))
    boost = conic.more_regular(state.boost, alpha > 0)
    return conic.moved(state, point).replace(boost=boost, step_size=alpha)


def _bent(
    problem: Function, program: ConicProgram, units: Units, form: Embedding, point: Point
) -> tuple[Point, jax.Array]:
    """Take the constraints' departure from their tangents out of the slacks that have room for it.

    Without that, the merit function would refuse full steps along a curved boundary.
    """

    def residuals(local: ConicProgram) -> jax.Array:
        def of_run(run: Interval, z: jax.Array, e: jax.Array) -> jax.Array:
            if not isinstance(run, Interval):
                return z[:0]
            return e * (z - jnp.where(jnp.isfinite(run.upper), run.upper, 0)) / units.length

        return local.over_rows(of_run, local.A.matvec(v), units.rows)

    v = units.length * point.x
    bend = residuals(local_model.program_at(problem, program, v)) - residuals(program)
    bend = jnp.pad(bend, (len(form.fixed) - len(bend), 0))
    taken = jnp.where(form.paired[0] & (bend < point.s[0] / 2), bend, 0)
    return point._replace(s=point.s.at[0].add(-taken)), jnp.stack([bend - taken, 0 * bend])
