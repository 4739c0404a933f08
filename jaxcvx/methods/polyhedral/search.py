"""Minimising a convex function of one number from its derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane

MOST_TRIALS = 60
OVERSHOOT = 1e-3
"""A slope this far above 0, relative to the first, is taken for 0: a secant step ends there."""


class _Bracket(NamedTuple):
    low: jax.Array
    high: jax.Array
    low_slope: jax.Array
    high_slope: jax.Array
    trial: jax.Array
    found: Any
    done: jax.Array
    trials: jax.Array


def limited_minimum(
    slope_at: Callable[[jax.Array], tuple[jax.Array, Any]],
    first_slope: jax.Array,
    at_zero: Any,
    limit: Any = 1,
    flatness: float = 0.1,
) -> tuple[jax.Array, Any, jax.Array]:
    """A step in [0, limit] at which the slope is down to `flatness` of the first, or the limit.

    `slope_at(s)` returns the derivative and whatever else it computed. That comes back with the
    step and the number of trials. A slope that is NaN counts as uphill.
    """

    def narrow(old: _Bracket) -> _Bracket:
        slope, found = slope_at(old.trial)
        near = slope <= -OVERSHOOT * first_slope
        low, low_slope, found = tree.where(
            near, (old.trial, slope, found), (old.low, old.low_slope, old.found)
        )
        high, high_slope = tree.where(near, (old.high, old.high_slope), (old.trial, slope))
        done = near & (slope >= flatness * first_slope) | (high - low <= 4 * tree.eps(low) * high)
        secant = low + (high - low) * tree.ratio(low_slope, low_slope - high_slope)
        # Secant steps alone crawl at a kink, and halving alone takes long to reach a tiny step.
        halved = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 16)
        trial = jnp.where((old.trials % 2 == 0) & (low < secant) & (secant < high), secant, halved)
        new = _Bracket(low, high, low_slope, high_slope, trial, found, done, old.trials + 1)
        return tree.where(old.done, old, new)

    zero, limit = jnp.zeros_like(first_slope), tree.number(limit, first_slope)
    idle = ~((first_slope < 0) & (limit > 0))
    start = _Bracket(zero, limit, first_slope, zero, limit, at_zero, idle, jnp.int32(0))
    end = lax.while_loop(lambda b: any_lane(~b.done & (b.trials < MOST_TRIALS)), narrow, start)
    return end.low, end.found, end.trials
