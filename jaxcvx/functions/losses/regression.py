"""Losses for real-valued targets."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.arrays import as_array
from jaxcvx.functions.losses.loss import Loss


class LeastSquares(Loss):
    """The weighted mean of ½(y − z)², with z = Xx.

    For y of shape (rows, outputs) the squares of a row add up, and x has shape (features, outputs).

    >>> float(cx.LeastSquares([[1, 0], [0, 2]], [3, 4])([0, 0]))
    6.25
    """

    floor = 0.0
    of_residual = True
    smooth = True
    quadratic = True
    strictly_convex = True
    max_curvature = 1.0

    def read_targets(self, y: Any) -> jax.Array:
        if y.ndim != 2 or not y.shape[1]:
            return super().read_targets(y)
        return as_array(y, "y")

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.y.shape[1:]

    def row_value(self, z: jax.Array) -> jax.Array:
        return (z - self.y) ** 2 / 2

    def row_slope(self, z: jax.Array) -> jax.Array:
        return z - self.y

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        return slope * (slope / 2 + self.y)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        return (z + step_size * self.y) / (1 + step_size)

    def balanced(self, slopes: jax.Array) -> jax.Array:
        # The conjugate is finite everywhere, so the exact projection is open to it.
        return slopes - jnp.sum(self.weigh(slopes), axis=0, keepdims=True)
