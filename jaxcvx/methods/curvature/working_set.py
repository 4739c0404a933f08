"""The features on which a proximal Newton step works, and the penalty on those alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import lane_max
from jaxcvx.core.tree import Tree
from jaxcvx.linear.operator import along_rows

SMALLEST = 128
"""The first size of a working set. Up to twice as many features are not worth a choice."""
MOST_SIZES = 5
"""Each size is a branch of the program to compile."""
NEAR = 4
"""Features are ranked by how far they would move if the gradient were this many times larger."""
GROWTH, NEWCOMERS = 1 / 3, 64
"""A set takes in this many new features for each that is in use, and may always take in so many."""


def splits(penalty: Function, features: int) -> bool:
    """Whether the penalty is a sum over features, or over groups of them."""
    return penalty.separable or (penalty.groups is not None and len(penalty.groups) == features)


def ladder(capacity: int, crowding: float) -> tuple[int, ...]:
    """The sizes that a working set may have. With a `crowding` above 1 more of them are large."""
    count = min(MOST_SIZES, int(math.log(max(capacity / SMALLEST, 1), 1.8)) + 1)
    powers = ((k / (count - 1)) ** crowding for k in range(count - 1, 0, -1))
    return (*(16 * round(capacity * (SMALLEST / capacity) ** t / 16) for t in powers), capacity)


class Demand(NamedTuple):
    """For each feature: whether it is non-zero or would move in some lane, and a rank to choose by."""

    used: jax.Array
    wanted: jax.Array
    rank: jax.Array

    @staticmethod
    def of(
        penalty: Function,
        x: jax.Array,
        gradient: jax.Array,
        curvatures: jax.Array,
        running: jax.Array,
        common: Tree,
    ) -> Demand:
        """By the length of a proximal gradient step, over the running lanes that share `common`."""
        metric = metric_for(penalty, jnp.broadcast_to(along_rows(curvatures, x), x.shape))

        def length(boost: float) -> jax.Array:
            move = penalty.prox(x - boost * gradient / metric, 1 / metric) - x
            return metric_for(penalty, metric * move**2).reshape(len(x), -1).sum(axis=1)

        # A feature that cannot be 0, as under a box that excludes it, is always in use.
        used = ((x != 0) | (penalty.prox(0 * x, 1 / metric) != 0)).reshape(len(x), -1).any(axis=1)
        own = jnp.stack([used.astype(x.dtype), length(1), length(NEAR)])
        used, wanted, near = lane_max(jnp.where(running & (own > 0), own, 0), common)
        # In float32, for which a CPU has a fast top_k.
        share = tree.ratio(near, jnp.max(near)).astype(jnp.float32) ** 0.25
        rank = jnp.where(used > 0, 4, jnp.where(wanted > 0, 2 + share, share))
        return Demand(used > 0, (used > 0) | (wanted > 0), rank)

    def choice(self, sizes: tuple[int, ...]) -> jax.Array:
        """The first of `sizes` that has room, or the last; beyond those if they are all too full."""
        used, wanted = (jnp.sum(u, dtype=jnp.int32) for u in (self.used, self.wanted))
        needed = jnp.minimum(wanted, used + jnp.maximum(used // int(1 / GROWTH), NEWCOMERS))
        choice = jnp.sum(needed > jnp.array(sizes[:-1], jnp.int32), dtype=jnp.int32)
        overflows = (wanted > sizes[-1]) & (used > sizes[-1] - sizes[-1] // 16)
        return lane_max(jnp.where(overflows, len(sizes), choice), ())

    def best(self, count: int) -> jax.Array:
        """The features to work on, most needed first."""
        return lax.top_k(self.rank, count)[1]

    def outside(self, index: jax.Array, size: jax.Array) -> jax.Array:
        """Whether a feature is wanted that the first `size` of `index` leave out."""
        inside = self.wanted[index] & (jnp.arange(len(index), dtype=jnp.int32) < size)
        return jnp.sum(inside, dtype=jnp.int32) < jnp.sum(self.wanted, dtype=jnp.int32)


def metric_for(penalty: Function, curvatures: jax.Array) -> jax.Array:
    """Curvatures for each entry, averaged over the entries that the prox needs one step for."""
    if penalty.separable or penalty.supports("scaled_prox"):
        return curvatures
    if not splits(penalty, len(curvatures)):
        return jnp.broadcast_to(jnp.mean(curvatures), curvatures.shape)
    labels, rows = penalty.groups, curvatures.reshape(len(curvatures), -1).mean(axis=1)
    sums, counts = (
        jax.ops.segment_sum(u, labels, len(labels)) for u in (rows, jnp.ones_like(rows))
    )
    means = tree.ratio(sums, counts)[labels]
    return jnp.broadcast_to(along_rows(means, curvatures), curvatures.shape)


def restricted(penalty: Function, index: jax.Array | None, shape: tuple[int, ...]) -> Function:
    """The penalty of the rows at `index`, all others being 0."""
    if index is None:
        return penalty
    return penalty.on_rows(index, shape) or _Embedded(penalty, index, jnp.zeros(shape, bool))


class _Embedded(Function):
    """For a penalty without `on_rows`: its prox on some rows, by way of the whole array."""

    function: Function
    index: jax.Array
    whole: jax.Array

    @property
    def separable(self) -> bool:
        return self.function.separable

    @property
    def groups(self) -> jax.Array:
        """Each group is labelled by the place of its first row among those chosen."""
        old, count = jnp.asarray(self.function.groups)[self.index], len(self.index)
        places = jnp.arange(count, dtype=old.dtype)
        return jnp.full(len(self.whole), count, old.dtype).at[old].min(places)[old]

    def prox(self, x: Tree, step_size: Tree) -> Tree:
        point, steps = (self.whole.astype(x.dtype).at[self.index].set(u) for u in (x, step_size))
        if not self.separable:  # the rows left out get their group's step
            labels = self.function.groups
            steps = jax.ops.segment_max(steps, labels, len(labels))[labels]
        return self.function.prox(point, jnp.where(steps > 0, steps, 1))[self.index]
