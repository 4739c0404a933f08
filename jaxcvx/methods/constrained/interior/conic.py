"""The interior-point method for conic programs, from a problem to its state."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.blocks import MOST_SPELLED_OUT, Blocks
from jaxcvx.duality.conic.errors import resolution
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.linear import Dense
from jaxcvx.methods.constrained.interior import predictor_corrector
from jaxcvx.methods.constrained.interior.embedding import Embedding, Point, horizon
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, Rays

SLACK = 8.0
"""Newton's method does not care for scaling, so a rough one is enough for the start and pivots."""
MOST_PIVOTED = 1200
"""Up to this order the augmented system is cheap enough to be worth its stability."""
MOST_FUTILE = 20
NEAR = 10
KINK = 1e-3
"""A variable is 0 once it is this small against the room that its L1 weight has left."""


class ConicState(PrimalDualState):
    embedding: Embedding
    point: Point
    boost: jax.Array
    """The factor on the regularisation, which grows when a factorisation fails."""
    step_size: jax.Array
    futile: jax.Array
    """The number of steps that did not lower μ, as happens once rounding spoils them."""
    reduction: jax.Array
    """The loop makes this infinite once the lane has finished."""


def choose_way(program: ConicProgram, dense_hessian: bool = False) -> tuple[str, int]:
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
    if math.prod(program.A.shape) <= MOST_SPELLED_OUT:
        # Products with one small matrix compile sooner than those with its sparse pieces.
        program = program.replace(A=Blocks.at(Dense(program.A.dense(program.q.dtype))))
    v = program.prox(program.embed(x0), jnp.zeros_like(program.q))
    units = Units.of(program, v, slack=SLACK, newton=True)
    # The residuals of a far start would only cost digits, so the path then begins near the origin.
    far = tree.max_abs(v / units.columns) > NEAR * units.length
    state = start(program, units, program.prox(jnp.where(far, 0, v), jnp.zeros_like(v)))
    return state.replace(x=program.restore(v), v=v)


def start(program: ConicProgram, units: Units, v: jax.Array) -> ConicState:
    form = Embedding.of(program, units)
    point, one = form.start(v / (units.length * units.columns)), tree.number(1, v)
    y = jnp.zeros_like(units.rows)
    x = program.restore(v)
    return ConicState(
        x, v, y, program, units, Rays.none(y), form, point, one, 0 * one, jnp.int32(0), one
    )


def step(state: ConicState, way: str, seek: bool = True) -> ConicState:
    program, units, old = state.program, state.units, state.point
    form = state.embedding
    if seek:
        cost = {"P": form.P, "ridge": form.ridge, "q": form.q}
        form = form.replace(**tree.where(state.rays.seeking, tree.zeros_like(cost), cost))
    point, alpha = predictor_corrector.step(form, old, way, state.boost, state.reduction < jnp.inf)
    mu = predictor_corrector.complementarity(form, point)
    futile = state.futile + (mu > 0.99 * old.mu).astype(jnp.int32)

    # The equations are homogeneous, so this changes nothing but the range of the numbers.
    shrink = 1 / jnp.maximum(point.tau, point.kappa)
    point = tree.scale(shrink, point)._replace(mu=mu * shrink * shrink)
    # Every other part of the point enters μ.
    sound = tree.all_finite(point.x + point.mu)
    exhausted = (old.mu < tree.eps(mu) ** 2) | (futile > MOST_FUTILE)
    point = tree.where(sound & ~exhausted, point, old)
    boost = more_regular(state.boost, sound)

    def try_rays() -> tuple[Rays, Point]:
        rays = state.rays.after(program, units, units.columns * point.x, _rows(state, point))
        afresh = rays.seeking & ~state.rays.seeking
        return rays, tree.where(afresh, form.start(jnp.zeros_like(point.x)), point)

    rays = state.rays
    if seek:
        rays, point = lax.cond(
            any_lane(point.kappa > point.tau), try_rays, lambda: (state.rays, point)
        )
    return moved(state, point).replace(
        rays=rays, boost=boost, futile=futile, step_size=jnp.where(sound, alpha, 0)
    )


def violation_level(state: ConicState) -> Any:
    """The violation to insist on, as long as linear rows might still contradict each other.

    If they do, μ/τ² stays above the contradiction, however small that is beside the tolerance.
    """
    form, point = state.embedding, state.point
    undecided = point.mu > resolution(point.mu) * point.tau**2
    return jnp.inf if form.cones else jnp.where(undecided, tree.number(0, point.mu), jnp.inf)


def more_regular(boost: jax.Array, sound: jax.Array) -> jax.Array:
    """The next factor on the regularisation, after a step that was finite or not."""
    return jnp.where(sound, boost, jnp.minimum(100 * boost, tree.eps(boost) ** -0.5))


def moved(state: Any, point: Point) -> Any:
    """The state at another point of the embedding."""

    def within_prices(run: Any, y: jax.Array) -> jax.Array:
        return y if getattr(run, "above", None) is None else jnp.clip(y, -run.below, run.above)

    program, v = state.program, _variables(state, point)
    y = program.over_rows(within_prices, _rows(state, point) * (state.units.price / point.tau))
    return state.replace(x=program.restore(v), v=v, y=y, point=point)


def _variables(state: ConicState, point: Point) -> jax.Array:
    program, x = state.program, point.x
    if program.l1 is not None:
        room = state.embedding.split(jnp.minimum(point.z[2], point.z[3]))[0][-1]
        x = jnp.where(abs(x) < KINK * room, 0, x)
    v = x * (state.units.length / point.tau) * state.units.columns
    return program.prox(v, jnp.zeros_like(v))


def _rows(state: ConicState, point: Point) -> jax.Array:
    """The multipliers in the order and the units of the rows, up to a common factor."""
    form, parts = state.embedding, []
    linear, pairs = (
        form.split(point.z[0] - point.z[1])[1],
        zip(form.cones, point.cone_z, strict=True),
    )
    cones = (jnp.where(run.offset[:, :1] < horizon(z), z, 0) for run, z in pairs)
    for run in state.program.runs:
        if isinstance(run, Interval):
            part, linear = linear[: run.size], linear[run.size :]
        parts.append(part if isinstance(run, Interval) else next(cones).ravel())
    return state.units.rows * state.program.joined(parts)
