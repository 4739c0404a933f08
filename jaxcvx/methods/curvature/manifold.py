"""Manifold suboptimisation: Newton's method on one face of a polyhedron at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.solution import Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic import errors
from jaxcvx.duality.conic.blocks import Blocks
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.functions.rules.sum import Zero, as_sum, sum_of
from jaxcvx.linear import Dense
from jaxcvx.methods.curvature.descent import Arrival, DescentMethod, DescentState, unit_scale
from jaxcvx.methods.curvature.hessian import as_matrix, definite, hessian_times
from jaxcvx.methods.curvature.linear_rows import LinearRows, is_linear
from jaxcvx.steps.searches.armijo import Armijo


class Face(NamedTuple):
    """The `working` rows hold as equations, and `blocking` marks the row that ends the direction.

    `reference` is the least slope of the cost that counts, and `extent` is the size of the iterates.
    """

    working: jax.Array
    blocking: jax.Array
    promise: jax.Array
    rows: Any = None
    reference: Any = None
    extent: Any = None
    empty: Any = None


class ManifoldSuboptimization(DescentMethod):
    """Newton's method within the face on which a working set of linear constraints holds with equality.

    A step ends at the first other constraint in its way, which joins the set. Once little is left to
    gain on the face, the constraint with the most negative multiplier leaves. On a convex quadratic
    this is the primal active-set method, which ends after finitely many steps. A start that is not
    feasible is first moved into the polyhedron, or proves it empty.

    The constraints are any of `Polyhedron`, `Affine`, `Halfspace`, `Hyperplane`, `Box` and `Box @ A`.
    All is dense, and one constraint changes a step, so it suits up to a few hundred of them. `dual` has
    one multiplier for each row, in the order of the terms; a `Box` has its lower bounds first. On a
    nonconvex function, `converged` means a stationary point.

    >>> problem = cx.Quadratic([[2, 1], [1, 2]], [-9, -9]) + cx.Polyhedron([[1, 1], [-1, 0]], [2, 0])
    >>> sol = cx.solve(problem, cx.ManifoldSuboptimization())
    >>> sol.x.round(6).tolist(), sol.dual.round(6).tolist()
    ([1.0, 1.0], [6.0, 0.0])

    Bertsekas, Nonlinear Programming, §3.5.
    """

    check_every = 1
    memoryless = True

    def __init__(self, step_size: Any = None) -> None:
        super().__init__(step_size, Armijo(shrink=None))

    def parts(self, problem: Function) -> Parts:
        whole = as_sum(problem)
        for term in whole.terms:
            if not (is_linear(term) if term.is_set else term.smooth):
                raise SplitError(
                    f"{self.name} cannot use the term {term.name}: it takes only smooth terms and "
                    "linear constraints."
                )
        return Parts(sum_of([t for t in whole.terms if not t.is_set]), Zero(), whole.constant)

    def init(self, problem: Function, x0: Tree) -> DescentState:
        rows = LinearRows.of([term for term in as_sum(problem).terms if term.is_set], x0)
        flat, unravel = tree.ravel(x0)
        x = rows.feasible(flat)
        state = super().init(problem, unravel(x))
        extent = jnp.maximum(tree.max_abs(x), tree.max_abs(flat))
        program, units, _ = _standard_form(self.parts(problem).f, rows, state.x)
        # At the least violating point, the excess weighs the rows as Farkas' lemma needs.
        empty, _ = errors.proves_infeasible(program, units, rows.excess(x), tree.eps(x) ** 0.5)
        none = jnp.zeros_like(rows.equal)
        face = Face(rows.equal, none, tree.number(0, x), rows, units.cheapest, extent, empty)
        return state.replace(model=face)

    def promise(self, model: Face) -> jax.Array:
        return model.promise

    def turn(self, parts: Parts, model: Face, at: Arrival) -> tuple[jax.Array, Face]:
        rows, x, g = model.rows, at.cell.x, at.gradient
        extent = jnp.maximum(model.extent, tree.max_abs(x))
        working, identity = _arrived(model, x), jnp.eye(x.size, dtype=x.dtype)
        H = as_matrix(hessian_times(parts.f, at.x), x)
        H = jnp.where(tree.max_abs(H) > 0, H, identity / (unit_scale(x, g) * (1 + extent)))

        def on_face(working: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            """The Newton direction, the gradient within the face, and the multipliers after it."""
            inverse = rows.inverse(working)
            across = inverse @ jnp.where(working[:, None], rows.A, 0)
            along = identity - across
            slope = along @ (along @ g)
            d = -along @ definite(along @ H @ along + tree.max_abs(H) * across)[1](slope)
            return d, slope, -(g + H @ d) @ inverse

        d, slope, multipliers = on_face(working)
        pulls = jnp.where(working & ~rows.equal, -multipliers, 0)
        strongest = jnp.max(pulls, initial=0)
        rounding = 100 * tree.eps(x) * tree.norm(g)
        leaves = (pulls == strongest) & (strongest > jnp.maximum(tree.norm(slope), rounding))
        fewer = working & ~_first(leaves)
        wider, wider_slope, _ = on_face(fewer)
        # An indefinite Hessian is repaired differently on each face, so the step may run straight back
        # into the row that left. It cannot once x is least on this face.
        returns = jnp.any(working & ~fewer & (rows.A @ wider > 0))
        working, d, slope = tree.where(returns, (working, d, slope), (fewer, wider, wider_slope))

        speed = rows.A @ d
        nearing = ~working & (speed > 100 * tree.eps(x) * tree.norm(d))
        room = jnp.where(nearing, tree.ratio(jnp.maximum(rows.slack(x), 0), speed), jnp.inf)
        reach = jnp.min(room, initial=1)
        promise = jnp.maximum(-reach * jnp.vdot(slope, d), 0)
        return reach * d, model._replace(
            working=working, blocking=_first(room == reach), promise=promise, extent=extent
        )

    def report(self, problem: Function, state: DescentState) -> Report:
        face, g = state.model, state.gradient
        rows, working = face.rows, _arrived(face, tree.flat(state.x))
        inverse = jnp.where(working[None], rows.inverse(working), 0)
        multipliers = -g @ inverse
        multipliers -= (g + multipliers @ rows.A) @ inverse  # so that small entries are right too
        multipliers = jnp.where(rows.equal, multipliers, jnp.maximum(multipliers, 0))
        program, units, v = _standard_form(self.parts(problem).f, rows, state.x)
        units = units.replace(
            cheapest=face.reference, price=jnp.maximum(units.price, face.reference)
        )
        found = errors.measure(program, units, v, multipliers)
        return Report(
            residual=found.largest,
            violation=errors.strict(found.violation, found.primal, errors.strict_level(v)),
            dual=multipliers / rows.norms,
            status=choose_status((face.empty, Status.INFEASIBLE)),
        )


def _standard_form(f: Function, rows: LinearRows, x: Tree) -> tuple[ConicProgram, Units, jax.Array]:
    """The problem, its units and the point, as the stopping test of constrained methods reads them."""
    form = lower(f, x)
    form.rows(Blocks.at(Dense(rows.A)), Interval(jnp.where(rows.equal, rows.b, -jnp.inf), rows.b))
    program = form.program()
    v = program.embed(x)
    return program, Units.of(program, v, slack=None), v


def _arrived(face: Face, x: jax.Array) -> jax.Array:
    """The working set, with the blocking row if x has reached it."""
    rounding = face.rows.rounding(jnp.maximum(face.extent, tree.max_abs(x)))
    return face.working | (face.blocking & (face.rows.slack(x) <= rounding))


def _first(marks: jax.Array) -> jax.Array:
    return marks & (jnp.cumsum(marks.astype(jnp.int32)) == 1)
