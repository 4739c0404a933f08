"""The equations in one unknown behind proxes that have no closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane


def climb(update: Callable[..., jax.Array], start: jax.Array, *data: Any) -> jax.Array:
    """Repeat level ← update(level, *data) while it rises, as Newton's method does from one side.

    The result has no derivative. One more Newton step, taken by the caller, gives it the right one.
    """
    start, data = lax.stop_gradient((start, data))

    def step(carry: Any) -> Any:
        new = update(carry[0], *data)
        rises = new > carry[0]
        return jnp.where(rises, new, carry[0]), any_lane(jnp.any(rises))

    return lax.while_loop(lambda carry: carry[1], step, (start, jnp.asarray(True)))[0]


@jax.custom_jvp
def wright_omega(b: jax.Array) -> jax.Array:
    """The ω with ω + log ω = b, which is Lambert's W(exp b) without the overflow."""

    def newton(_: Any, omega: jax.Array) -> jax.Array:
        return omega / (1 + omega) * (1 + moderate - jnp.log(omega))

    least = -40.0  # below it ω = exp(b) to all digits
    moderate = jnp.maximum(b, least)
    omega = lax.fori_loop(0, 5, newton, jnp.logaddexp(moderate, 0))
    return jnp.where(b < least, jnp.exp(jnp.minimum(b, least)), omega)


wright_omega.defjvps(lambda db, omega, _: db * (omega / (1 + omega)))


def omega_shares(b: jax.Array, total: jax.Array) -> jax.Array:
    """ω(b − λ), with the λ that makes it sum to `total` > 0 along the last axis."""
    b = b - lax.stop_gradient(jnp.max(b, axis=-1, keepdims=True))

    def newton(shift: jax.Array, b: jax.Array, total: jax.Array) -> jax.Array:
        omega = wright_omega(b - shift)
        over, slope = (jnp.sum(u, axis=-1, keepdims=True) for u in (omega, omega / (1 + omega)))
        return shift + tree.ratio(over - total, slope)

    start = jnp.broadcast_to(-total - jnp.log(total), (*b.shape[:-1], 1))
    return wright_omega(b - newton(climb(newton, start, b, total), b, total))
