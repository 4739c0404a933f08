"""The Hessian that a block of lanes shares: XᵀDX on a working set, centred, with unit diagonal.

With an intercept b the model's variable is b + meansᵀ·coefficients, which uncouples it from the
coefficients. Scaling to a unit diagonal takes the columns' units out, so float32 holds the rest.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.module import Module
from jaxcvx.core.programs import program
from jaxcvx.linear import Dense, Operator
from jaxcvx.linear.operator import along_rows

ROWS_AT_ONCE = 1024
"""The dense piece of X that is worked on then stays in the cache."""
PANEL = 128
FLAT = 16
"""In eps of the sums: a centred column this small beside the uncentred one is constant."""


class Columns(NamedTuple):
    """What is known of the columns of X before any weights."""

    means: jax.Array | None
    """With an intercept."""
    sizes: jax.Array
    """The root mean squares, or 1 for a column of zeros."""


def columns_of(X: Operator, intercept: bool) -> Columns:
    share = jnp.full(X.shape[0], 1 / X.shape[0], X.work_dtype)
    squares: Any = X.squared_norms(0)
    sizes = jnp.where(squares > 0, jnp.sqrt(squares * share[0]), 1)
    return Columns(X.rmatvec(share) if intercept else None, sizes)


class Hessian(Module):
    """diag(scales)·C·diag(scales), over the working set. With an intercept, that is its last row."""

    scales: jax.Array
    means: jax.Array | None

    def correlate(self, d: jax.Array) -> jax.Array:
        """C·d."""
        raise NotImplementedError

    def uncentre(self, d: jax.Array) -> jax.Array:
        """From a move in the model's variables to the same move of the point."""
        return d if self.means is None else d.at[-1].add(-jnp.tensordot(self.means, d, 1))

    def centre(self, d: jax.Array) -> jax.Array:
        """The inverse of `uncentre`."""
        return d if self.means is None else d.at[-1].add(jnp.tensordot(self.means, d, 1))

    def centre_gradient(self, g: jax.Array) -> jax.Array:
        """The transpose of `uncentre`."""
        return g if self.means is None else g - jnp.tensordot(self.means, g[-1], 0)

    def uncentre_gradient(self, g: jax.Array) -> jax.Array:
        return g if self.means is None else g + jnp.tensordot(self.means, g[-1], 0)


class Stored(Hessian):
    """C as a matrix, so that a step of all lanes is one small product.

    There is a matrix for each size that the working set may have, and `choice` says which is real.
    One program then serves all sizes. Beyond the matrix, C is the identity.
    """

    matrices: tuple[jax.Array, ...]
    choice: Any

    def correlate(self, d: jax.Array) -> jax.Array:
        def product(matrix: jax.Array, d: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(d, Dense(matrix).rmatvec(d[: len(matrix)]), 0, 0)

        branches = [functools.partial(product, matrix) for matrix in self.matrices]
        return lax.switch(self.choice, branches, d.astype(self.matrices[0].dtype)).astype(d.dtype)

    def on(self, index: jax.Array, sizes: tuple[int, ...], size: int) -> Stored:
        """From the Hessian over all features, that over the first `size` of `index`."""
        return _chosen(self, index, size).among(sizes)

    def cut(self, sizes: tuple[int, ...], size: int) -> Stored:
        """From one matrix, whose first `size` rows are filled in."""
        (whole,) = self.matrices
        corner = whole if size == len(whole) else _corner(whole, size)
        return self.replace(matrices=(corner,)).among(sizes)

    def among(self, sizes: tuple[int, ...]) -> Stored:
        (real,) = self.matrices
        matrices = tuple(real if k == len(real) else _stand_in(k, real.dtype) for k in sizes)
        return self.replace(matrices=matrices, choice=np.int32(sizes.index(len(real))))


@program(static_argnames="size")
def _chosen(whole: Stored, index: jax.Array, size: int) -> Stored:
    scales, means = jax.tree.map(lambda u: u[index], (whole.scales, whole.means))
    take = functools.partial(jnp.take, indices=index[:size], mode="clip")
    return Stored(scales, means, (take(take(whole.matrices[0], axis=0), axis=1),), 0)


@program(static_argnames="size")
def _corner(matrix: jax.Array, size: int) -> jax.Array:
    return matrix[:size, :size]


@functools.lru_cache(maxsize=32)
def _stand_in(size: int, dtype: Any) -> jax.Array:
    return jax.device_put(np.zeros((size, size), dtype))


class Implicit(Hessian):
    """C by two products with X, for when a matrix would be larger than X or dearer to form."""

    X: Operator
    weights: jax.Array

    def correlate(self, d: jax.Array) -> jax.Array:
        low, scales = self.weights.dtype, along_rows(self.scales, d)
        move = self.uncentre(d / scales)
        if self.means is None:
            z = self.X.matvec(move.astype(low))
        else:
            z = self.X.matvec(move[:-1].astype(low)) + move[-1:].astype(low)
        z *= along_rows(self.weights, z)
        image = self.X.rmatvec(z)
        if self.means is not None:
            image = jnp.concatenate([image, jnp.sum(z, axis=0, keepdims=True)])
        return self.centre_gradient(image.astype(d.dtype)) / scales


class Moments(NamedTuple):
    """Σ wᵢ·aᵢaᵢᵀ, Σ wᵢ·aᵢ and Σ wᵢ, for rows aᵢ of X less the column means and over their sizes."""

    second: jax.Array
    first: jax.Array
    total: jax.Array


def panel_width(features: int) -> int:
    """Products are formed a pair of panels at a time, so that their number need not be static."""
    return -(-features // -(-features // PANEL))


def _features(columns: Columns, index: jax.Array | None) -> jax.Array:
    if index is None:
        return jnp.arange(len(columns.sizes), dtype=jnp.int32)
    return index if columns.means is None else index[:-1]


def _moments(
    piece: Callable[[jax.Array], tuple[Callable[[jax.Array], jax.Array], jax.Array]],
    pieces: Any,
    columns: Columns,
    features: jax.Array,
    size: Any,
    dtype: Any,
) -> Moments:
    """Over the first `size` of `features`. `piece(i)` gives a reader of columns, and row weights."""
    width = panel_width(count := len(features))
    panels = jnp.pad(features, (0, -count % width), constant_values=len(columns.sizes))
    panels, used = panels.reshape(-1, width), -(-jnp.asarray(size, jnp.int32) // width)
    later, earlier = (jnp.asarray(u, jnp.int32) for u in np.tril_indices(len(panels)))

    def add_piece(number: jax.Array, sums: Any) -> Any:
        read, weights = piece(number)
        roots = jnp.sqrt(weights).astype(dtype)

        def load(i: jax.Array, loaded: Any) -> Any:
            means, sizes = jax.tree.map(lambda u: u.at[panels[i]].get(mode="clip")[None], columns)
            entries = read(panels[i]) if means is None else read(panels[i]) - means
            panel = ((entries * (1 / sizes)).astype(dtype) * roots[:, None]).T
            first = loaded[1] if means is None else loaded[1].at[i].add(panel @ roots)
            return lax.dynamic_update_index_in_dim(loaded[0], panel, i, 0), first

        def multiply(pair: jax.Array, tiles: jax.Array) -> jax.Array:
            tile = jnp.tensordot(scaled[later[pair]], scaled[earlier[pair]], (1, 1))
            return lax.dynamic_update_index_in_dim(tiles, tiles[pair] + tile, pair, 0)

        scaled, first = lax.fori_loop(np.int32(0), used, load, sums[:2])
        tiles = lax.fori_loop(np.int32(0), used * (used + 1) // 2, multiply, sums[2])
        return scaled, first, tiles, sums[3] + jnp.sum(weights)

    weights = jax.eval_shape(lambda: piece(jnp.int32(0))[1])
    shapes = (*panels.shape, *weights.shape), panels.shape, (len(later), width, width)
    zero = *(jnp.zeros(shape, dtype) for shape in shapes), jnp.zeros((), weights.dtype)
    _, first, tiles, total = lax.fori_loop(np.int32(0), pieces, add_piece, zero)
    rows, across = np.indices((len(panels),) * 2)
    high = np.maximum(rows, across)
    tiles = tiles[high * (high + 1) // 2 + np.minimum(rows, across)]
    tiles = jnp.where((rows >= across)[..., None, None], tiles, tiles.swapaxes(2, 3))
    second = tiles.swapaxes(1, 2).reshape(panels.size, panels.size)
    return Moments(second[:count, :count], first.ravel()[:count], total)


@program(static_argnames="dtype")
def moments(
    X: Operator, weights: jax.Array, columns: Columns, index: Any, size: Any, dtype: Any
) -> Moments:
    """Over the first `size` features of `index`, or of all, a piece of X at a time."""
    total = X.shape[0]
    pieces = -(-total // ROWS_AT_ONCE)
    count = -(-total // pieces)

    def piece(number: jax.Array) -> Any:
        start = jnp.minimum(number * count, total - count)
        new = start + jnp.arange(count, dtype=start.dtype) >= number * count
        shares = jnp.where(new, lax.dynamic_slice_in_dim(weights, start, count), 0)
        return functools.partial(X.block, start, count), shares

    return _moments(piece, np.int32(pieces), columns, _features(columns, index), size, dtype)


@program()
def reweighted(
    plain: Moments, X: Dense, weights: jax.Array, rows: jax.Array, columns: Columns
) -> Moments:
    """From the moments of equal weights: only the rows below the largest weight are read again.

    `rows` lists those first.
    """
    top, count = jnp.max(weights), min(ROWS_AT_ONCE // 4, len(weights))

    def piece(number: jax.Array) -> Any:
        chosen = rows.at[number * count + jnp.arange(count, dtype=jnp.int32)].get(
            mode="fill", fill_value=len(weights)
        )
        lack = (top - weights).at[chosen].get(mode="fill", fill_value=0)
        return functools.partial(X.rows(chosen).block, np.int32(0), count), lack

    pieces, features = (
        -(-jnp.sum(weights < top, dtype=jnp.int32) // count),
        _features(columns, None),
    )
    less = _moments(piece, pieces, columns, features, len(features), plain.second.dtype)
    factor = top * len(weights)
    return jax.tree.map(lambda a, b: factor.astype(a.dtype) * a - b, plain, less)


@program()
def stored(sums: Moments, columns: Columns, index: jax.Array | None) -> Stored:
    second, first, total = sums
    low, high = second.dtype, total.dtype
    means, sizes = jax.tree.map(lambda u: u[_features(columns, index)], columns)
    diagonal = uncentred = jnp.diag(second)
    if means is not None:
        shift = first / total.astype(low)
        second, diagonal = second - jnp.outer(shift, first), diagonal - shift * first
        means += sizes * shift.astype(high)
    varies = diagonal > FLAT * tree.eps(second) * uncentred + (FLAT * tree.eps(total)) ** 2
    roots = jnp.sqrt(jnp.where(varies, diagonal, total.astype(low)))
    inverse = jnp.where(varies, 1 / roots, 0)
    # A little more than 1, or rounding could leave a singular matrix indefinite.
    ones = jnp.eye(len(second), dtype=bool)
    matrix = jnp.where(ones, 1 + 4 * tree.eps(second), second * inverse[None] * inverse[:, None])
    scales = sizes * roots.astype(high)
    if means is not None:
        means, scales = jnp.pad(means, (0, 1)), jnp.append(scales, jnp.sqrt(total))
    return Stored(scales, means, (matrix,), jnp.int32(0))


@program(static_argnames="dtype")
def implicit(
    X: Operator, low: Operator, weights: jax.Array, columns: Columns, dtype: Any
) -> Implicit:
    """`low` is X in `dtype`."""
    total, squares = jnp.sum(weights), X.squared().rmatvec(weights)
    means = None if columns.means is None else X.rmatvec(weights) / total
    diagonal = squares if means is None else squares - total * means**2
    varies = diagonal > FLAT * tree.eps(total) * squares
    scales = jnp.sqrt(jnp.where(varies, diagonal, total * columns.sizes**2))
    if means is not None:
        scales, means = jnp.append(scales, jnp.sqrt(total)), jnp.pad(means, (0, 1))
    return Implicit(scales, means, low, arrays.cast(weights, dtype))
