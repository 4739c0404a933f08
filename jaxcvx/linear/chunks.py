"""The host's side of a streamed matrix: rows from a source, cut to one size and read ahead."""

from __future__ import annotations

import itertools
import mmap
import threading
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy

from jaxcvx.core import arrays
from jaxcvx.core.module import complaint

MOST_PASSES = 16
"""Passes that may be under way at once. Beyond that the oldest is taken to be abandoned."""


class Chunks:
    """Reads a matrix, or a re-iterable of (X, y) pairs, once to check it and then on demand.

    Every chunk has `height` rows. The first has the real rows that are left over, and then zeros.
    A dense chunk is one array; a sparse one is values and columns, padded to the longest row.
    """

    def __init__(self, source: Any, chunk_bytes: int, name: str) -> None:
        self.source, self.name, self._chunk_bytes = source, name, chunk_bytes
        self.is_matrix = isinstance(source, np.ndarray) or scipy.sparse.issparse(source)
        self._survey()
        entry = self.dtype.itemsize + 4 * self.sparse
        self.height = min(self.rows, max(1, chunk_bytes // (self.width * entry)))
        self.count = -(-self.rows // self.height)
        self._reader, self._lock = ThreadPoolExecutor(1, "jaxcvx-stream"), threading.Lock()
        self._passes: list[tuple[int, Iterator[Any], Future[Any]]] = []

    def _pieces(self) -> Iterator[tuple[Any, Any]]:
        """Rows and their targets, as they come but none much longer than a chunk."""
        source = self.source
        items: Iterable[Any] = [(source, None)] if self.is_matrix else source
        for item in items() if callable(items) else items:
            if not isinstance(item, tuple | list) or len(item) != 2:
                raise TypeError(self._says(f"must yield (X, y) pairs, got {type(item).__name__}."))
            X, y = item
            sparse = scipy.sparse.issparse(X)
            X = scipy.sparse.csr_array(X) if sparse else np.asarray(arrays.numeric(X, self.name))
            y = None if self.is_matrix else np.asarray(arrays.numeric(y, "y"))
            if X.ndim != 2 or (y is not None and y.shape[:1] != X.shape[:1]):
                beside = "" if y is None else f" beside y of shape {y.shape}"
                raise ValueError(self._says(f"has rows of shape {X.shape}{beside}."))
            step = max(1, self._chunk_bytes * X.shape[0] // max(8 * X.size, 1))
            for start in range(0, X.shape[0], step):
                yield X[start : start + step], None if y is None else y[start : start + step]

    def _says(self, message: str) -> str:
        return complaint(f"{self.name} {message}")

    def _survey(self) -> None:
        targets: list[Any] = []
        self.rows = 0
        for X, y in self._pieces():
            if not self.rows:
                self.columns, self.sparse = X.shape[1], scipy.sparse.issparse(X)
                self.width = 1 if self.sparse else max(self.columns, 1)
                self.declared, self._first = arrays.declared_dtype(X), X[:1].copy()
                self.dtype = self.declared or arrays.default_dtype()
                self.squares = np.zeros(self.columns)
                arrays.warn_if_narrowed(X)
            if (X.shape[1], scipy.sparse.issparse(X)) != (self.columns, self.sparse):
                raise ValueError(
                    self._says(f"changes its columns or its format at row {self.rows}.")
                )
            with np.errstate(over="ignore", invalid="ignore"):
                X = X.astype(self.dtype, copy=False)
                squares = X.multiply(X).sum(0) if self.sparse else np.einsum("ij,ij->j", X, X)
            values = X.data if self.sparse else X
            if not np.isfinite(squares).all() and not np.isfinite(values).all():
                last = self.rows + X.shape[0] - 1
                raise ValueError(
                    self._says(f"contains NaN or infinity in rows {self.rows} to {last}.")
                )
            if self.sparse:
                self.width = max(self.width, int(np.diff(X.indptr).max()))
            self.squares += squares
            self.rows += X.shape[0]
            targets.append(None if y is None else y.copy())
        if not self.rows:
            raise ValueError(self._says("has no rows."))
        self.targets: Any = None if self.is_matrix else np.concatenate(targets)

    def _same_again(self) -> Iterator[Any]:
        """The pieces of a later pass, which must be those of the first."""
        seen, same = 0, True
        for X, y in self._pieces():
            if y is not None:
                same = np.array_equal(y, self.targets[seen : seen + len(y)], equal_nan=True)
            if not same or (not seen and (X[:1] != self._first).sum()):
                break
            seen += X.shape[0]
            yield X
        if seen != self.rows or not same:
            raise ValueError(
                f"{self.name} gave other rows than at its first pass, from about row {seen} on. "
                "Every pass must give the same rows in the same order: turn shuffling off."
            )

    def leaves(self, X: Any) -> list[np.ndarray]:
        """Some rows in the form of a chunk."""
        if not self.sparse:
            return [np.ascontiguousarray(X, self.dtype)]
        filled = np.arange(self.width) < np.diff(X.indptr)[:, None]
        values, columns = np.zeros(filled.shape, self.dtype), np.zeros(filled.shape, np.int32)
        values[filled], columns[filled] = X.data, X.indices
        return [values, columns]

    def _pass(self) -> Iterator[list[np.ndarray]]:
        pieces, piece, used = self._same_again(), [np.empty(0)], 0
        for number in range(self.count):
            wanted = self.height if number else self.rows - (self.count - 1) * self.height
            chunk, filled = None, 0
            while filled < wanted:
                if used == len(piece[0]):
                    piece, used = self.leaves(next(pieces)), 0
                taken = min(wanted - filled, len(piece[0]) - used)
                # Copied at once, because a source may fill the same buffer again.
                chunk = chunk or [np.zeros((self.height, self.width), u.dtype) for u in piece]
                for out, u in zip(chunk, piece, strict=True):
                    out[filled : filled + taken] = u[used : used + taken]
                filled, used = filled + taken, used + taken
            if number == self.count - 1:
                next(pieces, None)  # raises if the source has grown
            yield chunk  # type: ignore[misc]

    def _pass_over_array(self) -> Iterator[list[np.ndarray]]:
        """Chunks that are views of the file, where it has the right dtype and order."""
        X = np.asarray(self.source)
        for stop in range(self.rows - (self.count - 1) * self.height, self.rows + 1, self.height):
            (chunk,) = self.leaves(X[max(stop - self.height, 0) : stop])
            chunk.reshape(-1)[:: mmap.PAGESIZE // chunk.itemsize].max()  # brings in every page
            yield [
                chunk if stop >= self.height else np.pad(chunk, ((0, self.height - stop), (0, 0)))
            ]

    def fetch(self, number: Any) -> list[np.ndarray]:
        """One chunk. The next is read in the background while the caller computes."""
        number = int(number)
        with self._lock:
            waiting = [k for k, (upcoming, *_) in enumerate(self._passes) if upcoming == number]
            found = self._passes.pop(waiting[-1]) if waiting else None
        if found:
            chunks, chunk = found[1], found[2].result()
        else:
            chunks = (
                self._pass_over_array() if isinstance(self.source, np.ndarray) else self._pass()
            )
            chunk = next(itertools.islice(chunks, number, None))
        if number + 1 < self.count:
            with self._lock:
                self._passes.append((number + 1, chunks, self._reader.submit(next, chunks)))
                del self._passes[:-MOST_PASSES]
        return chunk

    def gather(self, index: Any) -> list[np.ndarray]:
        """The rows at an array of indices, from a source that is a matrix."""
        return self.leaves(self.source[np.clip(np.asarray(index), 0, self.rows - 1)])

    def fingerprint(self) -> int:
        """A checksum of all entries, for checkpoints. It takes a pass."""
        total = [0, 0]
        for X in self._same_again():
            for k, leaf in enumerate(self.leaves(X)):
                total[k] = zlib.crc32(leaf.data, total[k])
        return total[0] ^ total[1]

    # Equal readers of one source share their compiled programs.

    def _key(self) -> tuple[Any, ...]:
        return id(self.source), self.rows, self.height, self.width, self.dtype

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Chunks):
            return False
        return self is other or (
            isinstance(self.source, np.ndarray) and self._key() == other._key()
        )

    def __repr__(self) -> str:
        return f"<{self.rows} x {self.columns} in {self.count} chunks>"
