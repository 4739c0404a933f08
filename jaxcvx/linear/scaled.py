"""A matrix with its columns rescaled, which copies none of its entries."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.linear.operator import Operator, along_rows


def _of_matrix(name: str) -> Any:
    return property(lambda self: getattr(self.matrix, name))


class ScaledColumns(Operator):
    """matrix·diag(factors)."""

    matrix: Operator
    factors: jax.Array

    shape, dtype, entries = _of_matrix("shape"), _of_matrix("dtype"), _of_matrix("entries")
    indexable, resident = _of_matrix("indexable"), _of_matrix("resident")

    def _times(self, array: Any, power: int = 1) -> Any:
        return None if array is None else along_rows(self.factors**power, array) * array

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.matrix.matvec(self._times(x))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._times(self.matrix.rmatvec(y))

    def squared_norms(self, axis: int) -> jax.Array | None:
        if axis:
            return self.squared().matvec(jnp.ones_like(self.factors)) if self.indexable else None
        return self._times(self.matrix.squared_norms(0), 2)

    def weighted_squares(self, weights: jax.Array) -> jax.Array | None:
        return self._times(self.matrix.weighted_squares(weights), 2)

    def rows(self, index: jax.Array) -> Operator:
        return self.replace(matrix=self.matrix.rows(index))

    def block(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        factors = self.factors if columns is None else self.factors[columns]
        return self.matrix.block(rows, columns) * factors[None]

    def squared(self) -> Operator:
        return ScaledColumns(self.matrix.squared(), self.factors**2)

    def centred(self, means: jax.Array) -> Operator | None:
        inner = self.matrix.centred(means / self.factors)
        return None if inner is None else self.replace(matrix=inner)

    def for_lanes(self) -> Operator:
        return self.replace(matrix=self.matrix.for_lanes())
