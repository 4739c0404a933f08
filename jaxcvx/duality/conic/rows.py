"""The functions h that the standard form applies to runs of rows z = Ax.

A multiplier y of a run is a subgradient of h at z, so it points out of a set.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.sets.cones import PSDCone, SecondOrderCone


class Layout(NamedTuple):
    """How a pytree lies in a flat vector. It is hashable, so a module can keep it as static."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(x: Tree) -> Layout:
        leaves, structure = jax.tree.flatten(x)
        return Layout(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def restore(self, flat: jax.Array) -> Tree:
        """The tree in the first entries of `flat`."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(flat[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return self.structure.unflatten(leaves)


class Misfit(NamedTuple):
    """How far a pair (z, y) is from y ∈ ∂h(z)."""

    cost: jax.Array
    """h(z), with constraints left out."""
    excess: jax.Array
    """z minus the nearest point of the domain."""
    side: jax.Array
    """For each row: the magnitude of that point, or of the cone's offset if that is larger."""
    gaps: jax.Array
    """Terms that add up to cost + h*(y) − ⟨y, z⟩."""


class RowRun(Module):
    """A function h of consecutive rows. By default it takes part in no proof by a ray."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    def multiplier(self, z: jax.Array, weight: jax.Array) -> jax.Array:
        """weight·(z − prox of h at z with step 1/weight): the prox of h* by Moreau's identity."""
        raise NotImplementedError

    def misfit(self, z: jax.Array, y: jax.Array, reach: jax.Array) -> Misfit:
        """How far y is from a subgradient at z. `reach` is a typical ratio of z to y."""
        raise NotImplementedError

    def pool(self, sizes: jax.Array) -> jax.Array:
        """The same number for all rows that can only be scaled together."""
        return jnp.full_like(sizes, jnp.max(sizes))

    def offsets(self, dtype: Any) -> jax.Array:
        """The room that z = 0 has on either side of each row; negative where it lies outside."""
        return jnp.zeros((2, self.size), dtype)

    def prices(self, dtype: Any) -> jax.Array:
        """The magnitude of each row's multiplier where it is known, and otherwise 0."""
        return jnp.zeros(self.size, dtype)

    def farkas(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A point near y at which the support function of the domain is finite, and its terms."""
        return jnp.zeros_like(y), jnp.zeros_like(y)

    def recession(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slope of h far along the direction z, and how fast each row leaves the domain."""
        return tree.number(0, z), abs(z)


class Interval(RowRun):
    """Σ aboveᵢ·(zᵢ − upperᵢ)₊ + belowᵢ·(lowerᵢ − zᵢ)₊.

    An infinite price makes a bound hard. `below` and `above` are None when all bounds are hard.
    """

    lower: jax.Array
    upper: jax.Array
    below: jax.Array | None = None
    above: jax.Array | None = None
    equalities: bool = static(default=True)
    """False if no row can be a hard equality, whatever the numbers."""

    @staticmethod
    def join(parts: list[Interval]) -> Interval:
        if len(parts) == 1:
            return parts[0]
        soft = any(part.above is not None for part in parts)
        fields = ((p.lower, p.upper, *(p.slopes if soft else ())) for p in parts)
        joined: Any = map(jnp.concatenate, zip(*fields, strict=True))
        return Interval(*joined, equalities=any(part.equalities for part in parts))  # type: ignore[misc]

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def slopes(self) -> tuple[jax.Array, jax.Array]:
        """`below` and `above` as arrays."""
        if self.below is None or self.above is None:
            return (jnp.full_like(self.lower, jnp.inf),) * 2
        return self.below, self.above

    def multiplier(self, z: jax.Array, weight: jax.Array) -> jax.Array:
        y = weight * (z - jnp.clip(z, self.lower, self.upper))
        return y if self.below is None else jnp.clip(y, -self.below, self.above)

    def _beyond(self, outside: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and the excess of rows that lie this far above their bounds, or below."""
        if self.below is None or self.above is None:
            return jnp.zeros_like(outside), outside
        price = jnp.where(outside > 0, self.above, self.below)
        hard = price == jnp.inf
        return jnp.where(hard, 0, price) * abs(outside), jnp.where(hard, outside, 0)

    def _bound(self, y: jax.Array) -> jax.Array:
        return jnp.where(y > 0, self.upper, jnp.where(y < 0, self.lower, 0))

    def misfit(self, z: jax.Array, y: jax.Array, reach: jax.Array) -> Misfit:
        nearest = jnp.clip(z, self.lower, self.upper)
        costs, excess = self._beyond(z - nearest)
        return Misfit(jnp.sum(costs), excess, abs(nearest), costs + y * (self._bound(y) - z))

    def pool(self, sizes: jax.Array) -> jax.Array:
        return sizes

    def offsets(self, dtype: Any) -> jax.Array:
        return jnp.stack([self.upper, -self.lower])

    def prices(self, dtype: Any) -> jax.Array:
        return jnp.maximum(*map(finite_sizes, self.slopes))

    def farkas(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        bound = self._bound(y)
        y = jnp.where(jnp.isfinite(bound), self._beyond(y)[1], 0)
        return y, y * jnp.where(y == 0, 0, bound)

    def recession(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        costs, excess = self._beyond(jnp.where(jnp.isfinite(self._bound(z)), z, 0))
        return jnp.sum(costs), excess


def finite_sizes(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), abs(values), 0)


class Cones(RowRun):
    """offset − z lies in a product of equal self-dual cones, one for each row of `offset`.

    The multiplier lies in the same cones.
    """

    offset: jax.Array

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def room(self) -> jax.Array:
        """The size of each cone's offset, negated unless z = 0 is known to lie that far inside."""
        return -jnp.max(abs(self.offset), axis=1)

    def project_one(self, u: jax.Array) -> jax.Array:
        raise NotImplementedError

    def project(self, u: jax.Array) -> jax.Array:
        """Project onto the cones themselves, without the offset."""
        return jax.vmap(self.project_one)(u.reshape(self.offset.shape)).ravel()

    def multiplier(self, z: jax.Array, weight: jax.Array) -> jax.Array:
        return weight * self.project(z - self.offset.ravel())

    def misfit(self, z: jax.Array, y: jax.Array, reach: jax.Array) -> Misfit:
        slack = self.offset.ravel() - z
        size = self.pool(jnp.maximum(abs(z), abs(self.offset.ravel())))
        gaps = jnp.sum((y * slack).reshape(self.offset.shape), axis=1)
        return Misfit(tree.number(0, z), self.project(-slack), size, gaps)

    def pool(self, sizes: jax.Array) -> jax.Array:
        largest = jnp.max(sizes.reshape(self.offset.shape), axis=1, keepdims=True)
        return jnp.broadcast_to(largest, self.offset.shape).ravel()

    def offsets(self, dtype: Any) -> jax.Array:
        # One for each cone, so that a large cone does not outvote all other rows.
        first = jnp.zeros_like(self.offset).at[:, 0].set(self.room)
        return jnp.stack([first.ravel()] * 2)

    def farkas(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = self.project(y)
        return y, y * self.offset.ravel()

    def recession(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return tree.number(0, z), abs(self.project(z))


class SecondOrder(Cones):
    """Each cone holds the u with u[0] ≥ ‖u[1:]‖."""

    @property
    def room(self) -> jax.Array:
        inside = self.offset[:, 0] > 2 * jnp.sum(abs(self.offset[:, 1:]), axis=1)
        return jnp.where(inside, self.offset[:, 0], super().room)

    def project_one(self, u: jax.Array) -> jax.Array:
        return SecondOrderCone().project(u)


class Semidefinite(Cones):
    """Each cone holds the u for which `unpack(u)` has no negative eigenvalue."""

    def project_one(self, u: jax.Array) -> jax.Array:
        return pack(PSDCone().project(unpack(u)))


def order_of(packed: int) -> int:
    """The order of the matrix whose triangle has this many entries."""
    return math.isqrt(2 * packed)


def pack(matrix: jax.Array) -> jax.Array:
    """The lower triangle by columns, times √2 off the diagonal, which keeps inner products."""
    order = matrix.shape[-1]
    i, j = np.triu_indices(order)
    entries = matrix.reshape(*matrix.shape[:-2], -1)[..., i * order + j]
    factors = np.where(i == j, 1, math.sqrt(2)).astype(matrix.dtype)
    return entries * jnp.broadcast_to(factors, entries.shape)


def unpack(packed: jax.Array) -> jax.Array:
    """The inverse of `pack`, along the last axis."""
    order = order_of(packed.shape[-1])
    i, j = np.triu_indices(order)
    place = np.zeros((order, order), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    factors = np.where(i == j, 1, math.sqrt(0.5)).astype(packed.dtype)
    return (packed * jnp.broadcast_to(factors, packed.shape))[..., place]


class Opaque(RowRun):
    """factor·function of a pytree, known only by its own operations."""

    function: Function
    factor: Scalar
    layout: Layout = static()

    @property
    def size(self) -> int:
        return self.layout.size

    def cost(self, z: jax.Array) -> jax.Array:
        return self.factor * self.function.cost(self.layout.restore(z))

    def prox(self, z: jax.Array, step_sizes: jax.Array) -> jax.Array:
        """The prox, for step sizes that are all equal."""
        return tree.flat(self.function.prox(self.layout.restore(z), self.factor * step_sizes[0]))

    def multiplier(self, z: jax.Array, weight: jax.Array) -> jax.Array:
        return weight * (z - self.prox(z, 1 / weight))

    def misfit(self, z: jax.Array, y: jax.Array, reach: jax.Array) -> Misfit:
        near, cost = self.prox(z + reach * y, reach), self.cost(z)
        gaps = jnp.append(y * (near - z), cost - self.cost(near))
        return Misfit(cost, z - near, self.pool(abs(z)), gaps)

    def prices(self, dtype: Any) -> jax.Array:
        slope = self.function.subgradient(
            self.layout.restore(jnp.arange(self.size, dtype=dtype) + 1)
        )
        return self.factor * finite_sizes(tree.flat(slope))

    def farkas(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        function = self.function
        if not (function.is_set and function.bounded and function.supports("lmo")):
            return super().farkas(y)
        return y, y * tree.flat(function.lmo(self.layout.restore(-y)))
