"""How `MirrorDescent` measures distance."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.sets.balls import Simplex

INWARD = 1e-3
"""The share of the uniform point that is mixed into a start with zeros, which could never grow."""


class Geometry(Module):
    """A Bregman distance D. This one is ½‖u − x‖²; subclass it and write `step` for your own.

    C is the set of the problem. D should be 1-strongly convex in the norm that `dual_norm` is dual
    to, so that the step rules keep their meaning.
    """

    def step(self, x: Tree, gradient: Tree, step_size: Scalar, C: Function) -> Tree:
        """The u in C that minimises step_size·⟨gradient, u⟩ + D(u, x)."""
        return C.project(tree.move(x, -step_size, gradient))

    def dual_norm(self, gradient: Tree) -> jax.Array:
        """The size of a subgradient, as the step rule is to see it."""
        return tree.norm(gradient)

    def start(self, x: Tree, C: Function) -> Tree:
        """The first iterate, from a point x of C."""
        return x

    def reach(self, x: Tree, C: Function) -> Scalar | None:
        """√(2·D) from the usual start to the farthest point, if known; for the default step."""
        return None

    def fits(self, C: Function) -> bool:
        """Whether `step` stays in this set."""
        return True


class Entropy(Geometry):
    """On `Simplex(r)`: xᵢ ← xᵢ·exp(−α·gᵢ/r), rescaled to sum to r. Subgradients count by ‖g‖∞."""

    def step(self, x: Tree, gradient: Tree, step_size: Scalar, C: Any) -> Tree:
        v, restore = tree.ravel(x)
        # An entry that has underflowed must be able to come back.
        logits = jnp.log(jnp.maximum(v, jnp.finfo(v.dtype).tiny))
        logits -= tree.ratio(step_size, C.radius) * tree.flat(gradient)
        return restore(C.radius * jax.nn.softmax(logits))

    def dual_norm(self, gradient: Tree) -> jax.Array:
        return tree.max_abs(gradient)

    def start(self, x: Tree, C: Any) -> Tree:
        v, restore = tree.ravel(x)
        return restore(jnp.where(jnp.all(v > 0), v, v + INWARD * (C.radius / len(v) - v)))

    def reach(self, x: Tree, C: Any) -> Scalar:
        return C.radius * math.sqrt(2 * math.log(tree.size(x)))

    def fits(self, C: Function) -> bool:
        return isinstance(C, Simplex)
