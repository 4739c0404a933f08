"""XᵀWX."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

PANEL = 256
"""The most columns in one panel. Narrower ones save more arithmetic, but multiply less efficiently."""
MOST_PANELS = 4


def gram(columns: jax.Array) -> jax.Array:
    """`columns @ columns.T`, with the panels below the diagonal mirrored and not computed."""
    return mirrored(strips(columns))


def strips(columns: jax.Array) -> list[jax.Array]:
    """Each panel's rows of the Gram matrix, from the diagonal on."""
    size = len(columns)
    width = -(-size // max(1, min(MOST_PANELS, -(-size // PANEL)))) or 1
    starts = range(0, max(size, 1), width)
    return [jnp.tensordot(columns[i : i + width], columns[i:], (1, 1)) for i in starts]


def mirrored(strips: list[jax.Array]) -> jax.Array:
    """The symmetric matrix that has these strips."""
    if len(strips) == 1:
        return strips[0]
    size = strips[0].shape[1]
    whole = jnp.zeros((size, size), strips[0].dtype)
    for strip in strips:
        corner = (size - strip.shape[1],) * 2
        whole = lax.dynamic_update_slice(whole, strip.T, corner)
        whole = lax.dynamic_update_slice(whole, strip, corner)
    return whole
