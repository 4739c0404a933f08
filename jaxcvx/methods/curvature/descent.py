"""What the line-search methods share: one trial a call, and a new direction after each success."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import Sides
from jaxcvx.duality.split import Parts
from jaxcvx.methods.curvature.cell import Cell, smooth_plus_entrywise
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate, StepRule, Trial

LONGEST_SEARCH = 60
"""In trials. x stands still during a search, which the loop must not take for a stall."""


class DescentState(Module):
    """`gradient` and `direction` are flat. `model` is the method's own, and `memory` the search's."""

    x: Tree
    smooth_value: jax.Array
    gradient: jax.Array
    direction: jax.Array
    model: Any
    memory: Any
    step_size: jax.Array
    k: jax.Array
    evaluations: jax.Array
    accepted: jax.Array | None


class Arrival(NamedTuple):
    """A point that the search has accepted, the move `s` to it and the change `y` of the gradient.

    s and y are 0 at the start, and in a lane whose trial was rejected.
    """

    x: Tree
    gradient: jax.Array
    cell: Cell
    s: jax.Array
    y: jax.Array

    def secant(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """y, ⟨s, y⟩, ⟨s, y⟩/⟨y, y⟩, and whether they show a positive curvature."""
        # Entries that a bound held say nothing of the curvature among those that moved.
        held = self.cell.lower is not None and (self.s == 0) & self.cell.on_wall()
        y = jnp.where(held, 0, self.y)
        curvature = jnp.vdot(self.s, y)
        scale = tree.ratio(curvature, jnp.vdot(y, y))
        usable = (curvature > jnp.finfo(y.dtype).tiny ** 0.8) & (scale > 0) & (scale < jnp.inf)
        return y, curvature, scale, usable


def unit_scale(x: jax.Array, gradient: jax.Array) -> jax.Array:
    """The step size that moves x by 1, or by as much as its digits can show."""
    length = jnp.maximum(1, tree.eps(x) ** 0.5 * tree.max_abs(x))
    return tree.ratio(length, tree.scaled_norm(gradient), 1)


class DescentMethod(Method):
    """x ← x + t·d, projected on any bounds. A subclass gives `model` and `turn`."""

    needs_convex = False
    whole_gradients = True
    check_every = 5
    memoryless = False
    """If so, `turn` uses neither s nor y, and runs only when some lane starts a search. If not, it
    runs after every trial, and s = 0 must leave the model as it is."""

    def __init__(self, step_size: Any, default: StepRule) -> None:
        self.step_size = as_rule(step_size, default)

    @property
    def patience(self) -> int:
        return LONGEST_SEARCH // self.check_every

    def parts(self, problem: Function) -> Parts:
        return smooth_plus_entrywise(problem, self.name)

    def model(self, parts: Parts, at: Arrival) -> Any:
        """What the method knows of the curvature before its first step."""
        return ()

    def turn(self, parts: Parts, model: Any, at: Arrival) -> tuple[jax.Array, Any]:
        """The direction from a new point, scaled so that 1 is a good step, and the new model."""
        raise NotImplementedError

    def set_out(self, parts: Parts, model: Any, at: Arrival) -> tuple[jax.Array, Any]:
        """`turn` at the start, for a method that can do with less there."""
        return self.turn(parts, model, at)

    def cell(self, parts: Parts, x: Tree, gradient: jax.Array) -> Cell:
        return Cell.of(parts.g, x, gradient)

    def promise(self, model: Any) -> jax.Array | None:
        """For a direction that ends at a limit of its own: the first-order decrease up to there."""
        return None

    def init(self, problem: Function, x0: Tree) -> DescentState:
        parts = self.parts(problem)
        x, one = parts.feasible(x0), jnp.int32(1)
        value, gradient = parts.f.value_and_subgradient(x)
        gradient = tree.flat(gradient)
        nothing = jnp.zeros_like(gradient)
        at = Arrival(x, gradient, self.cell(parts, x, gradient), nothing, nothing)
        model = self.model(parts, at)
        direction, model = (nothing, model) if self.memoryless else self.set_out(parts, model, at)
        state = DescentState(x, value, gradient, direction, model, (), 0 * value, one, one, None)
        memory = self.step_size.init(parts.f, _iterate(parts, state))
        accepted = None if self.step_size.upcoming(memory) is None else jnp.asarray(True)
        return state.replace(memory=memory, accepted=accepted, step_size=tree.number(0, x))

    def step(self, problem: Function, state: DescentState) -> DescentState:
        parts = self.parts(problem)
        cell, unravel = self.cell(parts, state.x, state.gradient), tree.ravel(state.x)[1]
        if self.memoryless:
            state = self._aimed(parts, state, cell)
        t, memory = self.step_size.propose(state.memory, _iterate(parts, state))

        straight = cell.x + t * state.direction
        new = cell.clip(straight)

        value, gradient = parts.f.value_and_subgradient(unravel(new))
        gradient, move = tree.flat(gradient), new - cell.x
        trial = Trial(t, move, state.smooth_value, state.gradient, value, gradient)
        if (promise := self.promise(state.model)) is not None:
            trial = trial._replace(fall=jnp.where(jnp.any(move != 0), t * promise, 0), cut=True)
        else:
            cut = cell.lower is not None and jnp.any((new != straight) & (move != 0))
            trial = trial._replace(fall=-jnp.vdot(cell.gradient, move), cut=cut)
        accepted, memory = self.step_size.review(memory, trial)

        moved = state.replace(
            x=unravel(new), smooth_value=value, gradient=gradient, step_size=t, k=state.k + 1
        )
        taken = jnp.asarray(True) if accepted is None else accepted
        moved = tree.where(taken, moved, state)
        moved = moved.replace(memory=memory, accepted=accepted, evaluations=state.evaluations + 1)
        if self.memoryless:
            return moved
        s, y = tree.flat(moved.x) - cell.x, moved.gradient - state.gradient
        at = Arrival(moved.x, moved.gradient, self.cell(parts, moved.x, moved.gradient), s, y)
        direction, model = self.turn(parts, state.model, at)
        return moved.replace(direction=jnp.where(taken, direction, state.direction), model=model)

    def report(self, problem: Function, state: DescentState) -> Report:
        return last_evaluation(problem, self.parts(problem).f, state)

    def _aimed(self, parts: Parts, state: DescentState, cell: Cell) -> DescentState:
        """The state with a new direction, unless its search is still under way."""
        due = jnp.asarray(True) if state.accepted is None else state.accepted
        nothing, old = jnp.zeros_like(cell.x), (state.direction, state.model)
        at = Arrival(state.x, state.gradient, cell, nothing, nothing)
        new = lax.cond(any_lane(due), lambda: self.turn(parts, state.model, at), lambda: old)
        direction, model = tree.where(due, new, old)
        return state.replace(direction=direction, model=model)


def last_evaluation(problem: Function, f: Function, state: Any) -> Report:
    """Spare the stopping test its own evaluation, where no bound can come of one."""
    if f.convex or Sides.of(problem).f is not f:
        return Report()
    value, gradient = state.smooth_value, tree.ravel(state.x)[1](state.gradient)
    size = abs(value) + tree.abs_dot(gradient, state.x)
    unknown = Minorant(gradient, lambda s: tree.number(-jnp.inf, value), size)
    return Report(evaluation=Evaluation(value, gradient, unknown))


def _iterate(parts: Parts, state: DescentState) -> Iterate:
    unravel, value = tree.ravel(state.x)[1], state.smooth_value + parts.g.cost(state.x)
    gradient, direction = unravel(state.gradient), unravel(state.direction)
    return Iterate(state.k, state.x, value, gradient, parts.constant, direction)


def downhill(direction: jax.Array, cell: Cell, scale: Any) -> tuple[jax.Array, jax.Array]:
    """`direction`, or a gradient step if rounding has spoilt it; and whether it was sound."""
    slope = jnp.vdot(cell.steepest(), direction)
    sound = (slope < 0) & (slope > -jnp.inf)
    return jnp.where(sound, direction, -scale * cell.steepest()), sound
