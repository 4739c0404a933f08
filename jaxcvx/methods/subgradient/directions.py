"""Directions for `Subgradient` that remember earlier steps (Boyd and Park, §9)."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_number
from jaxcvx.core.module import Module, require
from jaxcvx.core.tree import Scalar, Tree, vectors
from jaxcvx.steps.fixed import as_coefficient, coefficient


class Direction(Module):
    """Turns the step x − α·g into y − α·s. The step rule is shown s in the place of g."""

    def init(self, x: Tree, gradient: Tree) -> Any:
        """The first memory."""
        return ()

    def steer(self, memory: Any, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Any]:
        """y, s and the new memory."""
        return x, gradient, memory


class Momentum(Direction):
    """Polyak's heavy ball: x ← Π(x − αₖ·g + βₖ·(x − x_previous)).

    `beta` is a number, or a schedule that counts from 0.
    """

    def __init__(self, beta: Any = 0.5) -> None:
        self.beta = as_coefficient(beta, "beta", below=1)

    def init(self, x: Tree, gradient: Tree) -> Any:
        return x, jnp.int32(0)

    def steer(self, memory: Any, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Any]:
        (here, previous), count = vectors(x, memory[0]), memory[1]
        y = here + coefficient(self.beta, count, x) * (here - previous)
        return y.tree, gradient, (x, count + 1)


class Filtered(Direction):
    """s ← (1 − β)·g + β·s, starting from the first subgradient."""

    def __init__(self, beta: Scalar = 0.25) -> None:
        self.beta = as_number(beta, "beta", below=1)

    def init(self, x: Tree, gradient: Tree) -> Any:
        return gradient

    def steer(self, memory: Any, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Any]:
        s = tree.move(gradient, self.beta, tree.sub(memory, gradient))
        return x, s, s


class CFM(Direction):
    """s ← g + max(0, −γ·⟨s, g⟩/‖s‖²)·s, which takes the zigzag out of the path.

    With Polyak's step and γ ≤ 2, s makes a smaller angle with the way to the optimum than g does.

    Camerini, Fratta and Maffioli, On Improving Relaxation Methods by Modified Gradient Techniques
    (1975).
    """

    def __init__(self, gamma: Scalar = 1.5) -> None:
        self.gamma = as_number(gamma, "gamma")
        require(lambda gamma: gamma <= 2, self.gamma, message="gamma must be at most 2.")

    def init(self, x: Tree, gradient: Tree) -> Any:
        return tree.zeros_like(gradient)

    def steer(self, memory: Any, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Any]:
        against = -tree.ratio(tree.dot(memory, gradient), tree.dot(memory, memory))
        s = tree.move(gradient, self.gamma * jnp.maximum(against, 0), memory)
        return x, s, s


NAMED = {"plain": Direction, "heavy_ball": Momentum, "filtered": Filtered, "cfm": CFM}


def as_direction(direction: Any) -> Direction:
    if isinstance(direction, Direction):
        return direction
    return NAMED[as_choice(direction, "direction", tuple(NAMED))]()
