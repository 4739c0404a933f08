"""A matrix with all its entries stored."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.module import static
from jaxcvx.linear.operator import Operator

SLABS, MANY_ENTRIES = 8, 2**19


class Dense(Operator):
    """Under `vmap` a shared matrix meets all lanes in one matrix product."""

    matrix: jax.Array
    dtype: Any = static(default=None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    # With x as the left operand the lanes come out on the leading axis, and XLA transposes neither
    # the matrix nor the result.
    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.tensordot(x, self.matrix, (0, 1)).T

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return jnp.tensordot(y, self.matrix, (0, 0)).T

    def squared_norms(self, axis: int) -> jax.Array:
        # Were the squares the same expression for both axes, XLA would store them to share them.
        if axis:
            return -jnp.sum(self.matrix * -self.matrix, 1)
        # On a CPU it also stores whatever it sums, so a large matrix is first added up in slabs.
        height = len(self.matrix) // SLABS if self.matrix.size >= MANY_ENTRIES else 0
        total = jnp.sum(self.matrix[SLABS * height :] ** 2, 0)
        slabs = [self.matrix[i * height : (i + 1) * height] ** 2 for i in range(SLABS) if height]
        return total + jnp.sum(sum(slabs), 0) if slabs else total

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self.squared().rmatvec(weights)

    def rows(self, index: jax.Array) -> Dense:
        return Dense(self.matrix.at[index].get(mode="clip"), self.dtype)

    def block(self, rows: jax.Array, columns: jax.Array | None = None) -> jax.Array:
        place = rows if columns is None else (rows[:, None], columns[None])
        return self.matrix.at[place].get(mode="clip", wrap_negative_indices=False)

    def squared(self) -> Dense:
        return self.replace(matrix=self.matrix**2)

    def row(self, index: jax.Array, dtype: Any) -> jax.Array:
        return self.matrix.at[index].get(mode="clip")

    def dense(self, dtype: Any) -> jax.Array:
        return self.matrix.astype(dtype)


class FewLanes(Dense):
    """For Ax with up to some dozens of lanes, which this makes about twice as fast.

    A CPU's kernel first repacks its right operand, so the large matrix must be the left one. The
    barrier keeps XLA from swapping the two in order to save a transpose of the small result.
    """

    def matvec(self, x: jax.Array) -> jax.Array:
        return jax.lax.optimization_barrier(jnp.tensordot(self.matrix, x, 1))
