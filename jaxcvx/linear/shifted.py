"""A matrix less a number for each column, which copies none of its entries."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.linear.operator import Operator


class ShiftedColumns(Operator):
    """matrix − 1·meansᵀ. Its products round as those of the matrix do."""

    matrix: Operator
    means: jax.Array

    @property
    def shape(self) -> Any:
        return self.matrix.shape

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.matrix.matvec(x) - jnp.tensordot(self.means, x, 1)[None]

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.matrix.rmatvec(y) - jnp.tensordot(self.means, jnp.sum(y, axis=0), 0)

    def squared_norms(self, axis: int) -> jax.Array | None:
        return None if axis else self.weighted_squares(jnp.ones(self.shape[0], self.means.dtype))

    def weighted_squares(self, weights: jax.Array) -> jax.Array | None:
        if (squares := self.matrix.weighted_squares(weights)) is None:
            return None
        cross = self.matrix.rmatvec(weights) + self.rmatvec(weights)
        return jnp.maximum(squares - self.means * cross, 4 * tree.eps(squares) * squares)
