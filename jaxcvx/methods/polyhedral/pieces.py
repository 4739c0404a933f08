"""The terms of an extended monotropic program that have variables of their own in the master.

A piece stands for f(z). It gives the prox of its model in its own variables v, where z is a linear
image of v. From the master's solution it refines the model, and gives an affine function below f.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.methods.polyhedral import inner
from jaxcvx.methods.polyhedral.breakpoints import Tangents, piecewise_prox, where_slope_is
from jaxcvx.methods.polyhedral.explicit_sets import flattened, has_bounds
from jaxcvx.methods.polyhedral.hull import Hull

BREAKPOINTS = 16
MOST_VERTICES = 64


class TypicalSizes(NamedTuple):
    """A typical length and a typical slope."""

    length: jax.Array
    price: jax.Array


class PieceSolution(NamedTuple):
    """The master's solution for one piece.

    `z` is the term's argument and `multiplier` that of the equation that ties it to x.
    `subgradient` is that of the model at `v`, as the prox gave it.
    """

    v: jax.Array
    z: jax.Array
    multiplier: jax.Array
    subgradient: jax.Array


class Refined(NamedTuple):
    """The next model and variables, with a cut f(u) ≥ ⟨slope, u⟩ − conjugate of magnitude `size`."""

    model: Any
    v: jax.Array
    slope: jax.Array
    conjugate: jax.Array
    size: jax.Array
    outside: Any = 0.0
    """The relative distance of z from the domain of the model."""


class Piece:
    """The equation z = 0. It has no variables; the other pieces override what they need."""

    separable = True

    def __init__(self, f: Function, restore: Callable[[jax.Array], Tree]) -> None:
        self.f, self.restore = f, restore

    def start(self, z: jax.Array, units: TypicalSizes) -> tuple[Any, jax.Array]:
        return (), z[:0]

    def columns(self, model: Any, z: jax.Array) -> jax.Array:
        """The matrix that takes v to z."""
        return jnp.zeros((len(z), 0), z.dtype)

    def prox(self, model: Any, v: jax.Array, t: jax.Array) -> jax.Array:
        return v

    def refine(self, model: Any, found: PieceSolution, units: TypicalSizes) -> Refined:
        zero = tree.number(0, found.z)
        return Refined(model, found.v, found.multiplier, zero, zero)


class ExactPiece(Piece):
    """A term that is kept as it is, through its prox."""

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.f.separable

    def start(self, z: jax.Array, units: TypicalSizes) -> tuple[Any, jax.Array]:
        return (), z

    def columns(self, model: Any, z: jax.Array) -> jax.Array:
        return jnp.eye(len(z), dtype=z.dtype)

    def prox(self, model: Any, v: jax.Array, t: jax.Array) -> jax.Array:
        return tree.flat(self.f.prox(self.restore(v), t))

    def refine(self, model: Any, found: PieceSolution, units: TypicalSizes) -> Refined:
        v, slope, cost = found.v, found.subgradient, self.f.cost(self.restore(found.v))
        return Refined(model, v, slope, slope @ v - cost, abs(slope) @ abs(v) + abs(cost))


class EntrywisePiece(ExactPiece):
    """A separable term on a box, with an outer or inner model of each entry."""

    separable = True  # type: ignore[assignment]

    def __init__(self, f: Function, restore: Any, box: Function, outer: bool) -> None:
        super().__init__(f, restore)
        self.box, self.outer = box, outer

    def _bounds(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not has_bounds(self.box):
            return jnp.full_like(z, -jnp.inf), jnp.full_like(z, jnp.inf)
        box = flattened(self.box, self.restore(z))
        return box.lower, box.upper

    def _value(self, u: jax.Array) -> jax.Array:
        return self.f(self.restore(u))

    def _subgradient(self, u: jax.Array) -> jax.Array:
        return tree.flat(self.f.subgradient(self.restore(u)))

    def _joined(self, tangents: Tangents, reference: jax.Array, points: jax.Array) -> Tangents:
        def join(tangents: Tangents, u: jax.Array) -> tuple[Tangents, None]:
            new = Tangents.at(self._value, self._subgradient, reference, u)
            return tangents.joined(new, self.outer), None

        return jax.lax.scan(join, tangents, points)[0]

    def start(self, z: jax.Array, units: TypicalSizes) -> tuple[Any, jax.Array]:
        lower, upper = self._bounds(z)
        z = jnp.clip(z, lower, upper)
        here = Tangents(z, jnp.zeros_like(z), self._subgradient(z))
        tangents = jax.tree.map(lambda a: jnp.repeat(a[:, None], BREAKPOINTS, axis=1), here)
        sides = jnp.clip(jnp.stack([z - units.length, z + units.length]), lower[None], upper[None])
        return (self._joined(tangents, z, sides), z), z

    def prox(self, model: Any, v: jax.Array, t: jax.Array) -> jax.Array:
        lower, upper = self._bounds(v)
        breaks, slopes = model[0].pieces(self.outer)
        u = piecewise_prox(breaks, slopes, v, t)
        return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))

    def refine(self, model: Any, found: PieceSolution, units: TypicalSizes) -> Refined:
        (tangents, reference), v = model, found.v
        lower, upper = self._bounds(v)
        known = jnp.clip(v, tangents.points[:, 0], tangents.points[:, -1])
        new = v
        if not self.outer:
            low, high = jnp.maximum(v - units.length, lower), jnp.minimum(v + units.length, upper)
            new = where_slope_is(self._subgradient, found.subgradient, low, high, known)
        # Where f has no tangent, as at the edge of its domain, go most of the way there.
        new = jnp.where(jnp.isfinite(self._subgradient(new)), new, new + (known - new) / 8)
        tangents = self._joined(tangents, reference, new[None])
        slope, conjugates = tangents.conjugate(found.subgradient, lower, upper)
        base = self._value(reference)
        size = jnp.sum(abs(conjugates)) + abs(slope) @ abs(v) + len(v) ** 0.5 * abs(base)
        return Refined((tangents, reference), v, slope, jnp.sum(conjugates) - base, size)


class Elastic(NamedTuple):
    """An inner model, in weights times `length`. z may leave its hull at the cost `price`·‖·‖₁."""

    hull: Hull
    length: jax.Array
    price: jax.Array


class HullPiece(Piece):
    """A term that is replaced by the hull of points on its graph. v is the weights and the slack."""

    separable = False

    def _vertex(self, slope: jax.Array) -> inner.Vertex:
        point = inner.vertex_for(self.f, self.restore(slope))
        return inner.Vertex(tree.flat(point), self.f.cost(point))

    def start(self, z: jax.Array, units: TypicalSizes) -> tuple[Any, jax.Array]:
        capacity = inner.default_capacity(len(z) + 2, MOST_VERTICES)
        hull = Hull.of(self._vertex(jnp.zeros_like(z)), capacity, z.dtype)
        model = Elastic(hull, units.length, 2 * units.price)
        return model, jnp.concatenate([model.length * hull.weights, z - hull.mean().point])

    def columns(self, model: Any, z: jax.Array) -> jax.Array:
        return jnp.hstack(
            [model.hull.points.point.T / model.length, jnp.eye(len(z), dtype=z.dtype)]
        )

    def prox(self, model: Any, v: jax.Array, t: jax.Array) -> jax.Array:
        hull, length, price = model
        weights, slack = jnp.split(v, [len(hull.weights)])
        weights = inner.InnerModel(hull.points.height, hull.live).prox(
            weights / length, t / length**2
        )
        return jnp.concatenate([length * weights, slack - jnp.clip(slack, -t * price, t * price)])

    def refine(self, model: Any, found: PieceSolution, units: TypicalSizes) -> Refined:
        (hull, length, price), slope = model, found.multiplier
        weights, slack = jnp.split(found.v, [len(hull.weights)])
        hull, vertex = hull.replace(weights=weights / jnp.sum(weights)), self._vertex(-slope)
        conjugate, mean = slope @ vertex.point - vertex.height, hull.mean()
        # Slack that no new vertex promises to remove is too cheap.
        promise = conjugate - (slope @ mean.point - mean.height)
        cheap = promise < price * jnp.sum(abs(slack)) / 2
        hull, _ = inner.with_vertex(hull, hull.points.point, vertex, vertex.point)
        ceiling = jnp.finfo(price.dtype).max ** 0.25
        return Refined(
            Elastic(hull, length, jnp.where(cheap, jnp.minimum(4 * price, ceiling), price)),
            jnp.concatenate([length * hull.weights, slack]),
            slope,
            conjugate,
            abs(slope) @ abs(vertex.point) + abs(vertex.height),
            tree.ratio(tree.max_abs(slack), tree.max_abs(slack) + tree.max_abs(mean.point)),
        )
