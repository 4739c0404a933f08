"""XᵀWX."""

from __future__ import annotations

import jax
import jax.numpy as jnp

PANEL = 256
"""The columns in one panel. Narrower ones save more arithmetic, but multiply less efficiently."""
MOST_PANELS = 4


def gram(columns: jax.Array) -> jax.Array:
    """`columns @ columns.T`, with the panels below the diagonal mirrored and not computed."""
    size = len(columns)
    count = min(MOST_PANELS, size // (PANEL - 32))
    if count < 2:
        return jnp.tensordot(columns, columns, (1, 1))
    width = -(-size // count)
    strips = [
        jnp.pad(jnp.tensordot(columns[i : i + width], columns[i:], (1, 1)), ((0, 0), (i, 0)))
        for i in range(0, size, width)
    ]
    upper = jnp.triu(jnp.concatenate(strips))
    return upper + jnp.triu(upper, 1).T
