"""The interior-point method for conic programs, from a problem to its state."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.program import Program
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.methods.constrained.interior import predictor_corrector
from jaxcvx.methods.constrained.interior.embedding import Embedding, Point
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, Verdict

SLACK = 8.0
"""Newton's method does not care for scaling, so a rough one is enough for the start and pivots."""
MOST_PIVOTED = 1200
"""Up to this order the augmented system is cheap enough to be worth its stability."""
KINK = 1e-3
"""A variable is 0 once it is this small against the room that its L1 weight has left."""


class ConicState(PrimalDualState):
    embedding: Embedding
    point: Point
    boost: jax.Array
    """The factor on the regularisation, which grows when a factorisation fails."""
    step_size: jax.Array


def choose_way(program: Program, dense_hessian: bool = False) -> tuple[str, int]:
    """How to factor the Newton system, and the order of the matrix."""
    linear = [run for run in program.runs if isinstance(run, Interval)]
    columns, rows = len(program.q), sum(run.size for run in linear)
    diagonal = program.P is None and not dense_hessian and len(linear) == len(program.runs)
    if rows >= columns or not rows:
        return "columns", columns
    if diagonal and columns + rows > MOST_PIVOTED:
        return "rows", rows
    if not any(run.equalities for run in linear):
        return "columns", columns
    return "augmented", columns + rows


def init(problem: Function, x0: Tree) -> ConicState:
    program = lower(problem, x0).program()
    v = program.prox(program.embed(x0), jnp.zeros_like(program.q))
    return start(program, Units.of(program, v, slack=SLACK), v)


def start(program: Program, units: Units, v: jax.Array) -> ConicState:
    form = Embedding.of(program, units)
    point, one = form.start(v / (units.length * units.columns)), tree.number(1, v)
    y = jnp.zeros_like(units.rows)
    x = program.layout.restore(v)
    return ConicState(x, v, y, program, units, Verdict.none(), form, point, one, 0 * one)


def step(state: ConicState, way: str, rays: bool = True) -> ConicState:
    program, units, old = state.program, state.units, state.point
    form = state.embedding
    if rays:
        cost = {"P": form.P, "ridge": form.ridge, "q": form.q}
        form = form.replace(**tree.where(state.verdict.seeking, tree.zeros_like(cost), cost))
    point, alpha = predictor_corrector.step(form, old, way, state.boost)

    # The equations are homogeneous, so this changes nothing but the range of the numbers.
    point = tree.scale(1 / jnp.maximum(point.tau, point.kappa), point)
    sound = tree.all_finite(point)
    exhausted = predictor_corrector.complementarity(form, old) < tree.eps(alpha) ** 2
    point = tree.where(sound & ~exhausted, point, old)
    boost = more_regular(state.boost, sound)

    def try_rays() -> tuple[Verdict, Point]:
        verdict = state.verdict.after(program, units, units.columns * point.x, _rows(state, point))
        afresh = verdict.seeking & ~state.verdict.seeking
        return verdict, tree.where(afresh, form.start(jnp.zeros_like(point.x)), point)

    verdict = state.verdict
    if rays:
        verdict, point = lax.cond(
            any_lane(point.kappa > point.tau), try_rays, lambda: (state.verdict, point)
        )
    return moved(state, point).replace(
        verdict=verdict, boost=boost, step_size=jnp.where(sound, alpha, 0)
    )


def more_regular(boost: jax.Array, sound: jax.Array) -> jax.Array:
    """The next factor on the regularisation, after a step that was finite or not."""
    return jnp.where(sound, boost, jnp.minimum(100 * boost, tree.eps(boost) ** -0.5))


def moved(state: Any, point: Point) -> Any:
    """The state at another point of the embedding."""

    def within_prices(run: Any, y: jax.Array) -> jax.Array:
        return y if getattr(run, "above", None) is None else jnp.clip(y, -run.below, run.above)

    program, v = state.program, _variables(state, point)
    y = program.over_rows(within_prices, _rows(state, point) * (state.units.price / point.tau))
    return state.replace(x=program.layout.restore(v), v=v, y=y, point=point)


def _variables(state: ConicState, point: Point) -> jax.Array:
    program, x = state.program, point.x
    if program.l1 is not None:
        room = state.embedding.split(jnp.minimum(point.z[2], point.z[3]))[0][-1]
        x = jnp.where(abs(x) < KINK * room, 0, x)
    v = x * (state.units.length / point.tau) * state.units.columns
    return program.prox(v, jnp.zeros_like(v))


def _rows(state: ConicState, point: Point) -> jax.Array:
    """The multipliers in the order and the units of the rows, up to a common factor."""
    linear, cones, parts = state.embedding.split(point.z[0] - point.z[1])[1], iter(point.cone_z), []
    for run in state.program.runs:
        if isinstance(run, Interval):
            part, linear = linear[: run.size], linear[run.size :]
        parts.append(part if isinstance(run, Interval) else next(cones).ravel())
    return state.units.rows * state.program.joined(parts)
