"""The interface of every matrix."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.arrays import numeric
from jaxcvx.core.module import Module
from jaxcvx.linear.krylov import largest_eigenvalue


class _Declarations:
    shape: Any
    dtype: Any = None
    """The dtype that the user's data declared; None for lists and integers."""
    indexable: Any = False
    """Whether `block` is cheap."""
    resident: Any = True
    """Whether the entries are in a device's memory, so that a product is cheap."""


class Operator(Module, _Declarations):
    """A matrix A that is known by its products. They take a vector, or a matrix of columns."""

    def matvec(self, x: jax.Array) -> jax.Array:
        """Ax."""
        raise NotImplementedError

    def rmatvec(self, y: jax.Array) -> jax.Array:
        """Aᵀy."""
        raise NotImplementedError

    def there_and_back(self, x: jax.Array, rowwise: Any, *per_row: Any) -> tuple[Any, jax.Array]:
        """Ax and Aᵀ·rowwise(Ax, *per_row), for operators that can find both in one pass."""
        z = self.matvec(x)
        return z, self.rmatvec(rowwise(z, *per_row))

    def per_row(self, values: Any, name: str, fill: Any = None) -> Any:
        """Numbers for each row, laid out as the rows are. Padding gets `fill`, or a real row's."""
        return numeric(values, name)

    def real_rows(self) -> Any:
        """Weights that leave out the padding, once `per_row` has filled in zeros; None if none."""
        return None

    def squared_norms(self, axis: int) -> jax.Array | None:
        """Those of the columns (axis 0) or of the rows (axis 1), where the entries are known."""
        return None

    def weighted_squares(self, weights: jax.Array) -> jax.Array | None:
        """Σ weightsᵢ·Aᵢⱼ² for each column j, where the entries are known."""
        return None

    def weighted_row_squares(self, weights: jax.Array) -> jax.Array:
        """Σ weightsⱼ·Aᵢⱼ² for each row i, if `indexable`."""
        return self.squared().matvec(weights)

    def rows(self, index: jax.Array) -> Operator:
        """The rows at a short array of indices."""
        raise TypeError("A matrix-free operator has no rows to draw; pass the matrix itself.")

    def block(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        """The entries at distinct `rows` and `columns` as a dense array, if `indexable`.

        None stands for all. An index past the last is padding, which may hold any finite numbers.
        """
        if rows is None and columns is None:
            return self.dense(self.work_dtype)
        raise TypeError(f"The entries of a {type(self).__name__} cannot be indexed.")

    def squared(self) -> Operator:
        """The matrix of the squares of the entries, if `indexable`."""
        raise TypeError(f"The entries of a {type(self).__name__} cannot be indexed.")

    def centred(self, means: jax.Array) -> Operator | None:
        """A copy with `means` taken off the columns; None if that would take more memory than A."""
        return None

    def for_lanes(self) -> Operator:
        """The same matrix, in the form that is fastest under a `vmap` over a few dozen lanes."""
        return self

    def row(self, index: jax.Array, dtype: Any) -> jax.Array:
        """One row, as a vector."""
        return self.rmatvec(jax.nn.one_hot(index, self.shape[0], dtype=dtype))

    def dense(self, dtype: Any) -> jax.Array:
        """All entries, as an array."""
        rows, columns = self.shape
        if rows < columns:
            return self.rmatvec(jnp.eye(rows, dtype=dtype)).T
        return self.matvec(jnp.eye(columns, dtype=dtype))

    @property
    def work_dtype(self) -> Any:
        """The dtype of the entries as they are stored now."""
        return jax.tree.leaves(self)[0].dtype

    def norm_squared(self) -> jax.Array:
        """‖A‖₂², estimated from above."""
        like = jnp.zeros(self.shape[1], self.work_dtype)
        return largest_eigenvalue(lambda x: self.rmatvec(self.matvec(x)), like)

    @property
    def entries(self) -> int:
        """The multiplications in one product, roughly."""
        return self.shape[0] * self.shape[1]


def is_sparse(A: Operator) -> bool:
    """Whether a product skips entries."""
    return A.entries < A.shape[0] * A.shape[1]


def along_rows(factors: Any, array: jax.Array) -> jax.Array:
    """`factors`, one for each row, shaped to multiply `array`."""
    return jnp.reshape(factors, jnp.shape(factors) + (1,) * (array.ndim - jnp.ndim(factors)))


def sum_rows(array: jax.Array) -> jax.Array:
    """The sum over the first axis. For a matrix it is a product, which is fast in either layout."""
    if array.ndim == 1:
        return jnp.sum(array)
    return jnp.tensordot(array, jnp.ones(len(array), array.dtype), (0, 0), precision="highest")


def common_part(rows: jax.Array, weights: jax.Array | None) -> jax.Array:
    """For each column, the entry nearest 0 among the rows with weight; 0 if it has both signs.

    Taking it off makes no entry larger. Taking off the mean would cost all entries their digits if
    one of them were far out.
    """
    counts = True if weights is None else along_rows(weights > 0, rows)
    least = jnp.min(rows, axis=0, where=counts, initial=jnp.inf)
    return jnp.clip(0, least, jnp.max(rows, axis=0, where=counts, initial=-jnp.inf))
