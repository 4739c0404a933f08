"""Step sizes for subgradient methods that learn from the run."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_array, as_number, default_dtype
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.rule import Iterate, StepRule

FIRST_DISTANCE = 1e-3
"""Relative to 1 + ‖x0‖. A guess that is too small costs only a logarithm, so it is small."""


class Polyak(StepRule):
    """αₖ = (f(x) − optimum)/‖g‖² (Boyd and Park, Subgradient Methods, §4).

    Without `optimum`, it is estimated as the best value so far less γₖ = 10·margin/(10 + k). The
    margin defaults to |f(x0)|, or to ‖g‖ where that is 0.
    """

    def __init__(self, optimum: Scalar | None = None, *, margin: Scalar | None = None) -> None:
        if optimum is not None:
            optimum = as_array(optimum, "optimum", shape=(), dtype=default_dtype())
        self.optimum = optimum
        self.margin = None if margin is None else as_number(margin, "margin", positive=True)

    def init(self, f: Function, at: Iterate) -> Any:
        if self.optimum is not None:
            return ()
        guess = jnp.where(at.value != 0, abs(at.value), tree.norm(at.gradient))
        return at.value, guess

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        if self.optimum is not None:
            height = jnp.maximum(at.value - (self.optimum - at.constant), 0)
        else:
            best, margin = jnp.minimum(memory[0], at.value), memory[1]
            memory, margin = (best, margin), margin if self.margin is None else self.margin
            height = at.value - best + 10 * margin / (10 + tree.number(at.k, at.x))
        return tree.ratio(height, tree.dot(at.gradient, at.gradient)), memory


class DistanceOverGradients(StepRule):
    """αₖ = (the farthest distance from x0 so far)/√(Σ‖gᵢ‖²), which needs no tuning.

    Ivgi, Hinder and Carmon, DoG is SGD's Best Friend (2023).
    """

    def init(self, f: Function, at: Iterate) -> Any:
        return at.x, FIRST_DISTANCE * (1 + tree.norm(at.x)), tree.number(0, at.x)

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        x0, distance, squares = memory
        distance = jnp.maximum(distance, tree.norm(tree.sub(at.x, x0)))
        squares += tree.dot(at.gradient, at.gradient)
        return tree.ratio(distance, tree.safe_sqrt(squares)), (x0, distance, squares)
