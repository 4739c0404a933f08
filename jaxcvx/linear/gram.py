"""XᵀWX."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

PANEL = 256
"""The most columns in one panel. Narrower ones save more arithmetic, but multiply less efficiently."""
MOST_PANELS = 4


def gram(columns: jax.Array) -> jax.Array:
    """`columns @ columns.T`, with the tiles below the diagonal mirrored and not computed."""
    return mirrored(tiles([columns[panel] for panel in panels(len(columns))]))


def panels(size: int) -> list[slice]:
    """How `size` columns are split."""
    width = -(-size // max(1, min(MOST_PANELS, -(-size // PANEL)))) or 1
    return [slice(i, i + width) for i in range(0, max(size, 1), width)]


def tiles(parts: list[jax.Array]) -> list[list[jax.Array]]:
    """Each panel's products with itself and the later ones. Whole panels need no further copies."""
    return [[jnp.tensordot(a, b, (1, 1)) for b in parts[i:]] for i, a in enumerate(parts)]


def mirrored(upper: list[list[jax.Array]]) -> jax.Array:
    """The symmetric matrix that has these tiles."""
    if len(upper) == 1:
        return upper[0][0]
    strips = [jnp.concatenate(row, axis=1) for row in upper]
    size = strips[0].shape[1]
    whole = jnp.zeros((size, size), strips[0].dtype)
    for strip in strips:
        corner = (size - strip.shape[1],) * 2
        whole = lax.dynamic_update_slice(whole, strip.T, corner)
        whole = lax.dynamic_update_slice(whole, strip, corner)
    return whole
