"""Arrays that lie on several devices, and perhaps in several processes.

The compiler partitions every solve, so all meshes are used with automatic axes.
"""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

MOST_DISTINCT = 256
"""Up to this many labels are found by one reduction each; for more, the labels are exchanged."""
_EXPLICIT_CONTEXT = (
    "jaxcvx leaves partitioning to the compiler, which jax.set_mesh forbids for a mesh with explicit "
    "axes. Call it outside jax.set_mesh, or make the mesh with jax.sharding.Mesh(devices, names)."
)


def is_split(array: Any) -> bool:
    """Whether a concrete array has different parts on different devices."""
    concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return concrete and not array.is_fully_replicated


def inspectable(array: Any) -> Any:
    """For a check of its values: a NumPy array, unless it is traced or would have to be gathered."""
    return array if isinstance(array, jax.core.Tracer) or is_split(array) else np.asarray(array)


def now(*values: Any) -> Any:
    """A context in which work on split arrays is done at once, as NumPy's is, also in a trace."""
    split = any(map(is_split, values))
    return jax.ensure_compile_time_eval() if split else contextlib.nullcontext()


def distinct(labels: Any) -> np.ndarray:
    """The different values of a concrete array with few of them, ascending."""
    if not is_split(labels) or labels.is_fully_addressable:
        shards = [s.data for s in labels.addressable_shards] if is_split(labels) else [labels]
        return np.unique(np.concatenate([np.unique(shard) for shard in shards]))
    with now(labels):
        found, last = [np.asarray(labels.min())], np.asarray(labels.max())
        while found[-1] < last and len(found) <= MOST_DISTINCT:
            found.append(np.asarray(labels.min(where=labels > found[-1], initial=last)))
    return np.stack(found) if found[-1] == last else np.unique(to_host(labels))


def mesh_of(tree: Any) -> Mesh | None:
    """The mesh of the first concrete leaf that lies on several devices."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            mesh = getattr(leaf.sharding, "mesh", None)
            if mesh is not None and mesh.size > 1:
                return mesh
    return None


def as_mesh(mesh: Any) -> Mesh:
    """The user's mesh, checked, with automatic axes."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}; make one with "
            'jax.make_mesh((jax.device_count(),), ("lanes",)).'
        )
    if jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError(_EXPLICIT_CONTEXT)
    return _with_automatic_axes(mesh)


def _with_automatic_axes(mesh: Any) -> Any:
    kinds = tuple(old if old == AxisType.Manual else AxisType.Auto for old in mesh.axis_types)
    return mesh.update(axis_types=kinds)


def automatic(array: Any) -> Any:
    """The same buffers, with the layout left to the compiler if it was part of their type."""
    if not isinstance(array, jax.Array) or not jax.typeof(array).sharding.mesh.explicit_axes:
        return array
    if jax.sharding.get_abstract_mesh().explicit_axes:
        if any(jax.typeof(array).sharding.spec):
            raise ValueError(_EXPLICIT_CONTEXT)
        return array
    traced = isinstance(array, jax.core.Tracer)
    old: Any = jax.typeof(array).sharding if traced else array.sharding
    new = NamedSharding(_with_automatic_axes(old.mesh), old.spec)
    if traced:
        return jax.lax.with_sharding_constraint(array, new)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array, new)


def traced_mesh(tree: Any) -> Any:
    """The largest abstract mesh in the types of these arrays, which a trace can see too."""
    meshes = (jax.typeof(u).sharding.mesh for u in jax.tree.leaves(tree) if hasattr(u, "shape"))
    return max(meshes, key=lambda mesh: mesh.size, default=AbstractMesh((), ()))


def device_count(tree: Any) -> int:
    """Over how many devices the compiler may have spread the rows of these arrays."""
    mesh = traced_mesh(tree)
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def on_each_device(fn: Any, axes: tuple[str, ...], data: Any, points: Any) -> Any:
    """`fn(data, points)` on each device's part of the leading axis, and then one all-gather.

    Every device has the whole of `points` and of the result, so work on them needs no exchange.
    """
    if not axes:
        return fn(data, points)
    inside, split = jax.sharding.get_abstract_mesh(), PartitionSpec(axes)
    mesh = traced_mesh(data) if inside.empty else inside
    local = jax.shard_map(
        fn, mesh=mesh, in_specs=split, out_specs=split, axis_names=set(axes), check_vma=False
    )
    whole = NamedSharding(mesh, PartitionSpec())
    result = local(data, jax.lax.with_sharding_constraint(points, whole))
    return jax.lax.with_sharding_constraint(result, whole)


def varying_axes(tree: Any) -> frozenset[Any]:
    """Inside a `shard_map` with its checks on: the axes along which some leaf differs by device."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def unchecked(fn: Any, *args: Any) -> Any:
    """`fn(*args)`, also inside a user's `shard_map` that checks which values vary by device.

    There every loop's first carry would have to be marked as varying. So `fn` runs without the
    check, and all its results are marked. It must not be differentiated.
    """
    if not (axes := varying_axes(args)):
        return fn(*args)
    whole = PartitionSpec()

    def plain(*args: Any) -> Any:
        # The arguments keep their marks, which `jax.grad` would check, until they meet an operation.
        return fn(*jax.tree.map(lambda u: jax.lax.select(True, u, u), args))

    inner = jax.shard_map(plain, in_specs=whole, out_specs=whole, axis_names=set(), check_vma=False)
    return jax.tree.map(
        lambda u: jax.lax.pcast(u, tuple(axes - varying_axes(u)), to="varying"),
        jax.jit(inner)(*args),
    )


def to_host(tree: Any) -> Any:
    """NumPy arrays, whole in every process. All processes that hold a part must call this."""

    def whole(leaf: Any) -> Any:
        if is_split(leaf) and not leaf.is_fully_addressable:
            return jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, PartitionSpec()))
        return leaf

    return jax.device_get(jax.tree.map(whole, tree) if jax.process_count() > 1 else tree)


def released(tree: Any) -> Any:
    """With replicated arrays as plain ones, which go together with arrays on any mesh or none."""

    def plain(leaf: Any) -> Any:
        return leaf if mesh_of(leaf) is None or is_split(leaf) else jax.device_put(np.asarray(leaf))

    return jax.tree.map(plain, tree)


def largest(values: Any, mesh: Mesh | None) -> np.ndarray:
    """Entry by entry, the largest of the integers that the processes of a mesh pass."""
    values = np.asarray(values, np.int32)
    if mesh is None or not mesh.is_multi_process:
        return values
    with jax.core.eval_context():
        spread = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        shape = mesh.size, *values.shape
        every = jax.make_array_from_callback(shape, spread, lambda _: values[None])
        return np.asarray(_maximum(mesh)(every))


@functools.cache
def _maximum(mesh: Mesh) -> Any:
    return jax.jit(lambda u: u.max(0), out_shardings=NamedSharding(mesh, PartitionSpec()))
