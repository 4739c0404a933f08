"""Exact minimisation along a half-line, by bisection on the sign of a subgradient."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.functions.oracle import linearise

MOST_TRIALS = 120
"""This many trials find a bracket at 4⁶⁰ times the guess, and halve it down to rounding."""


class OracleCall(NamedTuple):
    """The value of f at x and an `error`-subgradient there. Both vectors are flat."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    error: jax.Array

    def error_at(self, other: OracleCall) -> jax.Array:
        """The ε for which this subgradient is an ε-subgradient at `other`."""
        below = other.value - self.value - self.gradient @ (other.x - self.x)
        return jnp.maximum(below + self.error, 0)


def flat_oracle(f: Function, like: Any) -> Any:
    """The map from a flat point to its `OracleCall`."""
    restore = tree.ravel(like)[1]

    def oracle(x: jax.Array) -> OracleCall:
        value, gradient, error = linearise(f, restore(x))
        return OracleCall(x, value, tree.flat(gradient), error)

    return oracle


class SignChange(NamedTuple):
    """f falls at the distance `low` along the line, and does not at `high`."""

    low: jax.Array
    high: jax.Array
    before: OracleCall
    after: OracleCall
    trials: jax.Array


def minimise_along(
    oracle: Any, start: OracleCall, direction: jax.Array, guess: jax.Array
) -> SignChange:
    """The minimiser along a unit vector, bracketed to the rounding of x.

    Values are never compared, as they lose half the digits near a smooth minimum. A point outside
    the domain counts as too far, and so does one whose value is about to overflow.
    """
    eps, size = tree.eps(guess), tree.scaled_norm(start.x)
    highest = jnp.maximum(eps * float(jnp.finfo(guess.dtype).max), abs(start.value))
    moving = tree.max_abs(direction) > 0

    def is_open(b: SignChange) -> jax.Array:
        wide = b.high - b.low > eps * (size + b.low) + eps**2 * guess
        return moving & wide & (b.trials < MOST_TRIALS) & jnp.isfinite(start.value)

    def narrow(b: SignChange) -> SignChange:
        t = jnp.where(b.high < jnp.inf, (b.low + b.high) / 2, jnp.maximum(4 * b.low, guess))
        at = oracle(start.x + t * direction)
        falls = (at.gradient @ direction < 0) & (abs(at.value) < highest)
        new = tree.where(falls, b._replace(low=t, before=at), b._replace(high=t, after=at))
        return tree.where(is_open(b), new._replace(trials=b.trials + 1), b)

    first = SignChange(
        jnp.zeros_like(guess), jnp.full_like(guess, jnp.inf), start, start, jnp.int32(0)
    )
    return lax.while_loop(lambda b: any_lane(is_open(b)), narrow, first)
