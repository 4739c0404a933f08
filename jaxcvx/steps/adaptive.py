"""Step sizes for subgradient methods that learn from the run."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_array, as_number, default_dtype
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.fixed import as_coefficient, coefficient
from jaxcvx.steps.rule import Iterate, StepRule

FIRST_DISTANCE = 1e-3
"""The first distance is this share of 1 + ‖x0‖. A guess that is too small costs only a logarithm."""
GAIN = 0.1
"""The share of δ that a step must gain for δ to grow. With a half, δ shrinks too early."""
LAST_MARGIN = 0.3
"""The default floor of δ at step k is this share of its first value, over k."""


def _first_margin(at: Iterate) -> jax.Array:
    """A guess of how far the start lies above the optimum, in the units of the objective."""
    return jnp.where(at.value != 0, abs(at.value), tree.norm(at.gradient))


def _step_down(height: Scalar, at: Iterate) -> jax.Array:
    """The step over which the linearisation falls by `height`."""
    return tree.ratio(height, tree.dot(at.gradient, at.gradient))


class Polyak(StepRule):
    """αₖ = factor·(f(x) − optimum)/‖g‖².

    Without `optimum`, it is estimated as the best value so far less γₖ = 10·margin/(10 + k). The
    margin defaults to |f(x0)|, or to ‖g‖ where that is 0. A rule as the margin gives γₖ itself:
    `SquareSummable(100)` is γₖ = 100/k. `optimum` steers the steps and is never taken as a bound.
    `factor` is a number or a schedule that counts from 0. The iterates converge if it stays within
    a closed part of (0, 2).

    Boyd and Park, Subgradient Methods, §4; Bertsekas, Convex Optimization Algorithms, §6.3.
    """

    def __init__(
        self, optimum: Scalar | None = None, *, margin: Any = None, factor: Any = 1.0
    ) -> None:
        if optimum is not None and margin is not None:
            raise ValueError(complaint("margin serves to estimate the optimum; give only one."))
        if optimum is not None:
            optimum = as_array(optimum, "optimum", shape=(), dtype=default_dtype())
        if isinstance(margin, StepRule):
            if type(margin).size is StepRule.size:
                raise TypeError(complaint("margin must be a number or a rule without memory."))
        elif margin is not None:
            margin = as_number(margin, "margin", positive=True)
        self.optimum, self.margin = optimum, margin
        self.factor = as_coefficient(factor, "factor", positive=True)

    def init(self, f: Function, at: Iterate) -> Any:
        # The start may be infeasible, so its value is no best value.
        return () if self.optimum is not None else (tree.number(jnp.inf, at.x), _first_margin(at))

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        factor = coefficient(self.factor, at.k - 1, at.x)
        if self.optimum is not None:
            height = jnp.maximum(at.value - (self.optimum - at.constant), 0)
            return factor * _step_down(height, at), memory
        best, guess = jnp.minimum(memory[0], at.value), memory[1]
        if isinstance(self.margin, StepRule):
            gamma = self.margin.size(at)
        else:
            margin = guess if self.margin is None else self.margin
            gamma = 10 * margin / (10 + tree.number(at.k, at.x))
        return factor * _step_down(at.value - best + gamma, at), (best, guess)


class TargetLevel(StepRule):
    """αₖ = (f(x) − level)/‖g‖², for a level δₖ below the best value so far.

    δ starts at `margin`, by default |f(x0)|. It is multiplied by `grow` after a step that gains a
    tenth of it, and otherwise by `shrink`, down to `least`. The best value then comes within
    `least` of the optimum. By default that floor falls like 1/k, and the best value converges.

    Bertsekas, Convex Optimization Algorithms, §6.3. There a step must gain all of δ, which on a
    convex function it can do only by staying on one affine piece.
    """

    def __init__(
        self,
        margin: Scalar | None = None,
        *,
        least: Scalar | None = None,
        grow: Scalar = 1.5,
        shrink: Scalar = 0.99,
    ) -> None:
        self.margin = None if margin is None else as_number(margin, "margin", positive=True)
        self.least = None if least is None else as_number(least, "least", positive=True)
        self.grow = as_number(grow, "grow", positive=True)
        require(lambda factor: factor >= 1, self.grow, message="grow must be at least 1.")
        self.shrink = as_number(shrink, "shrink", positive=True, below=1)

    def init(self, f: Function, at: Iterate) -> Any:
        first = _first_margin(at) if self.margin is None else tree.number(self.margin, at.x)
        return tree.number(jnp.inf, at.x), first, first

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        best, delta, first = memory
        least = LAST_MARGIN * first / tree.number(at.k, at.x) if self.least is None else self.least
        factor = jnp.where(at.value <= best - GAIN * delta, self.grow, self.shrink)
        delta = jnp.maximum(jnp.where(best == jnp.inf, delta, factor * delta), least)
        best = jnp.minimum(best, at.value)
        return _step_down(at.value - best + delta, at), (best, delta, first)


class DistanceOverGradients(StepRule):
    """αₖ = (the farthest distance from x0 so far)/√(Σ‖gᵢ‖²), which needs no tuning.

    The distance starts at `initial`, by default (1 + ‖x0‖)/1000.

    Ivgi, Hinder and Carmon, DoG is SGD's Best Friend (2023).
    """

    def __init__(self, initial: Scalar | None = None) -> None:
        self.initial = None if initial is None else as_number(initial, "initial", positive=True)

    def init(self, f: Function, at: Iterate) -> Any:
        first = FIRST_DISTANCE * (1 + tree.norm(at.x)) if self.initial is None else self.initial
        return at.x, tree.number(first, at.x), tree.number(0, at.x)

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        x0, distance, squares = memory
        distance = jnp.maximum(distance, tree.norm(tree.sub(at.x, x0)))
        squares += tree.dot(at.gradient, at.gradient)
        return tree.ratio(distance, tree.safe_sqrt(squares)), (x0, distance, squares)
