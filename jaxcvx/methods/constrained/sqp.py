"""Sequential quadratic programming."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import check_terms, lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.methods.constrained import local_model, primal_dual
from jaxcvx.methods.constrained.interior import conic
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, read_duals

MEMORY = 4
"""A step must improve on the worst of this many points, which lets full steps round a bend."""
ELASTIC = 1e3
"""The first price, in the program's units, at which a subproblem may violate a tangent."""
MOST_INNER_STEPS = 60


class SQPState(PrimalDualState):
    penalty: jax.Array
    elastic: jax.Array
    damping: jax.Array
    """The least curvature of the model, in the program's units."""
    recent: jax.Array
    """The cost and the violation at the last few points."""
    step_size: jax.Array


class SQP(Method):
    """d minimises ∇f·d + ½dᵀHd under the linearised constraints, and then x ← x + α·d.

    H is the Hessian of the Lagrangian, made positive definite without changing it along the active
    constraints. The subproblem may violate a constraint at a high price, so it always has a
    solution. α is halved until the exact penalty f + c·‖violation‖₁ falls, with c above the
    multipliers. Near a regular solution α = 1 and convergence is quadratic. Nothing need be convex,
    and then the answer is a local one. Rows are scaled, but variables are not.

    `line_search=False` always takes α = 1: for equalities, that is Newton's method on the
    Lagrangian's gradient. `dual` starts the multipliers from an earlier `Solution.dual`.

    >>> on_circle = cx.Linear([3.0, 4.0]) + cx.Equality(lambda x: x @ x - 25)
    >>> sol = cx.solve(on_circle, cx.SQP(), x0=[1.0, -1.0])
    >>> sol.x.round(4).tolist(), sol.dual[0].round(4).tolist()
    ([-3.0, -4.0], [0.5])

    Bertsekas, Nonlinear Programming, §5.3.2 and §5.4.2.
    """

    check_every = 1
    default_max_steps = 200
    lockstep = True
    needs_convex = False

    def __init__(self, *, line_search: bool = True, dual: Any = None) -> None:
        self.line_search, self.dual = as_flag(line_search, "line_search"), read_duals(dual)

    def parts(self, problem: Function) -> Function:
        return check_terms(problem, self.name, proxes=False, curved=True)

    def init(self, problem: Function, x0: Tree) -> SQPState:
        _, v, _, program, units, _ = common = primal_dual.start(lower(problem, x0), x0, self.dual)
        first = _standing(local_model.program_at(problem, program, v), units, v)
        recent, one = jnp.tile(first, (MEMORY, 1)), tree.number(1, v)
        return SQPState(*common, 0 * one, ELASTIC * one, 0.1 * one, recent, 0 * one)

    def step(self, problem: Function, state: SQPState) -> SQPState:
        v, units, eps = state.v, state.units, tree.eps(state.v)
        program = local_model.program_at(problem, state.program, v)
        model = local_model.quadratic_model(program, v, _curvature(problem, program, state))
        target, y = _solve(_made_elastic(model, units, state.elastic * units.price), units, v)

        needed = jnp.minimum(1.5 * tree.max_abs(y / units.rows) / units.price, state.elastic)
        penalty = jnp.maximum(needed, jnp.sqrt(needed * state.penalty))
        weights = jnp.stack([jnp.ones_like(penalty), penalty * units.price])
        promised = weights @ (_standing(model, units, v) - _standing(model, units, target))

        def standing(alpha: jax.Array) -> jax.Array:
            trial = v + alpha * (target - v)
            return _standing(local_model.program_at(problem, program, trial), units, trial)

        alpha = tree.number(1, v)
        if self.line_search:
            worst = jnp.max(state.recent @ weights)
            worst += local_model.rounding(worst, weights[1] * tree.norm(v))
            alpha = local_model.backtrack(
                lambda a: weights @ standing(a) <= worst - local_model.ARMIJO * a * promised, alpha
            )
        v, y = tree.where(
            alpha > 0, tree.move((v, state.y), alpha, (target - v, y - state.y)), (v, state.y)
        )
        elastic = jnp.where(needed >= state.elastic, 10 * state.elastic, state.elastic)
        damping = state.damping * jnp.where(alpha == 1, 0.1, 1 / jnp.maximum(alpha, 0.01))
        return state.replace(
            x=program.restore(v),
            v=v,
            y=y,
            penalty=jnp.where(alpha > 0, penalty, state.penalty),
            elastic=jnp.minimum(elastic, eps**-0.75),
            damping=jnp.clip(damping, eps**0.75, eps**-0.5),
            recent=jnp.where(
                alpha > 0, jnp.vstack([state.recent[1:], standing(alpha)]), state.recent
            ),
            step_size=alpha,
        )

    def report(self, problem: Function, state: SQPState) -> Report:
        return local_model.report(problem, state, state.y, proxes=False)


def _standing(program: ConicProgram, units: Units, v: jax.Array) -> jax.Array:
    """The two parts of the exact penalty function: the cost, and the summed violation."""
    costs, excess = program.row_costs(program.A.matvec(v))
    costs += 0 if program.l1 is None else jnp.vdot(program.l1, abs(v))
    return jnp.stack([program.cost(v) + costs, jnp.vdot(units.rows, excess)])


def _curvature(problem: Function, program: ConicProgram, state: SQPState) -> jax.Array:
    units, v = state.units, state.v
    hessian = local_model.lagrangian_hessian(problem, program, v, state.y)
    if not problem.convex:
        # Curvature across the active constraints costs nothing at a solution, and hides the
        # negative curvature there.
        strength = abs(state.y) / units.rows
        active = strength > tree.eps(v) ** 0.4 * jnp.max(strength, initial=0)
        normals = jnp.where(active, units.rows, 0)[:, None] * program.A.dense(v.dtype)
        room = jnp.minimum(v - program.bounds[0], program.bounds[1] - v)
        pinned = (room <= tree.eps(v) ** 0.5 * units.length).astype(v.dtype)
        deficit = jnp.maximum(-jnp.linalg.eigvalsh(hessian)[0], 0)
        hessian += 10 * deficit * (normals.T @ normals + jnp.diag(pinned))
    return local_model.made_definite(hessian, state.damping * units.price / units.length)


def _made_elastic(program: ConicProgram, units: Units, price: jax.Array) -> ConicProgram:
    def soften(run: Any, e: jax.Array) -> Any:
        if not isinstance(run, Interval):
            return run
        below, above = (jnp.where(u == jnp.inf, price * e, u) for u in run.slopes)
        return Interval(run.lower, run.upper, below, above, equalities=run.equalities)

    return program.replace(runs=tuple(program.each_run(soften, units.rows)))


def _solve(model: ConicProgram, units: Units, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The subproblem's solution and multipliers, to rounding level."""
    way, first = conic.choose_way(model)[0], conic.start(model, units, v)

    def unfinished(carry: Any) -> jax.Array:
        state, count = carry
        mu = state.point.mu / state.point.tau**2
        return (mu > 1e-3 * tree.eps(v)) & (count < MOST_INNER_STEPS)

    def advance(carry: Any) -> Any:
        new = conic.step(carry[0], way, seek=False), carry[1] + 1
        return tree.where(unfinished(carry), new, carry)

    last, _ = lax.while_loop(lambda c: any_lane(unfinished(c)), advance, (first, jnp.int32(0)))
    return last.v, last.y
