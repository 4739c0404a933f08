"""A matrix with all its entries stored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxcvx.core import sharding
from jaxcvx.core.module import static
from jaxcvx.linear.operator import Operator, along_rows

FEW_LANES = 64
SLABS, SLAB_ENTRIES, MANY_ENTRIES = 8, 2**17, 2**19


class Dense(Operator):
    """Under `vmap` a shared matrix meets all lanes in one matrix product."""

    matrix: jax.Array
    dtype: Any = static(default=None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def indexable(self) -> bool:
        return sharding.device_count(self.matrix) == 1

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
        if self.matrix.size < MANY_ENTRIES or not self.indexable:
            return self.squared().rmatvec(weights)

        def add(total: jax.Array, squares: Dense, start: jax.Array, new: jax.Array) -> jax.Array:
            own = jax.lax.dynamic_slice_in_dim(weights, start, len(new))
            return total + squares.rmatvec(jnp.where(along_rows(new, own), own, 0))

        return self._over_slabs(add, jnp.zeros((self.shape[1], *weights.shape[1:]), weights.dtype))

    def weighted_row_squares(self, weights: jax.Array) -> jax.Array:
        def write(found: jax.Array, squares: Dense, start: jax.Array, _: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(found, squares.matvec(weights), start, 0)

        if self.matrix.size < MANY_ENTRIES:
            return self.squared().matvec(weights)
        return self._over_slabs(write, jnp.zeros(self.shape[0], weights.dtype))

    def _over_slabs(self, update: Callable[..., jax.Array], total: jax.Array) -> jax.Array:
        """Folds `update(total, squares, first row, new rows)`, never storing all the squares."""
        rows = len(self.matrix)
        height = min(rows, max(1, SLAB_ENTRIES // self.shape[1]))

        def one(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            start = jnp.minimum(first, rows - height)
            part = jax.lax.dynamic_slice_in_dim(self.matrix, start, height)
            new = start + jnp.arange(height, dtype=jnp.int32) >= first
            return update(total, Dense(part**2), start, new), None

        return jax.lax.scan(one, total, jnp.arange(0, rows, height, dtype=jnp.int32))[0]

    def rows(self, index: jax.Array) -> Dense:
        return Dense(self.matrix.at[index].get(mode="clip"), self.dtype)

    def block(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        # Two gathers of whole lines are faster than one of single entries.
        part = self.matrix if rows is None else jnp.take(self.matrix, rows, 0, mode="clip")
        return part if columns is None else jnp.take(part, columns, 1, mode="clip")

    def squared(self) -> Dense:
        return self.replace(matrix=self.matrix**2)

    def centred(self, means: jax.Array) -> Dense:
        return self.replace(matrix=self.matrix - means[None])

    def for_lanes(self) -> Operator:
        return FewLanes(self.matrix, self.dtype)

    def row(self, index: jax.Array, dtype: Any) -> jax.Array:
        return self.matrix.at[index].get(mode="clip")

    def dense(self, dtype: Any) -> jax.Array:
        return self.matrix.astype(dtype)


class FewLanes(Dense):
    """A matrix whose product Ax is about twice as fast for a few lanes, but slower to trace."""

    def matvec(self, x: jax.Array) -> jax.Array:
        return _product(self.matrix, x)


def _plain_product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    # A batching rule is traced late, outside any context that asks for full precision.
    return jnp.moveaxis(jnp.tensordot(x, matrix, (0, 1), precision="highest"), -1, 0)


@custom_vmap
def _folded_product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    if not 1 < x.size // len(x) <= FEW_LANES:
        return _plain_product(matrix, x)
    # A CPU's kernel first repacks its right operand, so the large matrix must be the left one. The
    # barrier keeps XLA from swapping the two in order to save a transpose of the small result.
    return jax.lax.optimization_barrier(jnp.tensordot(matrix, x, 1, precision="highest"))


@_folded_product.def_vmap
def _fold_lanes(size: int, batched: Any, matrix: jax.Array, x: jax.Array) -> tuple[Any, bool]:
    if batched[0] or x.size // x.shape[1] > FEW_LANES:
        axes = tuple(0 if flag else None for flag in batched)
        return jax.vmap(_plain_product, axes)(matrix, x), True
    # Were this transpose merged into the next product, that would fall back on a slower kernel.
    found = jnp.moveaxis(_folded_product(matrix, jnp.moveaxis(x, 0, -1)), -1, 0)
    return jax.lax.optimization_barrier(found), True


# A custom batching rule cannot be transposed, so tangents take the plain form.
_product = jax.custom_jvp(lambda matrix, x: _folded_product(matrix, x))
_product.defjvps(
    lambda d_matrix, _, matrix, x: _plain_product(d_matrix, x),
    lambda d_x, _, matrix, x: _plain_product(matrix, d_x),
)
