"""What the trust-region methods share: the trial, the verdict on it, and the radius."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts
from jaxcvx.methods.curvature import hessian
from jaxcvx.methods.curvature.cell import Cell, only, smooth_plus_entrywise
from jaxcvx.methods.curvature.descent import LONGEST_SEARCH, last_evaluation
from jaxcvx.steps.rule import Trial
from jaxcvx.steps.searches.line import Line, Rounding

ACCEPTED, POOR, GOOD = 1e-4, 0.25, 0.75
"""The shares of the predicted decrease at which a step is taken, and the radius shrinks or grows."""


class RegionState(Module):
    """The region is ‖p/units‖ ≤ `step_size`. `first` is the largest gradient so far."""

    x: Tree
    smooth_value: jax.Array
    gradient: jax.Array
    matrix: jax.Array | None
    units: Any
    step_size: jax.Array
    first: jax.Array
    rounding: Rounding
    evaluations: jax.Array
    accepted: jax.Array


class RegionMethod(Method):
    """Minimise a quadratic model within a radius that follows how well the model predicted.

    A rejected trial counts as no step, and the next call tries a smaller region.
    """

    needs_convex = False
    check_every = 1
    patience = LONGEST_SEARCH
    default_max_steps = 1000

    def __init__(self, radius: Scalar | None = None) -> None:
        self.radius = None if radius is None else as_number(radius, "radius", positive=True)

    def parts(self, problem: Function) -> Parts:
        return smooth_plus_entrywise(problem, self.name)

    def evaluate(self, f: Function, x: Tree) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """The value, the flat gradient, and the model's matrix if it is kept."""
        value, gradient = f.value_and_subgradient(x)
        return value, tree.flat(gradient), None

    def curvature(self, f: Function, state: RegionState) -> hessian.Map:
        """The model's matrix, as a map."""
        return hessian.hessian_times(f, state.x)

    def units(self, f: Function, x: Tree, matrix: Any, before: Any) -> Any:
        return hessian.declared_units(f, x) * tree.number(1, x) if before is None else before

    def first_radius(self, state: RegionState) -> jax.Array:
        return jnp.maximum(tree.scaled_norm(tree.flat(state.x) / state.units), 1)

    def solve(self, state: RegionState, apply: hessian.Map, gradient: jax.Array, free: Any) -> Any:
        """The model's minimiser over the `free` entries within the region."""
        units = only(free, state.units)
        tol = hessian.forcing(tree.scaled_norm(gradient), state.first)
        return units * hessian.truncated_cg(
            lambda v: units * apply(units * v), units * gradient, tol, state.step_size
        )

    def init(self, problem: Function, x0: Tree) -> RegionState:
        parts = self.parts(problem)
        x = parts.feasible(x0)
        value, gradient, matrix = self.evaluate(parts.f, x)
        state = RegionState(
            x=x,
            smooth_value=value,
            gradient=gradient,
            matrix=matrix,
            units=self.units(parts.f, x, matrix, None),
            step_size=tree.number(0, x),
            first=tree.scaled_norm(gradient),
            rounding=Rounding.of(value),
            evaluations=jnp.int32(1),
            accepted=jnp.asarray(True),
        )
        radius = self.first_radius(state) if self.radius is None else self.radius
        return state.replace(step_size=lax.stop_gradient(radius))

    def step(self, problem: Function, state: RegionState) -> RegionState:
        f, g, _ = self.parts(problem)
        cell, unravel = Cell.of(g, state.x, state.gradient), tree.ravel(state.x)[1]
        apply, radius = self.curvature(f, state), state.step_size

        scale = _cauchy_scale(state, apply, cell)
        free = cell.free(scale)
        p = self.solve(state, apply, only(free, cell.gradient), free)
        new = cell.clip(cell.x + only(free, p, -scale * cell.gradient))

        move = new - cell.x
        value, gradient, matrix = self.evaluate(f, unravel(new))
        fall = -jnp.vdot(cell.gradient, move)
        trial = Trial(radius, move, state.smooth_value, state.gradient, value, gradient, fall)
        line, rounding = Line.of(trial, state.rounding)
        predicted = lax.stop_gradient(fall - jnp.vdot(move, apply(move)) / 2)
        share = jnp.where(predicted > 0, tree.ratio(-line.change, predicted), -1)
        still = jnp.all(move == 0)
        accepted = (share >= ACCEPTED) | still

        length = lax.stop_gradient(jnp.minimum(tree.scaled_norm(move / state.units), radius))
        # The least point of the parabola through the two values and the first slope.
        back = jnp.clip(jnp.nan_to_num(line.fall / (2 * (line.change + line.fall))), 0.1, 0.5)
        grown = jnp.where(share > GOOD, jnp.maximum(radius, 2 * length), radius)
        shrunk = back * jnp.where(length > 0, length, radius)
        radius = jnp.where(still, radius, jnp.where(share >= POOR, grown, shrunk))

        moved = state.replace(
            x=unravel(new),
            smooth_value=value,
            gradient=gradient,
            matrix=matrix,
            units=self.units(f, unravel(new), matrix, state.units),
        )
        limits = jnp.finfo(radius.dtype)
        return tree.where(accepted, moved, state).replace(
            step_size=jnp.clip(radius, limits.tiny**0.8, limits.max**0.8),
            rounding=rounding,
            evaluations=state.evaluations + 1,
            accepted=accepted,
        )

    def report(self, problem: Function, state: RegionState) -> Report:
        return last_evaluation(problem, self.parts(problem).f, state)


def _cauchy_scale(state: RegionState, apply: hessian.Map, cell: Cell) -> Any:
    """For each entry, the step size of the model's best gradient step in the region."""
    if cell.lower is None:
        return 0
    steepest = state.units * cell.steepest()
    size = tree.scaled_norm(steepest)
    along = state.units * tree.ratio(steepest, size)
    curvature, longest = jnp.vdot(along, apply(along)), tree.ratio(state.step_size, size)
    return state.units**2 * jnp.where(curvature * longest > 1, tree.ratio(1, curvature), longest)
