"""A matrix made of other operators, each at its own corner."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.module import static
from jaxcvx.duality.conic.operators import (
    Congruence,
    Copies,
    Identity,
    OnColumns,
    RowScaled,
)
from jaxcvx.linear import Dense, Operator, Sparse
from jaxcvx.linear.krylov import largest_eigenvalue

MOST_SPELLED_OUT = 2**16
"""An operator with at most this many entries, zeros included, is cheap to make dense."""


class Blocks(Operator):
    """The sum of `pieces`, each with its first entry at its (row, column) in `corners`."""

    pieces: tuple[Operator, ...]
    corners: tuple[tuple[int, int], ...] = static()
    shape: tuple[int, int] = static()

    @staticmethod
    def at(piece: Operator, column: int = 0, row: int = 0) -> Blocks:
        rows, columns = piece.shape
        return Blocks((piece,), ((row, column),), (row + rows, column + columns))

    @staticmethod
    def stack(parts: Sequence[Blocks], width: int = 0) -> Blocks:
        """Put the parts one below the other, in a matrix with at least `width` columns."""
        whole = Blocks((), (), (0, width))
        for part in parts:
            below = whole.shape[0]
            corners = tuple((row + below, column) for row, column in part.corners)
            whole += Blocks(part.pieces, corners, (below + part.shape[0], part.shape[1]))
        return whole

    def __add__(self, other: Blocks) -> Blocks:
        shape = max(self.shape[0], other.shape[0]), max(self.shape[1], other.shape[1])
        return Blocks(self.pieces + other.pieces, self.corners + other.corners, shape)

    @property
    def start(self) -> int | None:
        """The first index, if the matrix only picks consecutive entries of a vector; else None."""
        plain = len(self.pieces) == 1 and getattr(self.pieces[0], "factor", None) == 1
        return self.corners[0][1] if plain and self.pieces[0].shape[0] == self.shape[0] else None

    def after(self, left: Operator, dtype: Any) -> Blocks:
        """The product left·self."""
        if self.start is not None:
            return Blocks.at(left, self.start)
        return Blocks.at(Dense(left.matvec(self.dense(dtype))))

    def gather(self, act: Any, x: jax.Array, axis: int, combine: Any = jnp.add) -> jax.Array:
        """Give each piece its part of x along `axis`, and combine the results along the other."""
        length, parts = self.shape[1 - axis], []
        for piece, corner in zip(self.pieces, self.corners, strict=True):
            if 0 not in piece.shape:
                part = act(piece, x[corner[axis] : corner[axis] + piece.shape[axis]])
                before = corner[1 - axis]
                margins = [(before, length - before - len(part))] + [(0, 0)] * (x.ndim - 1)
                parts.append(jnp.pad(part, margins) if len(part) < length else part)
        if not parts:
            return jnp.zeros((length, *x.shape[1:]), x.dtype)
        return functools.reduce(combine, parts)

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.gather(lambda piece, u: piece.matvec(u), x, 1)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.gather(lambda piece, u: piece.rmatvec(u), y, 0)

    def dense(self, dtype: Any) -> jax.Array:
        rows, columns = self.shape
        parts = [
            jnp.pad(p.dense(dtype), ((i, rows - i - p.shape[0]), (j, columns - j - p.shape[1])))
            for p, (i, j) in zip(self.pieces, self.corners, strict=True)
            if 0 not in p.shape
        ]
        return functools.reduce(jnp.add, parts) if parts else jnp.zeros(self.shape, dtype)

    @property
    def entries(self) -> int:
        return sum(piece.entries for piece in self.pieces)


def magnitudes(A: Operator, weights: jax.Array, axis: int, power: float) -> jax.Array:
    """Σ |aᵢⱼ|ᵖ·weight along `axis`, or for p = ∞ the largest |aᵢⱼ|·weight. 0⁰ is 0.

    A large operator that shows no entries counts as its norm times the identity.
    """
    largest = power == jnp.inf
    reduce: Any = functools.partial(jnp.max, initial=0) if largest else jnp.sum

    def size(entries: Any) -> Any:
        if power == 0:
            return abs(jnp.sign(entries))
        return abs(entries) if largest or power == 1 else abs(entries) ** power

    if isinstance(A, Blocks):
        combine = jnp.maximum if largest else jnp.add
        return A.gather(lambda piece, u: magnitudes(piece, u, axis, power), weights, axis, combine)
    if isinstance(A, Identity):
        return size(A.factor) * weights
    if isinstance(A, Dense) and not largest:
        return jnp.tensordot(weights, size(A.matrix), (0, axis))
    if isinstance(A, Dense):
        return reduce(size(A.matrix) * jnp.expand_dims(weights, 1 - axis), axis=axis)
    if isinstance(A, Sparse):
        side = A.by_row if axis else A.by_column
        parts = reduce(size(side.values) * weights[side.columns], axis=1)
        empty = jnp.zeros(A.shape[1 - axis], parts.dtype)
        return empty.at[side.owner].max(parts) if largest else side.add_up(parts)
    if isinstance(A, Copies):
        stacked = weights.reshape(-1, A.size)
        return A.matvec(weights) if axis else reduce(stacked, axis=0)
    if isinstance(A, OnColumns):
        columns = weights.reshape(-1, A.count)
        return jax.vmap(lambda u: magnitudes(A.A, u, axis, power), 1, 1)(columns).ravel()
    if isinstance(A, RowScaled):
        inner = magnitudes(A.operator, weights if axis else size(A.weights) * weights, axis, power)
        return size(A.weights) * inner if axis else inner
    if A.shape[0] * A.shape[1] <= MOST_SPELLED_OUT:
        return magnitudes(Dense(A.dense(weights.dtype)), weights, axis, power)
    like = jnp.zeros(A.shape[1], weights.dtype)
    norm = jnp.sqrt(largest_eigenvalue(lambda u: A.rmatvec(A.matvec(u)), like))
    return jnp.full(A.shape[1 - axis], size(norm) * jnp.max(weights))


def diagonal(P: Operator, dtype: Any) -> jax.Array:
    """The diagonal of a semidefinite matrix, or an estimate where the entries are not at hand."""
    ones = jnp.ones(P.shape[0], dtype)
    if isinstance(P, Blocks):
        return P.gather(lambda piece, _: diagonal(piece, dtype), ones, 1)
    if isinstance(P, Congruence):
        return magnitudes(P.outer, diagonal(P.inner, dtype), 0, 2)
    if isinstance(P, Dense):
        return abs(jnp.diagonal(P.matrix))
    return magnitudes(P, ones, 1, jnp.inf)
