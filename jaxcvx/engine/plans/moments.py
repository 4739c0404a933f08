"""XᵀDX on a working set: from all rows, from a sample of them, or from those that a fold leaves out."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.programs import program
from jaxcvx.linear import Operator, gram

ROWS_AT_ONCE = 1024
"""The dense piece of X that is worked on then stays in the cache."""
PANEL = 128


class Columns(NamedTuple):
    """What is known of the columns of X before any weights."""

    means: jax.Array | None
    """With an intercept."""
    sizes: jax.Array
    """The root mean squares, or 1 for a column of zeros."""

    @staticmethod
    def of(X: Operator, intercept: bool) -> Columns:
        share = jnp.full(X.shape[0], 1 / X.shape[0], X.work_dtype)
        squares: Any = X.squared_norms(0)
        sizes = jnp.where(squares > 0, jnp.sqrt(squares * share[0]), 1)
        return Columns(X.rmatvec(share) if intercept else None, sizes)

    def at(self, index: jax.Array | None) -> Columns:
        """Those of a working set, whose index ends with the intercept's row if there is one."""
        features = index if index is None or self.means is None else index[:-1]
        return self if features is None else jax.tree.map(lambda u: u[features], self)


class Moments(NamedTuple):
    """Σ wᵢ·aᵢaᵢᵀ, Σ wᵢ·aᵢ and Σ wᵢ, for rows aᵢ of X less the column means and over their sizes."""

    second: jax.Array
    first: jax.Array
    total: jax.Array


def panel_width(features: int) -> int:
    """Products are formed a pair of panels at a time, so that their number need not be static."""
    return -(-features // -(-features // PANEL))


def moments(
    X: Operator,
    weights: np.ndarray,
    columns: Columns,
    dtype: Any,
    index: np.ndarray | None = None,
    size: int = 0,
    piece: int = ROWS_AT_ONCE,
) -> Moments:
    """Over the first `size` features of `index`, or over all. A row of weight zero is not read."""
    total, chosen = len(weights), np.flatnonzero(weights)
    count = -(-total // piece)
    shape = count, min(piece, 8 * -(-total // (8 * count)))
    rows, shares = np.zeros(shape, np.int32), np.zeros(shape, weights.dtype)
    rows.flat[: len(chosen)], shares.flat[: len(chosen)] = chosen, weights[chosen]
    pieces = np.int32(-(-len(chosen) // shape[1]))
    if index is None:
        return _over_all(X, rows, shares, pieces, columns, dtype)
    return _over_panels(X, rows, shares, pieces, columns, dtype, index, np.int32(size))


def _scaled(entries: jax.Array, columns: Columns, roots: jax.Array) -> jax.Array:
    """The rows √wᵢ·aᵢ, as columns."""
    centred = entries if columns.means is None else entries - columns.means[None]
    return ((centred * (1 / columns.sizes)[None]).astype(roots.dtype) * roots[:, None]).T


@program(static_argnames="dtype")
def _over_all(
    X: Operator, rows: Any, shares: Any, pieces: Any, columns: Columns, dtype: Any
) -> Moments:
    def piece(number: Any) -> Any:
        roots, entries = jnp.sqrt(shares[number]).astype(dtype), X.block(rows[number])
        parts = [
            _scaled(entries[:, panel], jax.tree.map(operator.itemgetter(panel), columns), roots)
            for panel in gram.panels(X.shape[1])
        ]
        parts = lax.optimization_barrier(parts)
        if columns.means is None:
            return gram.tiles(parts), jnp.zeros(X.shape[1], dtype)
        return gram.tiles(parts), jnp.concatenate([part @ roots for part in parts])

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(piece, 0))
    upper, first = lax.fori_loop(np.int32(0), pieces, lambda i, u: tree.add(u, piece(i)), zero)
    return Moments(gram.mirrored(upper), first, jnp.sum(shares))


@program(static_argnames="dtype")
def _over_panels(
    X: Operator,
    rows: Any,
    shares: Any,
    pieces: Any,
    columns: Columns,
    dtype: Any,
    index: Any,
    size: Any,
) -> Moments:
    features = index if columns.means is None else index[:-1]
    width = panel_width(count := len(features))
    panels = jnp.pad(features, (0, -count % width), constant_values=X.shape[1]).reshape(-1, width)
    used = -(-size // width)
    later, earlier = (jnp.asarray(u, jnp.int32) for u in np.tril_indices(len(panels)))

    def add_piece(number: jax.Array, sums: Any) -> Any:
        roots = jnp.sqrt(shares[number]).astype(dtype)

        def load(i: jax.Array, loaded: Any) -> Any:
            own = jax.tree.map(lambda u: u.at[panels[i]].get(mode="clip"), columns)
            panel = _scaled(X.block(rows[number], panels[i]), own, roots)
            first = loaded[1] if own.means is None else loaded[1].at[i].add(panel @ roots)
            return lax.dynamic_update_index_in_dim(loaded[0], panel, i, 0), first

        def multiply(pair: jax.Array, tiles: jax.Array) -> jax.Array:
            tile = jnp.tensordot(scaled[later[pair]], scaled[earlier[pair]], (1, 1))
            return lax.dynamic_update_index_in_dim(tiles, tiles[pair] + tile, pair, 0)

        scaled, first = lax.fori_loop(np.int32(0), used, load, sums[:2])
        return scaled, first, lax.fori_loop(np.int32(0), used * (used + 1) // 2, multiply, sums[2])

    shapes = (*panels.shape, rows.shape[1]), panels.shape, (len(later), width, width)
    zero = tuple(jnp.zeros(shape, dtype) for shape in shapes)
    _, first, tiles = lax.fori_loop(np.int32(0), pieces, add_piece, zero)
    down, across = np.indices((len(panels),) * 2)
    high = np.maximum(down, across)
    tiles = tiles[high * (high + 1) // 2 + np.minimum(down, across)]
    tiles = jnp.where((down >= across)[..., None, None], tiles, tiles.swapaxes(2, 3))
    second = tiles.swapaxes(1, 2).reshape(panels.size, panels.size)
    return Moments(second[:count, :count], first.ravel()[:count], jnp.sum(shares))


def sampled(weights: np.ndarray, influence: np.ndarray, count: int) -> np.ndarray:
    """Weights on about `count` rows that give nearly the same moments.

    A row is kept with a chance in proportion to its `influence`, and then stands for those like it.
    """
    if np.count_nonzero(weights) <= 1.5 * count or not np.isfinite(total := influence.sum()):
        return weights
    influence = influence + (0.05 * total or 1) * weights / weights.sum()
    chances = influence * (count / influence.sum())
    for _ in range(3):  # what is cut off at 1 goes to the others
        certain = chances >= 1
        chances = np.minimum(chances * (count - certain.sum()) / (chances[~certain].sum() or 1), 1)
    kept = np.random.default_rng(0).random(len(weights)) < chances
    return np.divide(weights, chances, out=np.zeros_like(weights), where=kept)


def of_folds(X: Operator, shares: np.ndarray, columns: Columns, dtype: Any) -> list[Moments]:
    """Over all features, for each row of `shares`. Each is that of all rows less what it lacks."""
    lacks = 1 - shares / shares.max(axis=1, keepdims=True)
    if len(shares) == 1 or 2 * np.count_nonzero(lacks) >= lacks.size:
        return [moments(X, weights, columns, dtype) for weights in shares]
    piece = min(ROWS_AT_ONCE, 8 + shares.shape[1] // len(shares))
    parts = [moments(X, lack, columns, dtype, piece=piece) for lack in lacks]
    # Where the folds leave out each row once, their parts add up to the whole.
    missing = 1 - lacks.sum(axis=0)
    if not missing.any():
        whole = _total(parts)
    else:
        whole = moments(X, np.ones_like(missing), columns, dtype, piece=piece)
    return [_less(whole, part, top) for part, top in zip(parts, shares.max(axis=1), strict=True)]


@program()
def _total(parts: list[Moments]) -> Moments:
    return jax.tree.map(lambda *terms: sum(terms), *parts)


@program()
def _less(whole: Moments, part: Moments, factor: jax.Array) -> Moments:
    return jax.tree.map(lambda a, b: factor.astype(a.dtype) * (a - b), whole, part)
