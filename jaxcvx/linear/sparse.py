"""Sparse matrices, stored so that a product is a few long gathers.

Each row is cut into segments of one width and padded with zeros. A product gathers one entry of
every segment at a time, and then adds up the segments of each row. Both orientations are kept, so
neither product scatters entry by entry.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_batching import custom_vmap

from jaxcvx.core.arrays import aligned_zeros, handed_over, on_device
from jaxcvx.core.module import Module, static
from jaxcvx.linear.operator import Operator, along_rows

WIDTHS = (1, 2, 4, 8, 16)
SEGMENT_COST = 6
"""Adding a segment to its row costs about as much as this many gathered entries."""
SEGMENTS_AT_ONCE = 2**11
FEW_ENTRIES = 2**15
"""A matrix with fewer stays in the cache, where segments wider than 4 only add padding."""


class Segments(Module):
    """One orientation. Segment s belongs to row `owner[s]`; row i has `starts[i]:starts[i + 1]`."""

    values: jax.Array
    columns: jax.Array
    owner: jax.Array
    starts: jax.Array
    longest: int = static()
    """No row has more segments."""

    @staticmethod
    def from_csr(matrix: Any, dtype: Any) -> Segments:
        lengths = np.diff(matrix.indptr)
        widths = [w for w in WIDTHS if w <= 4 or matrix.nnz >= FEW_ENTRIES]
        width = min(widths, key=lambda w: int((-(-lengths // w)).sum()) * (w + SEGMENT_COST))
        counts = -(-lengths // width)
        starts = np.concatenate([[0], np.cumsum(counts)])
        used = int(starts[-1])
        total = max(used, 1)
        runs = np.column_stack([lengths, counts * width - lengths]).ravel()
        stored = np.repeat(np.tile([True, False], len(counts)), runs)

        def padded(entries: np.ndarray, dtype: Any) -> jax.Array:
            found = aligned_zeros((total, width), dtype)
            with np.errstate(over="ignore"):
                found.ravel()[: len(stored)][stored] = entries[: matrix.nnz]
            return handed_over(found)

        owner = np.zeros(total, np.int32)
        owner[:used] = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return Segments(
            padded(matrix.data, dtype),
            padded(matrix.indices, np.int32),
            on_device(owner),
            on_device(starts, np.int32),
            int(counts.max(initial=1)),
        )

    @staticmethod
    def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Segments:
        """For a traced pattern, whose row lengths are unknown: one entry to a segment."""
        order = jnp.argsort(rows)
        owner = rows[order].astype(jnp.int32)
        starts = jnp.searchsorted(owner, jnp.arange(shape[0] + 1, dtype=jnp.int32))
        columns = jnp.minimum(columns[order, None], shape[1] - 1).astype(jnp.int32)
        longest = max(1, min(len(values), shape[1]))
        return Segments(values[order, None], columns, owner, starts.astype(jnp.int32), longest)

    def add_up(self, parts: jax.Array) -> jax.Array:
        """From one number for each segment to one for each row."""
        return jax.ops.segment_sum(parts, self.owner, len(self.starts) - 1, indices_are_sorted=True)


def _gather_product(matrix: Segments, x: jax.Array) -> jax.Array:
    def term(k: int) -> jax.Array:
        picked = x.at[matrix.columns[:, k]].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return along_rows(matrix.values[:, k], picked) * picked

    return matrix.add_up(sum(map(term, range(1, matrix.values.shape[1])), term(0)))


_folded_product = custom_vmap(_gather_product)


@_folded_product.def_vmap
def _fold_lanes(size: int, batched: Any, matrix: Segments, x: jax.Array) -> tuple[Any, bool]:
    """Lanes become the last axis, so that each gathered entry brings all of them."""
    if any(jax.tree.leaves(batched[0])):
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(_gather_product, axes)(matrix, x), True
    return jnp.moveaxis(_folded_product(matrix, jnp.moveaxis(x, 0, -1)), -1, 0), True


@jax.custom_jvp
def _product(matrix: Segments, x: jax.Array) -> jax.Array:
    return _folded_product(matrix, x)


@_product.defjvp
def _product_jvp(primals: Any, tangents: Any) -> Any:
    # A custom batching rule cannot be transposed, so tangents take the plain form.
    (matrix, x), (d_matrix, d_x) = primals, tangents
    change = _gather_product(matrix.replace(values=d_matrix.values), x)
    return _product(matrix, x), _gather_product(matrix, d_x) + change


_compiled_product = jax.jit(_product)


class Sparse(Operator):
    """A sparse matrix. Under `vmap`, all lanes go through it in one product."""

    by_row: Segments
    by_column: Segments
    shape: tuple[int, int] = static()
    dtype: Any = static(default=None)

    indexable = True

    @staticmethod
    def from_scipy(matrix: Any, dtype: Any, declared: Any) -> Sparse:
        by_row, by_column = (scipy.sparse.csr_array(m) for m in (matrix, matrix.T))
        segments = (Segments.from_csr(m, dtype) for m in (by_row, by_column))
        return Sparse(next(segments), next(segments), matrix.shape, declared)

    @staticmethod
    def from_entries(values: Any, rows: Any, columns: Any, shape: Any, declared: Any) -> Sparse:
        return Sparse(
            Segments.from_entries(values, rows, columns, shape),
            Segments.from_entries(values, columns, rows, shape[::-1]),
            shape,
            declared,
        )

    def matvec(self, x: jax.Array) -> jax.Array:
        return _compiled_product(self.by_row, x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return _compiled_product(self.by_column, y)

    def squared_norms(self, axis: int) -> jax.Array:
        side = self.by_row if axis else self.by_column
        return side.add_up(jnp.sum(side.values**2, axis=1))

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self.squared().rmatvec(weights)

    def squared(self) -> Sparse:
        by_row, by_column = (s.replace(values=s.values**2) for s in (self.by_row, self.by_column))
        return self.replace(by_row=by_row, by_column=by_column)

    def rows(self, index: jax.Array) -> PaddedRows:
        side = self.by_row
        segment = side.starts[index][:, None] + jnp.arange(side.longest, dtype=jnp.int32)
        present = segment < side.starts[index + 1][:, None]
        values = jnp.where(present[..., None], side.values.at[segment].get(mode="clip"), 0)
        columns = side.columns.at[segment].get(mode="clip")
        count = len(index)
        return PaddedRows(values.reshape(count, -1), columns.reshape(count, -1), self.shape[1])

    def block(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        side, (height, width), table = self.by_row, self.shape, None
        rows = jnp.arange(height, dtype=jnp.int32) if rows is None else rows
        first, last = (side.starts.at[rows + k].get(mode="clip") for k in (0, 1))
        ends = jnp.cumsum(last - first, dtype=jnp.int32)
        if columns is not None:
            places, width = jnp.arange(len(columns), dtype=jnp.int32), len(columns)
            table = jnp.full(self.shape[1], width, jnp.int32).at[columns].set(places, mode="drop")
        size = min(SEGMENTS_AT_ONCE, len(side.owner))

        def add(k: jax.Array, block: jax.Array) -> jax.Array:
            """The k-th part of the chosen rows' segments. No others are read."""
            count = k * size + jnp.arange(size, dtype=jnp.int32)
            down = jnp.searchsorted(ends, count, side="right").astype(jnp.int32)
            segments = count + (last - ends).at[down].get(mode="clip")
            values, across = (u.at[segments].get(mode="clip") for u in (side.values, side.columns))
            across = across if table is None else table.at[across].get(mode="clip")
            kept = (down[:, None] < len(rows)) & (across < width)
            return block.at[jnp.where(kept, down[:, None] * width + across, len(block))].add(
                values, mode="drop"
            )

        empty = jnp.zeros(len(rows) * width, side.values.dtype)
        block = jax.lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), add, empty)
        return block.reshape(len(rows), width)

    @property
    def entries(self) -> int:
        return self.by_row.values.size


class PaddedRows(Operator):
    """A few rows of a sparse matrix, padded with zeros to the length of its longest."""

    values: jax.Array
    columns: jax.Array
    width: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.width

    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.einsum("ik,ik...->i...", self.values, x[self.columns])

    def rmatvec(self, y: jax.Array) -> jax.Array:
        parts = jnp.einsum("ik,i...->ik...", self.values, y)
        return jnp.zeros((self.width, *y.shape[1:]), y.dtype).at[self.columns].add(parts)

    def squared_norms(self, axis: int) -> jax.Array | None:
        return jnp.sum(self.values**2, axis=1) if axis else None

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self.replace(values=self.values**2).rmatvec(weights)
