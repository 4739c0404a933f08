"""What all sets share. A new set only gives its projection, and its linear oracle if bounded."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree

SLACK = 32
"""In eps: a point this far outside, relative to its size, is inside. Projections round too."""


def indicator(relative_violation: jax.Array) -> jax.Array:
    inside = relative_violation <= SLACK * tree.eps(relative_violation)
    return jnp.where(inside, jnp.zeros_like(relative_violation), jnp.inf)


class Set(Function):
    """The indicator of a closed convex set: 0 inside and infinite outside."""

    convex = True
    is_set = True
    floor = 0.0

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        """Only a compact set has a linear oracle for every direction."""
        return self.supports("lmo")

    def __call__(self, x: Tree) -> jax.Array:
        return indicator(self.violation(x)[1])

    def subgradient(self, x: Tree) -> Tree:
        return tree.zeros_like(x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return self.project(x)

    def conjugate(self, v: Tree) -> jax.Array:
        return tree.dot(v, self.lmo(tree.scale(-1, v)))

    def supports(self, operation: str) -> bool:
        if operation == "conjugate" and type(self).conjugate is Set.conjugate:
            return self.supports("lmo")
        return super().supports("project" if operation == "prox" else operation)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        """By default, the largest entry of the way to the projection.

        A set that has only a linear oracle cannot be tested, and every point passes.
        """
        if not self.supports("project") and self.supports("lmo"):
            return super().violation(x)
        nearest = self.project(x)
        distance = tree.max_abs(tree.sub(x, nearest))
        size = jnp.maximum(tree.scaled_norm(x), tree.scaled_norm(nearest))
        return distance, tree.ratio(distance, size)


def excess(amount: jax.Array, limit: Scalar) -> tuple[jax.Array, jax.Array]:
    """The violation of amount ≤ limit, absolute and relative."""
    over = jnp.maximum(amount - limit, 0)
    return over, tree.ratio(over, jnp.maximum(abs(amount), abs(limit)))
