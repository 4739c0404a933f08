"""The scales of a black-box function, and the residual that is measured against them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.methods.polyhedral.cuts import Cut

FIRST_DECREASE = 0.05
"""The first step aims to lower the objective by this share of its size."""
NEAR_ZERO = 1e-3
"""An optimum that may be 0 is measured against this share of its distance from f(0)."""
NEARBY = 16
"""A cut whose numbers are at most this many times those at the centre rounds no worse than f there."""


class Gauge(Module):
    """The scales of f: its value and slope at the start and at the origin, and a first step size."""

    start: jax.Array
    first_value: jax.Array
    first_slope: jax.Array
    origin_value: jax.Array
    origin_slope: jax.Array
    first_step: jax.Array
    spans: jax.Array
    """For each entry, the largest magnitude that it has had in a slope."""

    @staticmethod
    def of(u: jax.Array, value: Any, slope: Any, origin_value: Any, origin_slope: Any) -> Gauge:
        steep, origin_steep = tree.scaled_norm(slope), tree.scaled_norm(origin_slope)
        known = jnp.isfinite(origin_value + origin_steep)
        base, base_steep = tree.where(known, (origin_value, origin_steep), (value, 0 * steep))
        length = FIRST_DECREASE * tree.ratio(abs(value), steep)
        size = tree.scaled_norm(u)
        length = jnp.where(length > 0, length, FIRST_DECREASE * jnp.where(size > 0, size, 1))
        return Gauge(
            start=u,
            first_value=value,
            first_slope=steep,
            origin_value=base,
            origin_slope=base_steep,
            first_step=tree.ratio(length, steep, 1),
            spans=abs(slope),
        ).with_slope(origin_slope)

    def with_slope(self, slope: jax.Array) -> Gauge:
        sizes = jnp.where(jnp.isfinite(slope), abs(slope), 0)
        return self.replace(spans=jnp.maximum(self.spans, sizes))

    def length(self, u: jax.Array) -> jax.Array:
        """A typical length at u: its norm, its distance from the start, or that of the first step."""
        travelled = jnp.maximum(tree.scaled_norm(u), tree.scaled_norm(u - self.start))
        return jnp.maximum(travelled, self.first_step * self.first_slope)

    def longest_step(self, u: jax.Array, steepness: jax.Array) -> jax.Array:
        """Beyond this t, the rounding of t times a mean of slopes is no longer small beside x."""
        return tree.ratio(1e-3 / tree.eps(u) * self.length(u), steepness, self.first_step)

    def lowered(self, cut: Cut, size: jax.Array) -> Cut:
        """The cut, lowered by its rounding error if its numbers are far larger than `size`.

        A cut from a distant start then cannot end the run early, and a nearer one soon replaces it.
        """
        near = NEARBY * (size + abs(self.origin_value))
        excess = jnp.where(near > 0, jnp.maximum(cut.size - near, 0), 0)
        return cut._replace(offset=cut.offset - 2 * tree.eps(size) * excess, size=cut.size - excess)

    def looks_unbounded(self, value: jax.Array) -> jax.Array:
        """Whether the objective has fallen so far that its size at the start is lost in rounding."""
        size = abs(self.first_value) + self.first_slope * self.length(self.start)
        return (size > 0) & (value < -size / tree.eps(value) ** 1.5)

    def residual(
        self,
        g: Function,
        x: Tree,
        value: jax.Array,
        cut: Cut,
        t: jax.Array,
        exact: bool = False,
    ) -> jax.Array:
        """How much lower the objective can be within ‖x‖ of x, relative to its value.

        `cut` lies below f, whose value at x is `value`. With a subgradient of g it gives an
        ε-subgradient s of f + g, and the residual is (ε + ‖s‖·‖x‖)/|f + g|. s must also be small
        beside the slopes that it is a mean of: by the root of the tolerance, or to rounding if f is
        polyhedral (`exact`). Each entry is compared with its own span too, so that units do not matter.
        """
        (u, restore), eps = tree.ravel(x), tree.eps(x)
        steepness = cut.norm
        floor = jnp.maximum(self.origin_slope, eps**0.5 * self.first_slope)
        z = u - t * cut.slope
        near = tree.flat(g.prox(restore(z), t))
        slope = cut.slope + (z - near) / t
        error = value - cut.offset - cut.slope @ u
        error += g.cost(x) - g.cost(restore(near)) - (z - near) @ (u - near) / t

        rounding = 8 * eps * (steepness + tree.scaled_norm(z - near) / t)
        norm = jnp.maximum(tree.scaled_norm(slope) - rounding, 0)
        radius = jnp.maximum(tree.scaled_norm(u), t * norm)
        gap = jnp.maximum(abs(error) - 8 * eps * (cut.size + abs(value)), 0) + norm * radius
        total = value + g.cost(x)
        share = jnp.where(2 * gap >= abs(total), NEAR_ZERO, jnp.minimum(eps**0.5, NEAR_ZERO))
        scale = jnp.maximum(abs(total), share.astype(u.dtype) * abs(self.origin_value - total))
        # Only an optimum of 0 at the origin has no scale but that of the start.
        bare = (abs(self.origin_value) <= eps * abs(self.first_value)) & (
            total >= self.origin_value
        )
        scale = jnp.maximum(scale, jnp.where(bare, eps**0.5 * abs(self.first_value - total), 0))
        tilt = tree.ratio(norm, jnp.maximum(steepness, floor), jnp.sign(norm))
        tilt = jnp.where(tilt > eps**0.75, 1, 0 * tilt) if exact else tilt**2
        spans = jnp.maximum(self.spans + abs(z - near) / t, eps**0.5 * steepness)
        shares = tree.ratio(jnp.maximum(abs(slope) - rounding, 0), spans)
        tilt = jnp.maximum(tilt, jnp.mean(shares**2))
        return jnp.maximum(jnp.where(gap == 0, 0, tree.ratio(gap, scale, jnp.inf)), tilt)
