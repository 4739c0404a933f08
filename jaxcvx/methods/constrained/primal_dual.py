"""What the methods that work on the standard form share: their state and their report."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.module import Module, complaint
from jaxcvx.core.solution import RUNNING, Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import Sides
from jaxcvx.duality.conic import errors
from jaxcvx.duality.conic.lowering import Lowering
from jaxcvx.duality.conic.program import Program
from jaxcvx.duality.conic.standard_form import leaves
from jaxcvx.duality.conic.units import Units
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.linear.krylov import largest_eigenvalue


class Verdict(Module):
    """What rays have proved so far.

    A ray of endless descent shows no more than that the dual is infeasible. The method then drops
    the objective and is `seeking` a feasible point, which settles whether the problem is unbounded.
    """

    infeasible: jax.Array
    seeking: jax.Array

    @staticmethod
    def none() -> Verdict:
        return Verdict(jnp.asarray(False), jnp.asarray(False))

    def after(self, program: Program, units: Units, v: jax.Array, y: jax.Array) -> Verdict:
        """With the directions v and y tried as rays."""
        return Verdict(
            self.infeasible | errors.proves_infeasible(program, units, y),
            self.seeking | errors.proves_descent(program, units, v),
        )


class PrimalDualState(Module):
    """`v` and `y` are the variables and the multipliers of `program`, and `x` is the user's part."""

    x: Tree
    v: jax.Array
    y: jax.Array
    program: Program
    units: Units
    verdict: Verdict


def read_duals(dual: Any) -> tuple[Tree, ...] | None:
    """The `dual=` argument of a method."""
    if dual is None:
        return None
    if not isinstance(dual, tuple | list):
        raise TypeError(complaint("dual must be a tuple with one entry for each constraint term."))
    return tuple(
        jax.tree.map(lambda u: arrays.as_array(u, "dual"), entry, is_leaf=arrays.is_array_like)
        for entry in dual
    )


def feasible_start(program: Program, x0: Tree) -> jax.Array:
    """The v of x0, moved into the domain of g."""
    v = program.embed(x0)
    return program.prox(v, jnp.full_like(v, jnp.finfo(v.dtype).tiny ** 0.5))


def first_multipliers(
    form: Lowering, program: Program, units: Units, v: jax.Array, dual: Any
) -> tuple[jax.Array, jax.Array]:
    """The y and w of the user's `dual`, with y moved to where a multiplier can lie."""
    if dual is None:
        return jnp.zeros_like(units.rows), jnp.zeros_like(v)
    y, w = form.multipliers(dual)
    weights = units.rows**2 * units.price / units.length
    return program.multiplier(program.A.matvec(v) + y / weights, weights), w


def smoothness(program: Program, d: jax.Array, v: jax.Array, quadratic: bool = True) -> jax.Array:
    """The curvature of f near v in the units d, plus that of the quadratic part if asked for."""
    total = tree.number(0, v)
    if quadratic and (program.P is not None or program.ridge is not None):
        total += largest_eigenvalue(lambda u: d * program.curve(d * u), v)
    if program.f is not None:
        _, bend = jax.linearize(lambda u: program.smooth(u)[1], v)
        total += jnp.nan_to_num(largest_eigenvalue(lambda u: d * bend(d * u), v), posinf=0)
    return total


def secant(program: Program, d: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """The curvature that f shows between two points in the units d, or 0 if rounding hides it."""
    move = tree.norm((after - before) / d)
    change = tree.norm(d * (program.smooth(after)[1] - program.smooth(before)[1]))
    return jnp.where(move > tree.eps(d) ** 0.5 * tree.norm(after / d), tree.ratio(change, move), 0)


def try_rays(verdict: Verdict, program: Program, units: Units, *directions: Any) -> Verdict:
    """Try each pair (v, y) in turn."""
    stacked = jax.tree.map(lambda *u: jnp.stack(u), *directions)
    return lax.scan(lambda old, ray: (old.after(program, units, *ray), None), verdict, stacked)[0]


def report(problem: Function, form: Lowering, state: PrimalDualState) -> Report:
    program, y, (infeasible, seeking) = state.program, state.y, jax.tree.leaves(state.verdict)
    if program.P is None and program.ridge is None and _only_constraints(program):
        # With nothing to minimise, 0 is an exact multiplier of any feasible point.
        y = jnp.where(jnp.any(program.q != 0), y, 0)
    true_value: Any = None
    if len(state.v) > program.layout.size:
        true_value = sum(term.cost(state.x) for term in as_sum(problem).terms)
    found = errors.measure(program, state.units, state.v, y, true_value)
    # Against the right-hand sides: far along a ray, any violation is small beside the point itself.
    excess = state.units.rows * program.row_costs(program.A.matvec(state.v))[1]
    worst = jnp.maximum(found.primal, tree.max_abs(excess) / state.units.longest)
    feasible = worst <= tree.eps(y) ** 0.5
    undecided = seeking | infeasible
    return Report(
        hint=form.slopes[0](y) if _one_loss_and_penalties(problem, form) else None,
        lower_bound=jnp.where(undecided, -jnp.inf, found.lower_bound),
        residual=jnp.where(undecided, jnp.inf, found.largest),
        violation=jnp.where(seeking, found.primal, found.violation),
        dual=form.duals(y, found.normal),
        status=choose_status(
            (infeasible, Status.INFEASIBLE),
            (seeking & feasible, Status.UNBOUNDED),
            otherwise=RUNNING,
        ),
    )


def _only_constraints(program: Program) -> bool:
    soft = any(getattr(run, "above", None) is not None for run in program.runs)
    return program.is_explicit and program.f is None and program.l1 is None and not soft


def _one_loss_and_penalties(problem: Function, form: Lowering) -> bool:
    """Whether the Fenchel gap pairs the slopes with one loss, and so can close."""
    rest = Sides.of(problem).f
    return len(form.slopes) == 1 and len(leaves(rest)) == 1 and not rest.smooth
