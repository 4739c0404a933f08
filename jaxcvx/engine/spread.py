"""Lanes across devices. Each device runs its own lanes as one device would run them all."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcvx.core import arrays, sharding
from jaxcvx.core.lanes import Lanes


@dataclasses.dataclass(frozen=True)
class Spread:
    """The devices of a run, and the `axes` of their mesh along which the lanes are distributed.

    Along the other axes the compiler partitions the work as the data lies. With no `axes`, every
    method here leaves things as they are.
    """

    mesh: Mesh | None = None
    axes: tuple[str, ...] = ()

    @staticmethod
    def of(mesh: Any, calls: Lanes) -> Spread:
        """The axis named "lanes", or else every axis but "rows" and those that split the data."""
        if mesh is None:
            return Spread(sharding.mesh_of(calls.tree))
        mesh = sharding.as_mesh(mesh)
        split = [leaf.sharding for leaf in _shared(calls) if sharding.is_split(leaf)]
        if any(layout.mesh != mesh for layout in split):
            raise ValueError("The data is sharded over another mesh than mesh=; use one for both.")
        taken = set(jax.tree.leaves([tuple(layout.spec) for layout in split]))
        if "lanes" in taken:
            raise ValueError('The data is sharded over the axis "lanes"; give its rows another.')
        free = tuple(name for name in mesh.axis_names if name not in taken | {"rows"})
        return Spread(mesh, ("lanes",) if "lanes" in free else free)

    @property
    def count(self) -> int:
        """The groups of devices that hold different lanes."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes) if self.mesh else 1

    def layout(self, by_lane: bool) -> NamedSharding | None:
        return NamedSharding(self.mesh, self._spec(by_lane)) if self.mesh and self.axes else None

    def _spec(self, by_lane: bool) -> PartitionSpec:
        return PartitionSpec(self.axes) if by_lane else PartitionSpec()

    def replicated(self, tree: Any) -> Any:
        """With a copy on every device of each array that is not split already."""
        if not self.axes:
            return tree

        def copy(leaf: Any) -> Any:
            moves = isinstance(leaf, jax.Array) and not sharding.is_split(leaf)
            return jax.device_put(leaf, self.layout(False)) if moves else leaf

        return jax.tree.map(copy, tree)

    def distributed(self, calls: Lanes) -> Lanes:
        """With the leaves that vary on the devices of their lanes."""
        return (
            calls.replace(tree=calls.with_own(_distribute(calls.own(), self)))
            if self.axes
            else calls
        )

    def locally(self, fn: Callable[..., Any], calls: Lanes, shared: Any, by_lane: Any) -> Any:
        """`fn(calls, shared, by_lane)` on each group's own lanes, with the results joined."""
        if not self.axes:
            return fn(calls, shared, by_lane)
        specs = jax.tree.structure(calls).unflatten(map(self._spec, calls.varying))
        return jax.shard_map(
            fn,
            mesh=self.mesh,
            in_specs=(specs, self._spec(False), self._spec(True)),
            out_specs=self._spec(True),
            axis_names=set(self.axes),
            check_vma=False,
        )(calls, shared, by_lane)

    def total(self, count: jax.Array) -> jax.Array:
        """Inside `locally`: the sum over the groups."""
        return jax.lax.psum(count, self.axes) if self.axes else count

    # What a group's lanes share in a carry may differ from group to group, for instance where a
    # loop runs until all of them are done. Outside `locally` it has a leading axis of groups.

    def entered(self, carry: Lanes) -> Lanes:
        return _map_shared(lambda u: u[0], carry) if self.axes else carry

    def left(self, carry: Lanes) -> Lanes:
        return _map_shared(lambda u: jnp.asarray(u)[None], carry) if self.axes else carry

    def merged(self, carry: Lanes, lanes: int) -> Lanes:
        """The carry as one device would hold it. Where the groups differ, each lane gets a copy."""
        if not self.axes:
            return carry
        agree = iter(sharding.to_host(_agree(_shared(carry))))
        varying = tuple(own or not next(agree) for own in carry.varying)
        return _merge(carry, varying, lanes // self.count)

    def parted(self, carry: Lanes) -> Lanes:
        """The reverse of `merged`."""
        return _part(carry, self) if self.axes else carry


def _shared(lanes: Lanes) -> list[Any]:
    return [u for u, own in zip(jax.tree.leaves(lanes), lanes.varying, strict=True) if not own]


def _map_shared(fn: Callable[[Any], Any], lanes: Lanes) -> Lanes:
    flags = iter(lanes.varying)
    return jax.tree.map(lambda u: u if next(flags) else fn(u), lanes)


@functools.partial(jax.jit, static_argnames="spread")
def _distribute(tree: Any, spread: Spread) -> Any:
    def constrained(leaf: jax.Array) -> jax.Array:
        # Other axes may hold rows, and stay sharded as they are.
        rest = [PartitionSpec.UNCONSTRAINED] * (leaf.ndim - 1)
        layout = NamedSharding(spread.mesh, PartitionSpec(spread.axes, *rest))  # type: ignore[arg-type]
        return jax.lax.with_sharding_constraint(leaf, layout)

    return jax.tree.map(constrained, tree)


@functools.partial(jax.jit, static_argnames="spread")
def _part(carry: Lanes, spread: Spread) -> Lanes:
    return _distribute(
        _map_shared(lambda u: jnp.broadcast_to(u, (spread.count, *u.shape)), carry), spread
    )


@jax.jit
def _agree(leaves: list[jax.Array]) -> list[jax.Array]:
    return [jnp.array_equal(u, jnp.roll(u, 1, 0), arrays.is_float(u)) for u in leaves]


@functools.partial(jax.jit, static_argnames=("varying", "each"))
def _merge(carry: Lanes, varying: tuple[bool, ...], each: int) -> Lanes:
    leaves, structure = jax.tree.flatten(carry.tree)
    merged = [
        u if own else u[np.arange(len(u) * each) // each] if widened else u[0]
        for u, own, widened in zip(leaves, carry.varying, varying, strict=True)
    ]
    return Lanes(structure.unflatten(merged), varying)
