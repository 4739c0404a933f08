"""A matrix with all its entries stored."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.module import static
from jaxcvx.linear.operator import Operator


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
        sign = -1 if axis else 1
        return sign * jnp.sum(self.matrix * (sign * self.matrix), axis)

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
    """For products with up to some dozens of lanes, which this makes two or three times faster.

    A CPU's kernel first repacks its right operand, so the large matrix must be the left one. The
    barrier keeps XLA from swapping the two in order to save a transpose of the small result.
    """

    def matvec(self, x: jax.Array) -> jax.Array:
        return jax.lax.optimization_barrier(jnp.tensordot(self.matrix, x, 1))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return jax.lax.optimization_barrier(jnp.tensordot(self.matrix, y, (0, 0)))
