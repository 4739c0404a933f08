"""The scales of a smooth function near a point, for when those at the origin say nothing of it.

A quadratic has the gradient ∇f(x) − Hx at the origin. Where the true one is far larger than that,
f grows faster than a quadratic on the way, as next to a pole, and any point would look stationary.
"""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.functions.rules.sum import as_sum

REACH = 1 / 64
"""H·x comes from the gradients at (1 ± REACH)·x."""
MARGIN = 100
"""The origin's scales stand unless they are this many times those near x."""


class Origin(NamedTuple):
    """The scale of the gradient; and whether f is undefined, or else flat, at x = 0."""

    slope: jax.Array
    pole: jax.Array
    flat: jax.Array


def gradient_units(diagonal: Tree | None) -> Tree | None:
    """Weights that make the entries of a gradient comparable, from `Function.diagonal`."""
    if diagonal is None:
        return None
    typical = tree.max_abs(diagonal)
    return jax.tree.map(
        lambda d: tree.ratio(1, jnp.sqrt(jnp.where(d > 0, d, typical)), 1), diagonal
    )


def norm_in(units: Tree | None, gradient: Tree) -> jax.Array:
    scaled = gradient if units is None else jax.tree.map(operator.mul, units, gradient)
    return tree.scaled_norm(scaled)


def scales_near(
    f: Function, x: Tree, at: Evaluation, origin: Origin, units: Tree | None, resolution: Any
) -> tuple[jax.Array, jax.Array]:
    """Upper limits on the scales of the gradient and of the value."""

    def probe(factor: jax.Array) -> jax.Array:
        gradient = f.subgradient(tree.scale(factor, x))
        change = tree.scale(1 / REACH, tree.sub(gradient, at.gradient))
        sizes = norm_in(units, change), tree.abs_dot(change, x)
        return jnp.stack([tree.number(size, x) for size in sizes])

    probes = lax.map(probe, jnp.array([1 - REACH, 1 + REACH], tree.dtype(x)))
    slope, pole, flat = origin
    around = jnp.where(jnp.isfinite(probes), probes, 0).max(axis=0)
    near = around[0] + norm_in(units, at.gradient)
    rise = around[1] + tree.abs_dot(at.gradient, x)
    # As after a good fit, a value that is small beside its terms needs a smaller gradient.
    shrink = jnp.clip(tree.safe_sqrt(tree.ratio(abs(at.value), rise, 1)), resolution, 1)
    # Towards a minimum at the origin itself, all that is near x vanishes with the gradient.
    known = (near > 0) & (pole | ~flat)
    limit = jnp.where(known & (slope > MARGIN * near), shrink * near, jnp.inf)
    limit = jnp.where(known & pole, jnp.minimum(limit, near), limit)
    size = jnp.where(rise > 0, MARGIN * (rise + abs(at.value)), jnp.inf)

    if typical := [u for term in as_sum(f).terms if (u := term.typical_value(x)) is not None]:
        most = MARGIN * (abs(at.value) + sum(typical))
        most = jnp.where(most > 0, most, jnp.inf)
        limit = jnp.minimum(limit, tree.ratio(most, tree.scaled_norm(x), jnp.inf))
        size = jnp.minimum(size, most)
    return limit, size
