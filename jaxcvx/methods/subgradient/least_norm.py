"""Some ε-subgradients at one point, and the element of least norm in their convex hull."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module
from jaxcvx.methods.polyhedral.hull import Hull
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout, improve_weights
from jaxcvx.methods.subgradient.line import OracleCall


class Subgradients(Module):
    """A hull whose points are pairs of an ε-subgradient and its ε."""

    hull: Hull

    @staticmethod
    def of(at: OracleCall, capacity: int) -> Subgradients:
        return Subgradients(Hull.of((at.gradient, at.error), capacity, at.x.dtype))

    @property
    def capacity(self) -> int:
        return len(self.hull.weights)

    @property
    def point(self) -> jax.Array:
        return self.hull.weights @ self.hull.points[0]

    @property
    def error(self) -> jax.Array:
        """The ε of `point`."""
        return self.hull.weights @ self.hull.points[1]

    @property
    def spread(self) -> jax.Array:
        """The norm that `point` would have if nothing in it cancelled."""
        return self.hull.weights @ jax.vmap(tree.scaled_norm)(self.hull.points[0])

    @property
    def spreads(self) -> jax.Array:
        """The spread of each entry on its own."""
        return self.hull.weights @ abs(self.hull.points[0])

    def added(self, gradient: jax.Array, error: jax.Array) -> Subgradients:
        return Subgradients(self.hull.added((gradient, error))[0])

    def carried(self, old: OracleCall, new: OracleCall, most: jax.Array) -> Subgradients:
        """Move the errors to `new`, whose subgradient takes the weight of those above `most`."""
        (rows, errors), weights = self.hull.points, self.hull.weights
        errors = jnp.maximum(errors + (new.value - old.value) - rows @ (new.x - old.x), 0)
        freed = jnp.where(errors <= most, 0, weights)
        hull, slot = self.hull.replace(points=(rows, errors), weights=weights - freed).added(
            (new.gradient, new.error), jnp.any(freed > 0) | jnp.any(new.x != old.x)
        )
        return Subgradients(hull.replace(weights=hull.weights.at[slot].add(jnp.sum(freed))))

    def least_norm(self, most: Any = jnp.inf, wanted: Any = True) -> Subgradients:
        """Find the weights that make `point` shortest, on the rows whose ε is at most `most`."""
        (rows, errors), weights = self.hull.points, self.hull.weights
        rows, live = tree.ratio(rows, tree.max_abs(rows)), self.hull.live & ~(errors > most)
        layout, slope = WeightLayout(1, len(rows)), rows @ (weights @ rows)
        change = improve_weights(layout, rows @ rows.T, slope, weights, live, 0, wanted)
        weights = jnp.maximum(weights + change, 0)
        return Subgradients(self.hull.replace(weights=weights / jnp.sum(weights)))
