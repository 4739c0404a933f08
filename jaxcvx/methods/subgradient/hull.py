"""The convex hull of some ε-subgradients at one point, and its element of least norm."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module
from jaxcvx.methods.polyhedral.simplex_qp import Layout, improve_weights


class Hull(Module):
    """Each row is a subgradient with its ε. Row 0 is the one taken at the point itself."""

    rows: jax.Array
    errors: jax.Array
    weights: jax.Array
    live: jax.Array

    @staticmethod
    def of(gradient: jax.Array, error: jax.Array, capacity: int) -> Hull:
        first = jnp.arange(capacity) == 0
        rows, errors = jnp.tile(gradient, (capacity, 1)), jnp.full(capacity, error)
        return Hull(rows, errors, first.astype(gradient.dtype), first)

    @property
    def point(self) -> jax.Array:
        return self.weights @ self.rows

    @property
    def error(self) -> jax.Array:
        """The ε of `point`."""
        return self.weights @ self.errors

    @property
    def spread(self) -> jax.Array:
        """The norm that `point` would have if nothing in it cancelled."""
        return self.weights @ jax.vmap(tree.scaled_norm)(self.rows)

    def with_row(self, gradient: jax.Array, error: jax.Array) -> Hull:
        """The unused row with the largest error makes room.

        If all are in use, the lightest is folded into the next, so `point` stays as it is.
        """
        order = jnp.argsort(jnp.where(self.weights > 0, self.weights, -self.errors)[1:]) + 1
        i, j = order[0], order[1]
        total = self.weights[i] + self.weights[j]
        share = tree.ratio(self.weights[i], total)

        def folded(column: jax.Array, new: jax.Array) -> jax.Array:
            return column.at[j].add(share * (column[i] - column[j])).at[i].set(new)

        weights, live = self.weights.at[j].set(total).at[i].set(0), self.live.at[i].set(True)
        return Hull(folded(self.rows, gradient), folded(self.errors, error), weights, live)

    def within(self, epsilon: jax.Array) -> Hull:
        """With the rows live whose error is at most `epsilon`."""
        live = (self.errors <= epsilon).at[0].set(True)
        weights = jnp.where(live, self.weights, 0)
        return self.replace(weights=weights.at[0].add(jnp.maximum(1 - weights.sum(), 0)), live=live)

    def least_norm(self, wanted: Any = True) -> Hull:
        """With the weights that make `point` shortest."""
        rows = tree.ratio(self.rows, tree.max_abs(self.rows))
        layout, slope = Layout(1, len(rows)), rows @ (self.weights @ rows)
        change = improve_weights(layout, rows @ rows.T, slope, self.weights, self.live, 0, wanted)
        weights = jnp.maximum(self.weights + change, 0)
        return self.replace(weights=weights / jnp.sum(weights))
