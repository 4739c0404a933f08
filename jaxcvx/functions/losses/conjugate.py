"""An upper bound on the conjugate of a convex function of one number, from its values and slopes.

At a slope θ = ℓ′(u), the conjugate is θu − ℓ(u) exactly. It is convex, so between two such slopes it
lies below the chord. An upper bound on the conjugate is all that a duality gap needs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane

Rowwise = Callable[[jax.Array], jax.Array]

MOST_TRIALS = 80
EXPANSION = 16


class _Tangent(NamedTuple):
    at: jax.Array
    slope: jax.Array
    conjugate: jax.Array


def conjugate_above(
    value: Rowwise,
    slope: Rowwise,
    mean: Rowwise,
    z: jax.Array,
    curvature: jax.Array,
    target: jax.Array,
) -> jax.Array:
    """For each row, at least ℓ*(target); infinity where no two slopes enclose the target.

    The search starts at z with two Newton steps' length, expands until it has passed the target, and
    then bisects. It stops once the chords add less to the duality gap than the gap holds anyway.
    """

    def tangent(u: jax.Array) -> _Tangent:
        return _Tangent(u, theta := slope(u), theta * u - value(u))

    start, eps = tangent(z), tree.eps(z)
    way = jnp.sign(target - start.slope)

    def chord(near: _Tangent, far: _Tangent) -> jax.Array:
        share = tree.ratio(target - near.slope, far.slope - near.slope)
        between = near.conjugate + share * (far.conjugate - near.conjugate)
        arrived = abs(target - near.slope) <= 4 * eps * abs(target)
        enclosed = way * (far.slope - target) >= 0
        return jnp.where(arrived, near.conjugate, jnp.where(enclosed, between, jnp.inf))

    def below(end: _Tangent) -> jax.Array:
        return end.conjugate + (target - end.slope) * end.at

    def unfinished(carry: Any) -> jax.Array:
        near, far, _, count = carry
        least = jnp.maximum(below(near), below(far))
        gap = mean(least - below(start)) + abs(mean((target - start.slope) * z))
        rounding = eps * mean(abs(start.slope * z) + abs(start.conjugate))
        return any_lane(mean(chord(near, far) - least) > gap / 2 + rounding) & (count < MOST_TRIALS)

    def trial(carry: Any) -> Any:
        near, far, length, count = carry
        enclosed = way * (far.slope - target) >= 0
        new = tangent(jnp.where(enclosed, (near.at + far.at) / 2, near.at + way * length))
        finite, passed = jnp.isfinite(new.conjugate), way * (new.slope - target) >= 0
        near, far = tree.where(finite & ~passed, new, near), tree.where(finite & passed, new, far)
        return near, far, length * jnp.where(finite, EXPANSION, 1 / EXPANSION**2), count + 1

    typical = mean(abs(z))
    reach = abs(z) + jnp.where(typical > 0, typical, 1)
    length = jnp.fmin(2 * abs(tree.ratio(target - start.slope, curvature, reach)), reach)
    carry = start, start, jnp.maximum(length, 4 * eps * reach), jnp.int32(0)
    return chord(*lax.while_loop(unfinished, trial, carry)[:2])
