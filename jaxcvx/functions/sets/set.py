"""What all sets share. A new set only gives its projection, and its linear oracle if bounded."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import is_float
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.linear import Dense, Operator, Sparse
from jaxcvx.linear.operator import along_rows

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


def own_sizes(x: Tree) -> Tree:
    """|x| entry by entry, with a faint share of the largest so that a 0 may still be rounded."""
    least = tree.eps(x) ** 0.5 * tree.max_abs(x)
    return jax.tree.map(lambda u: abs(u) + least, x)


def row_sizes(A: Operator, x: jax.Array) -> jax.Array:
    """The size of the terms in each row of Ax, or a norm where A does not show its entries."""
    if isinstance(A, Dense | Sparse):
        entries = jax.tree.map(lambda u: abs(u) if is_float(u) else u, A)
        return entries.matvec(own_sizes(x))
    norms = A.squared_norms(1)
    norms = jnp.full(A.shape[0], A.norm_squared()) if norms is None else norms
    return along_rows(tree.safe_sqrt(norms) * tree.scaled_norm(x), x)


def excess(amount: jax.Array, limit: Scalar) -> tuple[jax.Array, jax.Array]:
    """The violation of amount ≤ limit, absolute and relative."""
    over = jnp.maximum(amount - limit, 0)
    return over, tree.ratio(over, jnp.maximum(abs(amount), abs(limit)))
