"""Losses for real-valued targets."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.functions.losses.loss import Loss


class LeastSquares(Loss):
    """The weighted mean of ½(y − z)², with z = Xx.

    >>> float(cx.LeastSquares([[1, 0], [0, 2]], [3, 4])([0, 0]))
    6.25
    """

    smooth = True
    quadratic = True
    strictly_convex = True
    max_curvature = 1.0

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
