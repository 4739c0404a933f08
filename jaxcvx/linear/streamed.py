"""A matrix that is too large for memory, and passes through the device a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.module import static
from jaxcvx.linear.chunks import Chunks
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.operator import Operator
from jaxcvx.linear.sparse import PaddedRows


class Streamed(Operator):
    """Each product is one pass, which all lanes of a `vmap` share. Chunks come by host callback."""

    column_squares: jax.Array
    chunks: Chunks = static()
    dtype: Any = static()

    resident = False

    @staticmethod
    def of(chunks: Chunks) -> Streamed:
        return Streamed(arrays.on_device(chunks.squares, chunks.dtype), chunks, chunks.declared)

    @property
    def shape(self) -> tuple[int, int]:
        return self.chunks.rows, self.chunks.columns

    @property
    def entries(self) -> int:
        return self.chunks.rows * self.chunks.width

    def _read(self, reader: Callable[[Any], Any], request: jax.Array, height: int) -> Operator:
        chunks = self.chunks
        dtypes = [chunks.dtype, np.int32][: 1 + chunks.sparse]
        like = [jax.ShapeDtypeStruct((height, chunks.width), dtype) for dtype in dtypes]
        values, *columns = jax.pure_callback(reader, like, request, vmap_method="sequential")
        values = values.astype(self.work_dtype)
        return PaddedRows(values, columns[0], chunks.columns) if columns else Dense(values)

    def _pass(self, visit: Callable[..., tuple[Any, Any]], *per_row: Any) -> tuple[Any, Any]:
        """`visit(chunk, *its part of per_row)` gives something for each row, and a term of a sum."""
        rows, height, count = self.chunks.rows, self.chunks.height, self.chunks.count

        # A derivative reads the chunks again; it must not keep them.
        @jax.checkpoint
        def one(number: jax.Array, start: jax.Array) -> Any:
            parts = jax.tree.map(lambda u: lax.dynamic_slice_in_dim(u, start, height), per_row)
            return visit(self._read(self.chunks.fetch, number, height), *parts)

        def step(carry: Any, number: jax.Array) -> Any:
            # The second chunk overwrites what the zeros at the end of the first gave.
            start = jnp.maximum(rows - (count - number) * height, 0)
            part, term = one(number, start)
            whole = jax.tree.map(
                lambda out, u: lax.dynamic_update_slice_in_dim(out, u, start, 0), carry[0], part
            )
            return (whole, tree.add(carry[1], term)), None

        part, term = jax.eval_shape(one, np.int32(0), np.int32(0))
        whole = jax.tree.map(lambda u: jnp.zeros((rows, *u.shape[1:]), u.dtype), part)
        return lax.scan(step, (whole, tree.zeros_like(term)), jnp.arange(count, dtype=jnp.int32))[0]

    def matvec(self, x: jax.Array) -> jax.Array:
        return self._pass(lambda chunk: (chunk.matvec(x), None))[0]

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._pass(lambda chunk, part: (None, chunk.rmatvec(part)), y)[1]

    def there_and_back(self, x: jax.Array, rowwise: Any, *per_row: Any) -> tuple[Any, Any]:
        return self._pass(lambda chunk, *parts: chunk.there_and_back(x, rowwise, *parts), *per_row)

    def squared_norms(self, axis: int) -> jax.Array:
        if not axis:
            return self.column_squares
        return self._pass(lambda chunk: (chunk.squared_norms(1), None))[0]

    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self._pass(lambda chunk, part: (None, chunk.weighted_squares(part)), weights)[1]

    def rows(self, index: jax.Array) -> Operator:
        if not self.chunks.is_matrix:
            raise TypeError(
                "A stream of chunks has no rows to draw; use a method that takes whole gradients, "
                "such as LBFGS or Nesterov, or store X as a memory-mapped array."
            )
        return self._read(self.chunks.gather, index, len(index))

    def dense(self, dtype: Any) -> jax.Array:
        raise TypeError(
            "This method needs the whole of a streamed matrix in memory; use one that takes only "
            "gradients, such as LBFGS or Nesterov."
        )
