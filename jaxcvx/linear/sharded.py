"""A matrix whose rows lie on several devices, in blocks that are padded to one size."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcvx.core import arrays, sharding
from jaxcvx.core.module import complaint, static
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.operator import Operator, along_rows
from jaxcvx.linear.sparse import PaddedRows, Sparse


class RowSharded(Operator):
    """Ax needs no communication, and Aᵀy one all-reduce.

    Every leaf of `blocks` is the devices' own leaves, one after the other, so that inside
    `shard_map` it is an ordinary operator. Block b has `counts[b]` real rows and then zeros up to
    `height`; `shape` counts those too.
    """

    blocks: Operator
    mesh: Mesh = static()
    axis: Any = static()
    counts: tuple[int, ...] = static()
    height: int = static()

    @staticmethod
    def of(matrix: Any, mesh: Mesh, axis: Any, dtype: Any, declared: Any) -> RowSharded:
        """From this process's rows: a checked NumPy array, or a CSR matrix."""
        own, total = _own_blocks(mesh, axis)
        edges = -(-matrix.shape[0] * np.arange(len(own) + 1) // len(own))
        counts = np.zeros(total, np.int32)
        counts[own] = np.diff(edges)
        counts = sharding.largest(counts, mesh)
        height, dense = int(counts.max()), isinstance(matrix, np.ndarray)
        form = np.array([matrix.shape[1], np.dtype(dtype).itemsize, dense])
        if np.any(sharding.largest(form, mesh) != -sharding.largest(-form, mesh)):
            raise ValueError("shard_rows: X differs between processes in columns, dtype or format.")

        def block(k: int) -> Operator:
            rows = matrix[edges[k] : edges[k + 1]]
            if dense:
                return Dense(rows, declared)
            rows.resize((height, matrix.shape[1]))
            return jax.device_get(Sparse.from_scipy(rows, dtype, declared))

        parts = {b: block(k) for k, b in enumerate(own)}
        parts = parts if dense else _with_one_longest(parts, mesh)
        blocks = jax.tree.map_with_path(
            lambda path, *leaves: _joined(
                dict(zip(own, leaves, strict=True)),
                mesh,
                axis,
                dtype if dense else leaves[0].dtype,
                # The owners of segments must stay sorted. Other padding is a zero times something.
                "edge" if path[-1].name == "owner" else "constant",
            ),
            *parts.values(),
        )
        return RowSharded(blocks, mesh, axis, tuple(counts.tolist()), height)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.counts) * self.height, self.blocks.shape[1]

    @property
    def dtype(self) -> Any:
        return self.blocks.dtype

    @property
    def entries(self) -> int:
        return self.blocks.entries

    @property
    def padding(self) -> int:
        return self.shape[0] - sum(self.counts)

    def _locally(self, fn: Callable[..., Any], split: Any = (), shared: Any = ()) -> Any:
        """`fn(block, *split, *shared)` on each device, with the results one after the other."""
        rows, whole = PartitionSpec(self.axis), PartitionSpec()
        inside = jax.sharding.get_abstract_mesh()
        return jax.shard_map(
            lambda block, split, shared: fn(block, *split, *shared),
            mesh=self.mesh if inside.empty else inside,
            in_specs=(rows, rows, whole),
            out_specs=rows,
            axis_names=set(jax.tree.leaves(self.axis)),
            check_vma=False,
        )(self.blocks, split, shared)

    @jax.jit
    def matvec(self, x: jax.Array) -> jax.Array:
        return self._locally(lambda block, x: block.matvec(x), shared=[x])

    @jax.jit
    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._locally(lambda block, y: block.rmatvec(y)[None], split=[y]).sum(0)

    @functools.partial(jax.jit, static_argnums=1)
    def squared_norms(self, axis: int) -> jax.Array:
        if axis:
            return self._locally(lambda block: block.squared_norms(1))
        return self._locally(lambda block: block.squared_norms(0)[None]).sum(0)

    @jax.jit
    def weighted_squares(self, weights: jax.Array) -> jax.Array:
        return self._locally(lambda block, w: block.weighted_squares(w)[None], [weights]).sum(0)

    def dense(self, dtype: Any) -> jax.Array:
        return self._locally(lambda block: block.dense(dtype))

    def local_rows(self, index: jax.Array) -> RowSharded:
        """The rows at `index` of every block. They stay where they are."""
        blocks = self._locally(lambda block, index: block.rows(index), shared=[index])
        return RowSharded(
            blocks, self.mesh, self.axis, (len(index),) * len(self.counts), len(index)
        )

    def rows(self, index: jax.Array) -> Operator:
        holds = index // self.height == jnp.arange(len(self.counts), dtype=index.dtype)[:, None]

        def from_its_block(leaf: jax.Array) -> jax.Array:
            leaf = leaf.reshape(*holds.shape, *leaf.shape[1:])
            return jnp.where(along_rows(holds, leaf), leaf, 0).sum(0, dtype=leaf.dtype)

        return jax.tree.map(from_its_block, self.local_rows(index % self.height).blocks)

    def per_row(self, values: Any, name: str, fill: Any = None) -> Any:
        """`values` belong to all real rows, or to those of this process."""
        values, counts = arrays.numeric(values, name), np.array(self.counts)
        own, _ = _own_blocks(self.mesh, self.axis)
        on_host = isinstance(values, np.ndarray)
        if values.shape[:1] != (counts.sum(),):
            if not on_host or values.shape[:1] != (counts[own].sum(),):
                here = f" ({counts[own].sum()} in this process)" * (len(own) < len(counts))
                raise ValueError(
                    complaint(
                        f"X has {counts.sum()} rows{here}, but {name} has shape {values.shape}."
                    )
                )
            counts = np.where(np.isin(np.arange(len(counts)), own), counts, 0)
        starts, place = np.cumsum(counts) - counts, np.arange(self.height)

        def laid_out(part: Callable[[int], np.ndarray]) -> jax.Array:
            return _joined({b: part(b) for b in own}, self.mesh, self.axis)

        def source(b: int) -> np.ndarray:
            return np.where(place < counts[b], starts[b] + place, 0).astype(np.int32)

        if on_host:
            values = laid_out(lambda b: values[source(b)])
        elif self.padding:
            values = values[laid_out(source)]
        if fill is None or not self.padding:
            return values
        real = laid_out(lambda b: place < counts[b])
        with jax.ensure_compile_time_eval():
            return jnp.where(along_rows(real, values), values, np.asarray(fill, values.dtype))

    def real_rows(self) -> np.ndarray | None:
        return np.ones(sum(self.counts), bool) if self.padding else None


class SparseRows(PaddedRows):
    """A whole sparse matrix with one length for all rows, which the compiler can partition."""

    dtype: Any = static(default=None)

    @property
    def entries(self) -> int:
        return self.values.size

    def squared_norms(self, axis: int) -> jax.Array | None:
        if axis:
            return super().squared_norms(axis)
        return self.weighted_squares(jnp.ones_like(self.values[:, 0]))

    def rows(self, index: jax.Array) -> SparseRows:
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), self)


def _own_blocks(mesh: Mesh, axis: Any) -> tuple[list[int], int]:
    """The numbers of the blocks that this process holds, and how many there are in all."""
    total = int(np.prod([mesh.shape[name] for name in jax.tree.leaves(axis)]))
    places = NamedSharding(mesh, PartitionSpec(axis)).addressable_devices_indices_map((total,))
    return sorted({index[0].start or 0 for index in places.values() if index}), total


def _with_one_longest(parts: dict[int, Any], mesh: Mesh) -> dict[int, Any]:
    """Sparse blocks that agree in their static fields, as the parts of one pytree must."""
    own = np.max([(p.by_row.longest, p.by_column.longest) for p in parts.values()], axis=0)
    row, column = sharding.largest(own, mesh).tolist()
    return {
        b: p.replace(
            by_row=p.by_row.replace(longest=row), by_column=p.by_column.replace(longest=column)
        )
        for b, p in parts.items()
    }


def _joined(
    parts: Mapping[int, np.ndarray],
    mesh: Mesh,
    axis: Any,
    dtype: Any = None,
    mode: Any = "constant",
) -> jax.Array:
    """One array from the blocks' parts, each padded to the largest and sent to its own devices."""
    shape = sharding.largest(np.max([part.shape for part in parts.values()], axis=0), mesh).tolist()

    def padded(index: Any) -> np.ndarray:
        part = np.asarray(parts[(index[0].start or 0) // shape[0]], dtype)
        missing = [(0, n - m) for n, m in zip(shape, part.shape, strict=True)]
        return np.pad(part, missing, mode) if np.any(missing) else part

    whole = _own_blocks(mesh, axis)[1] * shape[0], *shape[1:]
    with jax.core.eval_context():
        return jax.make_array_from_callback(whole, NamedSharding(mesh, PartitionSpec(axis)), padded)
