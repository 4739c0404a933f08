"""The Hessian that a block of lanes shares: XᵀDX on a working set, centred, with unit diagonal.

With an intercept b the model's variable is b + meansᵀ·coefficients, which uncouples it from the
coefficients. Scaling to a unit diagonal takes the columns' units out, so float32 holds the rest.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.module import Module
from jaxcvx.core.programs import program
from jaxcvx.engine.plans.moments import Columns, Moments
from jaxcvx.linear import Dense, Operator
from jaxcvx.linear.dense import FewLanes
from jaxcvx.linear.operator import along_rows

FLAT = 16
"""In eps of the sums: a centred column this small beside the uncentred one is constant."""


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
            return lax.dynamic_update_slice_in_dim(
                d, FewLanes(matrix).matvec(d[: len(matrix)]), 0, 0
            )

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

    def forth(self, d: jax.Array) -> jax.Array:
        """What a move in the model's variables does to the predictions."""
        move = self.uncentre(d).astype(self.weights.dtype)
        return self.X.matvec(move) if self.means is None else self.X.matvec(move[:-1]) + move[-1:]

    def back(self, z: jax.Array) -> jax.Array:
        """The transpose of `forth`."""
        image = self.X.rmatvec(z := z.astype(self.weights.dtype))
        if self.means is not None:
            image = jnp.concatenate([image, jnp.sum(z, axis=0, keepdims=True)])
        return self.centre_gradient(image.astype(self.scales.dtype))

    def correlate(self, d: jax.Array) -> jax.Array:
        scales = along_rows(self.scales, d)
        z = self.forth(d / scales)
        return self.back(along_rows(self.weights, z) * z) / scales


@program()
def stored(sums: Moments, columns: Columns, index: jax.Array | None) -> Stored:
    second, first, total = sums
    low, high = second.dtype, total.dtype
    means, sizes = columns.at(index)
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
def implicit(X: Operator, weights: jax.Array, columns: Columns, index: Any, dtype: Any) -> Implicit:
    """Over all features, or for a dense X over those of `index`."""
    columns = columns.at(index)
    if index is not None:
        X = Dense(X.block(jnp.arange(len(weights), dtype=jnp.int32), index[: len(columns.sizes)]))
    low = arrays.cast(FewLanes(X.matrix) if isinstance(X, Dense) else X, dtype)
    total, squares = jnp.sum(weights), X.squared().rmatvec(weights)
    means = None if columns.means is None else X.rmatvec(weights) / total
    diagonal = squares if means is None else squares - total * means**2
    varies = diagonal > FLAT * tree.eps(total) * squares
    scales = jnp.sqrt(jnp.where(varies, diagonal, total * columns.sizes**2))
    if means is not None:
        scales, means = jnp.append(scales, jnp.sqrt(total)), jnp.pad(means, (0, 1))
    return Implicit(scales, means, low, arrays.cast(weights, dtype))
