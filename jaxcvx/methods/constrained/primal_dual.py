"""What the methods that work on the standard form share: their state and their report."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.backend import computed_once
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.module import Module, complaint
from jaxcvx.core.solution import RUNNING, Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import Sides
from jaxcvx.duality.conic import errors
from jaxcvx.duality.conic.lowering import Lowering
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.standard_form import leaves
from jaxcvx.duality.conic.units import Units
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.linear.krylov import largest_eigenvalue

SMALL_LP = 2**12
"""A linear program with at most so many entries needs a point that is feasible to rounding. That
exposes rows which barely contradict each other."""


class Rays(Module):
    """What rays have proved so far.

    A ray of endless descent shows no more than that the dual is infeasible. The method then drops
    the objective and is `seeking` a feasible point, which settles whether the problem is unbounded.
    """

    infeasible: jax.Array
    seeking: jax.Array
    tries: jax.Array
    farkas: jax.Array
    """The multipliers that prove `infeasible`."""

    @staticmethod
    def none(y: jax.Array) -> Rays:
        return Rays(jnp.asarray(False), jnp.asarray(False), jnp.int32(0), jnp.zeros_like(y))

    def after(self, program: ConicProgram, units: Units, v: jax.Array, y: jax.Array) -> Rays:
        """What is proved once v has been tried as a ray of descent, and y as a Farkas ray."""
        # No one level tells a ray's small entries from noise, so three take turns.
        faint = tree.eps(v) ** (0.75 - (self.tries % 3).astype(v.dtype) / 4)
        infeasible, farkas = errors.proves_infeasible(program, units, y, faint)
        return Rays(
            self.infeasible | infeasible,
            self.seeking | errors.proves_descent(program, units, v, faint),
            self.tries + 1,
            jnp.where(self.infeasible, self.farkas, farkas),
        )


class PrimalDualState(Module):
    """`v` and `y` are the variables and the multipliers of `program`, and `x` is the user's part."""

    x: Tree
    v: jax.Array
    y: jax.Array
    program: ConicProgram
    units: Units
    rays: Rays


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


def start(
    form: Lowering, x0: Tree, dual: Any, *, slack: float | None = None, sums: bool = False
) -> tuple[Tree, jax.Array, jax.Array, ConicProgram, Units, Rays]:
    """The fields of the first `PrimalDualState`. `slack` and `sums` are passed to `Units.of`.

    x0 is moved into the domain of g, and the user's `dual` to where a multiplier can lie.
    """
    program = form.program()
    v = program.embed(x0)
    v = program.prox(v, jnp.full_like(v, jnp.finfo(v.dtype).tiny ** 0.5))
    units = Units.of(program, v, slack=slack, sums=sums)
    y = jnp.zeros_like(units.rows)
    if dual is not None:
        weights = units.rows**2 * units.price / units.length
        y = program.multiplier(program.A.matvec(v) + form.multipliers(dual)[0] / weights, weights)
    return program.restore(v), v, y, program, units, Rays.none(y)


def smoothness(
    program: ConicProgram, d: jax.Array, v: jax.Array, quadratic: bool = True
) -> jax.Array:
    """The curvature of f near v in the units d, plus that of the quadratic part if asked for."""
    total = tree.number(0, v)
    if quadratic and program.is_quadratic:
        total += largest_eigenvalue(lambda u: d * program.curve(d * u), v)
    if program.f is not None:
        _, bend = jax.linearize(lambda u: program.smooth(u)[1], v)
        total += jnp.nan_to_num(largest_eigenvalue(lambda u: d * bend(d * u), v), posinf=0)
    return total


def secant(program: ConicProgram, d: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """The curvature that f shows between two points in the units d, or 0 if rounding hides it."""
    move = tree.norm((after - before) / d)
    change = tree.norm(d * (program.smooth(after)[1] - program.smooth(before)[1]))
    return jnp.where(move > tree.eps(d) ** 0.5 * tree.norm(after / d), tree.ratio(change, move), 0)


def report(
    problem: Function, form: Lowering, state: PrimalDualState, level: Any = jnp.inf
) -> Report:
    """Measure the state. No point whose relative violation is above `level` counts as feasible."""
    program, y = state.program, state.y
    infeasible, seeking, ray = state.rays.infeasible, state.rays.seeking, state.rays.farkas
    if not program.is_quadratic and _only_constraints(program):
        # With nothing to minimise, 0 is an exact multiplier of any feasible point.
        y = jnp.where(jnp.any(program.q != 0), y, 0)
    true_value: Any = None
    if len(state.v) > program.layout.size or program.means is not None:
        true_value = sum(term.cost(state.x) for term in as_sum(problem).terms)
    found = errors.measure(program, state.units, state.v, y, true_value)
    # Far along a ray any violation is small beside the point, so the right-hand sides judge it too.
    excess = state.units.rows * program.row_costs(program.A.matvec(state.v))[1]
    loose = tree.eps(y) ** 0.5
    feasible = tree.max_abs(excess) <= loose * state.units.longest
    feasible &= found.primal < jnp.minimum(
        level, errors.strict_level(y) if program.is_polyhedral else loose
    )
    feasible = computed_once(feasible)
    undecided, violation = seeking | infeasible, jnp.where(seeking, found.primal, found.violation)
    return Report(
        hint=form.slopes[0](y) if _one_loss_and_penalties(problem, form) else None,
        lower_bound=jnp.where(undecided, -jnp.inf, found.lower_bound),
        residual=jnp.where(undecided, jnp.inf, found.largest),
        violation=errors.strict(violation, found.primal, level),
        dual=form.duals(*tree.where(infeasible, (ray, -program.A.rmatvec(ray)), (y, found.normal))),
        status=choose_status(
            (infeasible, Status.INFEASIBLE),
            (seeking & feasible, Status.UNBOUNDED),
            otherwise=RUNNING,
        ),
    )


def violation_level(program: ConicProgram) -> float:
    """The relative violation that a method must reach whatever `tol` is; see `SMALL_LP`."""
    linear = program.is_polyhedral and program.f is None and not program.is_quadratic
    return errors.strict_level(program.q) if linear and program.A.entries <= SMALL_LP else jnp.inf


def _only_constraints(program: ConicProgram) -> bool:
    soft = any(getattr(run, "above", None) is not None for run in program.runs)
    return program.is_explicit and program.f is None and program.l1 is None and not soft


def _one_loss_and_penalties(problem: Function, form: Lowering) -> bool:
    """Whether the Fenchel gap pairs the slopes with one loss, and so can close."""
    rest = Sides.of(problem).f
    return len(form.slopes) == 1 and len(leaves(rest)) == 1 and not rest.smooth
