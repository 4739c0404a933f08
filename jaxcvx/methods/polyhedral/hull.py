"""A convex hull of fixed size. Its points are cuts in an outer model and vertices in an inner one."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree

EMPTY = 2**30
"""The idleness of a slot that was never filled."""


class Hull(Module):
    """Points, each a pytree, stacked along a leading axis, with weights that sum to 1.

    `idle` counts the additions since a point last had weight.
    """

    points: Any
    weights: jax.Array
    idle: jax.Array

    @staticmethod
    def of(point: Tree, capacity: int, dtype: Any) -> Hull:
        first = jnp.arange(capacity) == 0
        points = jax.tree.map(
            lambda u: jnp.zeros((capacity, *u.shape), u.dtype).at[0].set(u), point
        )
        return Hull(points, first.astype(dtype), jnp.where(first, 0, jnp.int32(EMPTY)))

    @property
    def live(self) -> jax.Array:
        return self.idle < EMPTY

    def mean(self) -> Tree:
        """The point that the weights stand for."""
        return jax.tree.map(lambda u: jnp.tensordot(self.weights, u, 1), self.points)

    def added(self, point: Tree, wanted: Any = True) -> tuple[Hull, jax.Array]:
        """The hull with one more point, of weight 0, and its slot.

        It takes the slot that has been idle longest. If all have weight, the two lightest are first
        replaced by their mean. So the hull always keeps `mean()`, which is all that the proofs of
        convergence need of the past.
        """
        weights = self.weights
        idle = jnp.where(weights > 0, 0, jnp.minimum(self.idle + 1, EMPTY))
        rank = jnp.where(weights > 0, weights, -idle.astype(weights.dtype))
        slot = jnp.argmin(rank)
        merged_into = jnp.argmin(jnp.where(weights > 0, weights, jnp.inf).at[slot].set(jnp.inf))
        passed = jnp.where(wanted, weights[slot], 0)
        share = tree.ratio(passed, passed + weights[merged_into])

        def written(stack: jax.Array, new: jax.Array) -> jax.Array:
            pair = jnp.stack([merged_into, slot])
            kept, dropped = stack[pair]
            new = jnp.where(wanted, new, dropped)
            merged = jnp.where(merged_into == slot, new, kept + share * (dropped - kept))
            return stack.at[pair].set(jnp.stack([merged, new]))

        hull = Hull(
            jax.tree.map(written, self.points, point),
            weights.at[merged_into].add(passed).at[slot].add(-passed),
            jnp.where(wanted, idle.at[slot].set(0), self.idle),
        )
        return hull, slot
