"""From whatever the user calls a matrix to an `Operator`."""

from __future__ import annotations

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcvx.core import arrays
from jaxcvx.core.module import complaint, require
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.operator import Operator
from jaxcvx.linear.sparse import Sparse

DENSE_FILL = 0.1
"""From this share of non-zeros on, a dense product is the faster one."""
DENSE_LIMIT = 2**24
"""A sparse matrix with more entries than this, zeros included, is never made dense."""


def as_operator(matrix: Any, name: str) -> Operator:
    """An array, list, data frame, SciPy or JAX sparse matrix or operator, checked."""
    if isinstance(matrix, Operator):
        return matrix
    if scipy.sparse.issparse(matrix):
        return _from_scipy(matrix, name)
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if jax_sparse and isinstance(matrix, jax_sparse.JAXSparse):
        return _from_jax_sparse(matrix, name)
    if hasattr(matrix, "matvec"):
        raise TypeError(complaint(f"{name} cannot be traced; wrap JAX code in cx.LinearOperator."))
    if hasattr(matrix, "to_numpy"):
        matrix = arrays.numeric(matrix, name)
    arrays.warn_if_narrowed(matrix)
    return Dense(arrays.as_array(matrix, name, shape=(None, None)), arrays.declared_dtype(matrix))


def _from_scipy(matrix: Any, name: str) -> Operator:
    if matrix.ndim != 2:
        raise ValueError(complaint(f"{name} has shape {matrix.shape}, but a matrix is needed."))
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    size = matrix.shape[0] * matrix.shape[1]
    if DENSE_FILL * size <= matrix.nnz and size <= DENSE_LIMIT:
        return as_operator(matrix.toarray(), name)
    values = arrays.numeric(matrix.data, name)
    arrays.warn_if_narrowed(values)
    require(np.isfinite, values, message=f"{name} contains NaN or infinity.")
    declared = arrays.declared_dtype(values)
    return Sparse.from_scipy(matrix, declared or arrays.default_dtype(), declared)


def _from_jax_sparse(matrix: Any, name: str) -> Operator:
    if len(matrix.shape) != 2 or matrix.data.ndim != 1:
        raise ValueError(complaint(f"{name} must be a sparse matrix without batch or dense axes."))
    values, shape = matrix.data, tuple(matrix.shape)
    xp: Any = jnp if arrays.is_traced(matrix) else np
    if hasattr(matrix, "indptr"):
        major = xp.searchsorted(xp.asarray(matrix.indptr), xp.arange(len(values)), "right") - 1
        minor = xp.asarray(matrix.indices)
        rows, columns = (minor, major) if type(matrix).__name__ == "CSC" else (major, minor)
    elif hasattr(matrix, "row"):
        rows, columns = xp.asarray(matrix.row), xp.asarray(matrix.col)
    else:
        rows, columns = xp.asarray(matrix.indices).T
    # JAX pads with entries whose indices are out of range.
    real = (rows < shape[0]) & (columns < shape[1])
    if xp is np:
        entries = np.asarray(values)[real], (rows[real], columns[real])
        return _from_scipy(scipy.sparse.coo_array(entries, shape=shape), name)
    checked = arrays.as_array(jnp.where(real, values, 0), name)
    return Sparse.from_entries(checked, rows, columns, shape, arrays.declared_dtype(values))
