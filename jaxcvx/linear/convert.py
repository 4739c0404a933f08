"""From whatever the user calls a matrix to an `Operator`."""

from __future__ import annotations

import mmap
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcvx.core import arrays, sharding
from jaxcvx.core.module import complaint, require
from jaxcvx.linear.chunks import Chunks
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.operator import Operator
from jaxcvx.linear.sharded import RowSharded, SparseRows
from jaxcvx.linear.sparse import Sparse
from jaxcvx.linear.streamed import Streamed

DENSE_FILL = 0.25
"""From this share of non-zeros on, a dense product is the faster one."""
SMALL_FILL, SMALL_LIMIT = 0.1, 2**18
"""The same for a matrix with so few entries that it stays in the cache."""
DENSE_LIMIT = 2**24
"""A sparse matrix with more entries than this, zeros included, is never made dense."""
MAPPED_LIMIT = 2**28
"""A memory-mapped array of more bytes than this is streamed, and a smaller one is read in."""
CHUNK_BYTES = 2**23
"""Enough to hide the cost of a callback, and little enough to be in cache for a second product."""


def as_operator(matrix: Any, name: str, *, padded: bool = False) -> Operator:
    """An array, list, data frame, SciPy or JAX sparse matrix or operator, checked.

    `padded` says that the caller can leave out the rows that even up a sharded matrix.
    """
    operator = _as_operator(matrix, name)
    if not padded and isinstance(operator, RowSharded) and operator.padding:
        raise ValueError(
            complaint(
                f"the rows of {name} do not divide evenly among the devices "
                f"{operator.counts}, which only a loss allows."
            )
        )
    return operator


def shard_rows(X: Any, mesh: Any, axis: str | tuple[str, ...] | None = None) -> Operator:
    """X with its rows spread over devices, for use wherever a loss takes a matrix.

    Args:
        X: a dense or SciPy sparse matrix with any number of rows. Under `jax.distributed` every
            process passes its own rows, and then gives the loss its own `y` and `weights`.
        mesh: a `jax.sharding.Mesh`.
        axis: the mesh's axis for the rows; by default the one named "rows", or its only one.

    >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    >>> X = cx.shard_rows([[1, 0], [0, 2]], mesh)
    >>> cx.solve(cx.LeastSquares(X, [3, 4]) + cx.L1(0.5), tol=1e-12).x.round(3).tolist()
    [2.0, 1.75]
    """
    mesh = sharding.as_mesh(mesh)
    if axis is None:
        axis = mesh.axis_names[0] if len(mesh.axis_names) == 1 else "rows"
    if not set(jax.tree.leaves(axis)) <= set(mesh.axis_names):
        raise ValueError(f"shard_rows: mesh has no axis {axis!r}; give one of {mesh.axis_names}.")
    if arrays.is_traced(X) or sharding.is_split(X) or isinstance(X, Operator):
        raise TypeError("shard_rows: X must be on the host; a sharded array needs no such call.")
    if _is_jax_sparse(X):
        X = _to_scipy(X, "X")
    listed = isinstance(X, list | tuple)
    X = _canonical(X, "X") if scipy.sparse.issparse(X) else arrays.numeric(X, "X")
    if X.ndim != 2 or not min(X.shape):
        raise ValueError(f"shard_rows: X has shape {X.shape}, but a matrix with entries is needed.")
    values = arrays.numeric(X.data, "X") if scipy.sparse.issparse(X) else X
    declared = None if listed else arrays.declared_dtype(values)
    arrays.warn_if_narrowed(None if listed else values)
    # Every process must raise, or the others would wait for this one.
    if sharding.largest(not np.all(arrays.all_finite(values)), mesh):
        raise ValueError("shard_rows: X contains NaN or infinity.")
    return RowSharded.of(X, mesh, axis, declared or arrays.default_dtype(), declared)


def stream(source: Any, y: Any = None, *, chunk_bytes: int = CHUNK_BYTES) -> tuple[Operator, Any]:
    """`(X, y)` for a loss, where X is read a chunk at a time and is never in memory as a whole.

    Args:
        source: a matrix such as a memory-mapped array, with `y` beside it; or a re-iterable of
            (X, y) chunks, dense or SciPy sparse, or a function that returns an iterator over them.
            Every pass must give the same rows in the same order. This call makes one, to check them.
        chunk_bytes: how much of X is on the device at a time.

    >>> chunks = [([[1, 0]], [3]), ([[0, 2]], [4])]
    >>> cx.solve(cx.LeastSquares(*cx.stream(chunks)) + cx.L1(0.5), tol=1e-12).x.round(3).tolist()
    [2.0, 1.75]
    """
    chunk_bytes = arrays.as_count(chunk_bytes, "chunk_bytes")
    source = _canonical(source, "source") if scipy.sparse.issparse(source) else source
    is_matrix = isinstance(source, np.ndarray) or scipy.sparse.issparse(source)
    if is_matrix == (y is None):
        raise TypeError("stream takes a matrix and y, or a source of (X, y) chunks alone.")
    if isinstance(source, Iterator):
        raise TypeError(
            "stream: source is an iterator, which can be read only once; pass the function that "
            "makes it, or an object with __iter__."
        )
    if isinstance(source, str | bytes) or not (
        callable(source) or np.iterable(source) or is_matrix
    ):
        raise TypeError(
            f"stream: source must be a matrix or yield chunks, got {type(source).__name__}; open "
            'a .npy file with np.load(path, mmap_mode="r").'
        )
    chunks = Chunks(source, chunk_bytes, "stream: source")
    return Streamed.of(chunks), y if is_matrix else chunks.targets


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _is_jax_sparse(matrix: Any) -> bool:
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    return jax_sparse is not None and isinstance(matrix, jax_sparse.JAXSparse)


def _as_operator(matrix: Any, name: str) -> Operator:
    if isinstance(matrix, Operator):
        return matrix
    if _is_mapped(matrix) and matrix.nbytes > MAPPED_LIMIT:
        return Streamed.of(Chunks(matrix, CHUNK_BYTES, name))
    if "scipy.sparse" in sys.modules and scipy.sparse.issparse(matrix):  # slow to import
        return _from_scipy(matrix, name)
    if _is_jax_sparse(matrix):
        return _from_jax_sparse(matrix, name)
    if hasattr(matrix, "matvec"):
        raise TypeError(complaint(f"{name} cannot be traced; wrap JAX code in cx.LinearOperator."))
    if hasattr(matrix, "to_numpy"):
        matrix = arrays.numeric(matrix, name)
    arrays.warn_if_narrowed(matrix)
    return Dense(arrays.as_array(matrix, name, shape=(None, None)), arrays.declared_dtype(matrix))


def _canonical(matrix: Any, name: str) -> Any:
    if matrix.ndim != 2:
        raise ValueError(complaint(f"{name} has shape {matrix.shape}, but a matrix is needed."))
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _from_scipy(matrix: Any, name: str) -> Operator:
    matrix = _canonical(matrix, name)
    size = matrix.shape[0] * matrix.shape[1]
    if (
        DENSE_FILL if size > SMALL_LIMIT else SMALL_FILL
    ) * size <= matrix.nnz and size <= DENSE_LIMIT:
        return as_operator(matrix.toarray(), name)
    values = arrays.numeric(matrix.data, name)
    arrays.warn_if_narrowed(values)
    require(np.isfinite, values, message=f"{name} contains NaN or infinity.")
    declared = arrays.declared_dtype(values)
    return Sparse.from_scipy(matrix, declared or arrays.default_dtype(), declared)


def _from_jax_sparse(matrix: Any, name: str) -> Operator:
    declared = arrays.declared_dtype(matrix.data)
    if (len(matrix.shape), getattr(matrix, "n_batch", 0), getattr(matrix, "n_sparse", 0)) == (
        2,
        1,
        1,
    ):
        # One batch for each row is the form in which JAX itself can shard a sparse matrix by rows.
        with jax.ensure_compile_time_eval():
            columns = arrays.on_device(matrix.indices, np.int32)[..., 0]
            real = columns < matrix.shape[1]
            values = jnp.where(real, arrays.on_device(matrix.data), 0)
            columns = jnp.where(real, columns, 0)
        return SparseRows(arrays.as_array(values, name), columns, matrix.shape[1], declared)
    if arrays.is_traced(matrix):
        values, rows, columns, real = _entries(matrix, name, jnp)
        checked = arrays.as_array(jnp.where(real, values, 0), name)
        return Sparse.from_entries(checked, rows, columns, tuple(matrix.shape), declared)
    if not sharding.is_split(matrix.data):
        return _from_scipy(_to_scipy(matrix, name), name)
    if not matrix.data.is_fully_addressable:
        raise ValueError(
            complaint(f"{name} spans processes; give each one's rows to cx.shard_rows.")
        )
    # Its parts need not end where rows do, so they are sharded again, by way of the host.
    layout = matrix.data.sharding
    return shard_rows(_to_scipy(matrix, name), layout.mesh, layout.spec[0])


def _to_scipy(matrix: Any, name: str) -> Any:
    values, rows, columns, real = _entries(matrix, name, np)
    return scipy.sparse.coo_array((values[real], (rows[real], columns[real])), shape=matrix.shape)


def _entries(matrix: Any, name: str, xp: Any) -> tuple[Any, Any, Any, Any]:
    """The values, rows and columns of a JAX sparse matrix, and a mask of those that count."""
    if len(matrix.shape) != 2 or matrix.data.ndim != 1:
        raise ValueError(complaint(f"{name} must be a sparse matrix without batch or dense axes."))
    values = xp.asarray(matrix.data)
    if hasattr(matrix, "indptr"):
        major = xp.searchsorted(xp.asarray(matrix.indptr), xp.arange(len(values)), "right") - 1
        minor = xp.asarray(matrix.indices)
        rows, columns = (minor, major) if type(matrix).__name__ == "CSC" else (major, minor)
    elif hasattr(matrix, "row"):
        rows, columns = xp.asarray(matrix.row), xp.asarray(matrix.col)
    else:
        rows, columns = xp.asarray(matrix.indices).T
    # JAX pads with entries whose indices are out of range.
    return values, rows, columns, (rows < matrix.shape[0]) & (columns < matrix.shape[1])
