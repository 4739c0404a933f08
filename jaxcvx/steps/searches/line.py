"""A trial step as three numbers, which stay right when rounding blurs the objective's values."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.tree import Tree
from jaxcvx.steps.backtracking import RESOLVED
from jaxcvx.steps.rule import Trial


class Rounding(NamedTuple):
    """What has been learnt about the rounding of the values.

    A value near 0 may be a difference of large terms. The `largest` value seen stands for those, but
    only once values and slopes have contradicted each other: a far start would otherwise blind the
    test for good.
    """

    largest: jax.Array
    cancels: jax.Array

    @staticmethod
    def of(value: jax.Array) -> Rounding:
        return Rounding(lax.stop_gradient(abs(value)), jnp.asarray(False))


def penalty_decrease(before: jax.Array, after: jax.Array, x: Tree, gradient: Tree) -> jax.Array:
    """How far the term with the prox fell, less the rounding error of the step from x."""
    return before - after - RESOLVED * tree.eps(x) * (abs(before) + tree.abs_dot(gradient, x))


class Line(NamedTuple):
    """The objective along a move, as φ(s) for s from 0 to 1 with φ(0) = 0.

    φ′(0) = −`fall`, φ(1) = `change`, and φ′(1) = `bend` − `fall`. After a prox, `fall` is
    ‖move‖²/step_size, which the first-order decrease is never below, so `change` errs upwards.
    """

    fall: jax.Array
    change: jax.Array
    bend: jax.Array

    @staticmethod
    def of(trial: Trial, rounding: Rounding) -> tuple[Line, Rounding]:
        trial = lax.stop_gradient(trial)
        slope = tree.dot(trial.gradient, trial.move)
        bend = tree.dot(tree.sub(trial.new_gradient, trial.gradient), trial.move)
        fall = trial.fall
        if fall is None:
            fall = tree.dot(trial.move, trial.move) / trial.step_size
        difference = trial.new_value - trial.value
        change = difference - (slope + fall)

        unit = RESOLVED * tree.eps(slope)
        largest = jnp.maximum(rounding.largest, abs(trial.value))
        contradiction = (abs(bend) <= fall / 10) & (change >= 0) & (change <= unit * largest)
        cancels = rounding.cancels | (contradiction & (change > unit * abs(trial.value)))
        level = unit * jnp.where(cancels, largest, abs(trial.value))
        # Where the values differ by rounding alone, the trapezoid rule on the slopes still tells.
        trapezoid = bend / 2 - fall
        blurred = (difference == 0) | ((abs(change) <= level) & (abs(trapezoid) <= level))
        change = jnp.where(blurred, trapezoid, change)
        defined = jnp.isfinite(bend + change) | (trial.new_value == -jnp.inf)
        return Line(fall, jnp.where(defined, change, jnp.inf), bend), Rounding(largest, cancels)

    def along_arc(self, trial: Trial) -> Line:
        """The line whose `fall` is the whole first-order decrease of a prox step."""
        if trial.penalty_decrease is None:
            return self
        predicted = lax.stop_gradient(trial.penalty_decrease - tree.dot(trial.gradient, trial.move))
        surplus = jnp.fmax(predicted - self.fall, 0)
        return self._replace(fall=self.fall + surplus, change=self.change - surplus)

    @property
    def end_slope(self) -> jax.Array:
        return self.bend - self.fall

    def decreases(self, fraction: jax.Array | float) -> jax.Array:
        """Armijo's test: the objective fell by this fraction of what the gradient predicts."""
        return (self.change <= -fraction * self.fall) & (self.fall >= 0)
