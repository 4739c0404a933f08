"""Batches of problems that keep what they share out of the batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Tree


@custom_vmap
def _lane_total(count: jax.Array) -> jax.Array:
    return count


@_lane_total.def_vmap
def _sum_over_lanes(size: int, batched: Any, count: jax.Array) -> tuple[jax.Array, bool]:
    return _lane_total(jnp.sum(count, axis=0, dtype=count.dtype) if batched[0] else count), False


def count_lanes(flag: jax.Array) -> jax.Array:
    """In how many lanes of the enclosing `vmap`s `flag` holds; 0 or 1 outside any."""
    return _lane_total(jnp.asarray(flag).astype(jnp.int32))


def any_lane(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether it holds in any lane.

    A loop or branch on this stays one loop or branch for the whole batch. On a flag of its own,
    `vmap` would give each lane a copy of everything in the carry and select among the copies.
    """
    return count_lanes(flag) > 0


def _across_lanes(reduce: Callable[[jax.Array, int], jax.Array]) -> Callable[[Tree, Tree], Tree]:
    @custom_vmap
    def pooled(values: Tree, common: Tree) -> Tree:
        return values

    @pooled.def_vmap
    def _(size: int, batched: Any, values: Tree, common: Tree) -> tuple[Tree, Tree]:
        def stacked(u: jax.Array, has_axis: bool) -> jax.Array:
            return u if has_axis else jnp.broadcast_to(u, (size, *u.shape))

        values, apart = jax.tree.map(stacked, values, batched[0]), any(jax.tree.leaves(batched[1]))
        values = values if apart else jax.tree.map(lambda u: reduce(u, 0), values)
        return pooled(values, common), jax.tree.map(lambda _: apart, values)

    return pooled


lane_sum = _across_lanes(lambda u, axis: jnp.sum(u, axis, u.dtype))
"""`lane_sum(values, common)` adds `values` over those enclosing `vmap`s that do not batch `common`.

So lanes with the same data can share one result. Outside any `vmap` it returns `values`."""
lane_max = _across_lanes(jnp.max)
"""The same as `lane_sum`, with the largest value in the place of the sum."""


@custom_vmap
def differs_by_lane(flag: jax.Array) -> jax.Array:
    """Whether an enclosing `vmap` batches `flag`: a constant, which the compiler folds."""
    return jnp.asarray(False)


@differs_by_lane.def_vmap
def _is_batched(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return jnp.asarray(True) if batched[0] else differs_by_lane(flag), False


def varying_leaves(tree: Tree) -> tuple[bool, ...]:
    """Inside `vmap`: which leaves differ between the lanes."""
    leaves = jax.tree.leaves(tree)
    found = [False] * len(leaves)
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    probe = custom_vmap(lambda *values: ())

    @probe.def_vmap
    def _(size: int, batched: Any, *values: Any) -> Any:
        for i, flag in zip(traced, batched, strict=True):
            found[i] |= flag
        return (), ()

    probe(*(leaves[i] for i in traced))
    return tuple(found)


class Lanes(Module):
    """A pytree for many lanes: the `varying` leaves have a leading lane axis, the rest are shared."""

    tree: Tree
    varying: tuple[bool, ...] = static()

    @staticmethod
    def shared(tree: Tree) -> Lanes:
        return Lanes(tree, (False,) * len(jax.tree.leaves(tree)))

    @staticmethod
    def stacked(tree: Tree) -> Lanes:
        return Lanes(tree, (True,) * len(jax.tree.leaves(tree)))

    def own(self) -> list[Any]:
        """The leaves that vary."""
        return [u for u, v in zip(jax.tree.leaves(self.tree), self.varying, strict=True) if v]

    def with_own(self, own: list[Any]) -> Tree:
        """The tree with other values in the place of the leaves that vary."""
        leaves, structure = jax.tree.flatten(self.tree)
        new = iter(own)
        return structure.unflatten(
            [next(new) if v else u for u, v in zip(leaves, self.varying, strict=True)]
        )

    def take(self, index: Any) -> Lanes:
        """The lanes at an array of indices."""
        return Lanes(self.with_own(_take(self.own(), index)), self.varying)

    def lane(self, index: Any) -> Tree:
        """One lane, as a plain tree."""
        return self.with_own(_take(self.own(), index))

    def part(self, pick: Callable[[Tree], Tree]) -> Lanes:
        """The subtree that `pick` selects."""
        flags = jax.tree.structure(self.tree).unflatten(self.varying)
        return Lanes(pick(self.tree), tuple(jax.tree.leaves(pick(flags))))

    def widened(self, varying: tuple[bool, ...], count: int) -> Lanes:
        """The same lanes, with a lane axis on at least the leaves marked in `varying`."""
        leaves, structure = jax.tree.flatten(self.tree)
        wide = [
            jnp.broadcast_to(u, (count, *jnp.shape(u))) if new and not old else u
            for u, old, new in zip(leaves, self.varying, varying, strict=True)
        ]
        flags = tuple(a or b for a, b in zip(self.varying, varying, strict=True))
        return Lanes(structure.unflatten(wide), flags)

    def full(self, count: int) -> Tree:
        """The tree with a lane axis on every leaf."""
        return self.widened((True,) * len(self.varying), count).tree


@jax.jit
def _take(leaves: list[Any], index: Any) -> list[Any]:
    return [leaf[index] for leaf in leaves]


def over_lanes(fn: Callable[..., Tree], count: int, *arguments: Lanes) -> Lanes:
    """`vmap` of `fn`, whose result has a lane axis only where the lanes differ."""
    layout: list[Any] = []

    def one_lane(*own: list[Any]) -> Any:
        result = fn(*(a.with_own(leaves) for a, leaves in zip(arguments, own, strict=True)))
        leaves, structure = jax.tree.flatten(result)
        varying = varying_leaves(leaves)
        layout[:] = structure, varying
        return tuple(
            [u for u, v in zip(leaves, varying, strict=True) if v == side] for side in (True, False)
        )

    own, common = map(
        iter, jax.vmap(one_lane, out_axes=(0, None), axis_size=count)(*(a.own() for a in arguments))
    )
    structure, varying = layout
    return Lanes(structure.unflatten([next(own if v else common) for v in varying]), varying)
