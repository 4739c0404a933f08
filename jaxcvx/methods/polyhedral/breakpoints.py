"""A piecewise linear model of a separable function, with its own breakpoints for every entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree

BATCH = 128
"""The values of this many entries are computed in one `vmap`."""
OUTSIDE = 2
"""Beyond its last points an inner model rises this many times as steeply as any tangent."""

OfVector = Callable[[jax.Array], jax.Array]


class Tangents(NamedTuple):
    """Points on the graph of each fⱼ, in order along the last axis, with the slope at each.

    The tangents make the outer model and the chords the inner one. Values are counted from a fixed
    reference point.
    """

    points: jax.Array
    values: jax.Array
    slopes: jax.Array

    @staticmethod
    def at(f: OfVector, subgradient: OfVector, reference: jax.Array, u: jax.Array) -> Tangents:
        """One tangent for each entry. A function gives only its total, so entries move one by one."""
        base, index = f(reference), jnp.arange(len(u))
        values = lax.map(
            lambda j: f(jnp.where(index == j, u, reference)) - base, index, batch_size=BATCH
        )
        return Tangents(u, values, subgradient(u))

    def joined(self, new: Tangents, outer: bool) -> Tangents:
        """Add a tangent, and drop a repeated one or else the last one on the longer side."""
        usable = jnp.isfinite(new.points + new.values + new.slopes)
        new = jax.tree.map(lambda n, old: jnp.where(usable, n, old[:, 0])[:, None], new, self)
        both = Tangents(*(jnp.concatenate(pair, axis=1) for pair in zip(self, new, strict=True)))
        points, slopes, values = lax.sort((both.points, both.slopes, both.values), num_keys=2)
        capacity = self.points.shape[1]
        repeated = (jnp.diff(slopes) == 0) & (outer | (jnp.diff(points) == 0))
        end = jnp.where(2 * jnp.sum(points < new.points, axis=1) > capacity, 0, capacity)
        dropped = jnp.where(jnp.any(repeated, axis=1), jnp.argmax(repeated, axis=1), end)
        kept = jnp.arange(capacity)[None] < dropped[:, None]
        return Tangents(*(jnp.where(kept, a[:, :-1], a[:, 1:]) for a in (points, values, slopes)))

    def pieces(self, outer: bool) -> tuple[jax.Array, jax.Array]:
        """The breakpoints, and the slopes before, between and after them."""
        p, v, s = self
        # Convexity orders these numbers; where rounding does not, they are clipped.
        if outer:
            rise = jnp.diff(v) - s[:, 1:] * jnp.diff(p)
            return p[:, :-1] + jnp.clip(tree.ratio(-rise, jnp.diff(s)), 0, jnp.diff(p)), s
        chords = jnp.clip(tree.ratio(jnp.diff(v), jnp.diff(p)), s[:, :-1], s[:, 1:])
        wall = jnp.full_like(p[:, :1], OUTSIDE * tree.max_abs(s))
        return p, jnp.concatenate([-wall, chords, wall], axis=1)

    def conjugate(
        self, slope: jax.Array, lower: jax.Array, upper: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The nearest slope at which the tangents bound f* on the box, and each entry's bound."""
        p, v, s = self
        within = jnp.clip(slope, s[:, 0], s[:, -1])
        inside = jax.vmap(jnp.interp)(within, lax.cummax(s, axis=1), s * p - v)
        end = jnp.where(slope > within, upper, lower)
        closed = jnp.isfinite(end)
        return jnp.where(closed, slope, within), inside + jnp.where(closed, end, 0) * (
            slope - within
        )


def piecewise_prox(breaks: jax.Array, slopes: jax.Array, z: jax.Array, t: jax.Array) -> jax.Array:
    """The prox of t times the function with these pieces, entry by entry."""
    passed = jnp.sum(z[:, None] >= breaks + t * slopes[:, :-1], axis=1)[:, None]
    moved = z - t * jnp.take_along_axis(slopes, passed, axis=1)[:, 0]
    last = jnp.take_along_axis(breaks, jnp.maximum(passed - 1, 0), axis=1)[:, 0]
    return jnp.where((passed[:, 0] > 0) & (moved < last), last, moved)


def where_slope_is(
    subgradient: OfVector, slope: jax.Array, low: jax.Array, high: jax.Array, start: jax.Array
) -> jax.Array:
    """By bisection, the point of each interval at which fⱼ has the slope; `start` is in its domain."""

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        found = subgradient(middle)
        past = jnp.where(jnp.isfinite(found), found > slope, middle > start)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    left, right = lax.fori_loop(0, jnp.finfo(slope.dtype).nmant + 8, halve, (low, high))
    # The end farther from `start` lies past a kink, so that the slopes around it are both known.
    return jnp.where(right > start, right, left)
