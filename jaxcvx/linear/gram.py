"""XᵀWX."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import backend, tree
from jaxcvx.linear.operator import Operator

PANEL = 256
"""The most columns in one panel. Narrower ones save more arithmetic, but multiply less efficiently."""
MOST_PANELS = 4


def gram(columns: jax.Array) -> jax.Array:
    """`columns @ columns.T`, with the tiles below the diagonal mirrored and not computed."""
    return mirrored(tiles([columns[panel] for panel in panels(len(columns))]))


def weighted_gram(
    X: Operator,
    weights: jax.Array,
    dtype: Any,
    rows: jax.Array | None = None,
    columns: jax.Array | None = None,
    means: jax.Array | None = None,
    sizes: jax.Array | None = None,
    count: Any = None,
) -> jax.Array:
    """Σ weightsᵢ·aᵢaᵢᵀ over `rows`, where aᵢ is row i of X at `columns`, less `means`, over `sizes`.

    The rows are centred and scaled in the precision of X, and then multiplied in `dtype`. If all
    weights after the first `count` are 0, those rows may be skipped.
    """

    def term(piece: tuple[Any, ...]) -> list[list[jax.Array]]:
        entries, roots = X.block(piece[0], columns).T, jnp.sqrt(piece[1])[None]

        def scaled(panel: slice) -> jax.Array:
            part = entries[panel] if means is None else entries[panel] - means[panel, None]
            part = part.astype(roots.dtype) * roots
            return (part if sizes is None else part * (1 / sizes)[panel, None]).astype(dtype)

        return tiles(lax.optimization_barrier([scaled(panel) for panel in panels(len(entries))]))

    parts = -(-len(weights) // backend.rows_at_once())
    if parts == 1 or not X.indexable:
        return mirrored(term((rows, weights)))
    rows = jnp.arange(len(weights), dtype=jnp.int32) if rows is None else rows
    pieces = tuple(jnp.pad(u, (0, -len(u) % parts)).reshape(parts, -1) for u in (rows, weights))
    size = X.shape[1] if columns is None else len(columns)
    widths = [len(range(size)[panel]) for panel in panels(size)]
    zero = [[jnp.zeros((a, b), dtype) for b in widths[i:]] for i, a in enumerate(widths)]

    def add(k: Any, total: Any) -> Any:
        return tree.add(total, term((pieces[0][k], pieces[1][k])))

    used = parts if count is None else -(-count // pieces[0].shape[1])
    return mirrored(lax.fori_loop(0, used, add, zero))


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
