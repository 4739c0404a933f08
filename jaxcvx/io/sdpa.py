"""Semidefinite programs in the sparse SDPA format."""

from __future__ import annotations

import itertools
import math
import re
from array import array
from collections.abc import Iterator

import numpy as np
import scipy

from jaxcvx.core.function import Function
from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.functions import Linear
from jaxcvx.io.coordinates import first_repeat, fortran_number
from jaxcvx.io.text import FileError, FilePath, Limits, numbered_lines, quoted, read_text

_PUNCTUATION = str.maketrans(",;(){}", "      ")
_INTEGER = re.compile(r"([+-]?\d{1,18})(?:\.0*)?", re.ASCII)
_NUMERIC = re.compile(r"[+-]?\.?\d")

Lines = Iterator[tuple[int, list[str]]]


def read_sdpa(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> Function:
    """Minimise cᵀx with Σ xᵢFᵢ − F₀ positive semidefinite, as `Linear` + `ConeConstraint`.

    The diagonal blocks and those of order 1 are the first rows of the constraint, and the other
    blocks follow in the file's order. `Solution.dual[0]` holds the dual matrix in that layout.
    """
    limits = limits or Limits()
    lines = _lines(read_text(path, encoding=encoding, limits=limits), path)
    count, blocks = (_count(lines, what, path, limits) for what in ("variables", "blocks"))
    listed = list(_take(lines, blocks, "block sizes", path))
    sizes = [_integer(word, path, line) for line, word in listed]
    rows = [abs(size) if size < 2 else size * (size + 1) // 2 for size in sizes]
    line = listed[-1][0]
    if 0 in sizes:
        raise FileError(path, line, "a block has the size 0")
    limits.check("max_dimension", sum(rows), "the number of entries in the blocks", path, line)
    c = [fortran_number(word, path, line) for line, word in _take(lines, count, "costs", path)]

    order = sorted(range(blocks), key=lambda k: sizes[k] > 1)
    starts = dict(
        zip(order, itertools.accumulate((rows[k] for k in order), initial=0), strict=False)
    )
    places, values = array("q"), array("d")
    for line, words in lines:
        if len(words) != 5:
            wanted = "matrix, block, row, column and value (with a decimal point)"
            raise FileError(path, line, f"an entry needs {wanted}, got {quoted(' '.join(words))}")
        matrix, block, i, j = (_integer(word, path, line) for word in words[:4])
        if not (0 <= matrix <= count and 1 <= block <= blocks):
            cause = (
                f"matrix {matrix}, block {block} is not among {count} matrices of {blocks} blocks"
            )
            raise FileError(path, line, cause)
        size, i, j = sizes[block - 1], min(i, j) - 1, max(i, j) - 1
        if i < 0 or j >= abs(size) or (size < 0 and i != j):
            kind = "diagonal block" if size < 0 else "block"
            raise FileError(
                path, line, f"({i + 1}, {j + 1}) is outside a {kind} of order {abs(size)}"
            )
        within = i if size < 0 else i * size - i * (i + 1) // 2 + j
        places.extend((starts[block - 1] + within, matrix, line))
        values.append(-fortran_number(words[4], path, line) * (1 if i == j else math.sqrt(2)))
        if math.isinf(values[-1]):
            raise FileError(path, line, f"{quoted(words[4])} is too large")
    if not values:
        raise FileError(path, None, "the matrices have no entries, so the file may be cut short")

    row, column, where = np.asarray(places).reshape(-1, 3).T
    if (again := first_repeat(row, column)) is not None:
        cause = "this entry is given twice; list only one triangle of each matrix"
        raise FileError(path, int(where[again]), cause)
    whole = scipy.sparse.csc_array(
        (np.asarray(values), (row, column)), shape=(sum(rows), count + 1)
    )
    return Linear(np.array(c)) + ConeConstraint(
        whole[:, 1:],
        whole[:, [0]].toarray()[:, 0],
        nonnegative=sum(abs(size) for size in sizes if size < 2),
        semidefinite=[size for size in sizes if size > 1],
    )


def _lines(text: str, path: FilePath) -> Lines:
    """The words of each line before any comment. Text above the first number is a title."""
    started = False
    for number, line in numbered_lines(text):
        if started and (section := re.fullmatch(r"\s*\*(INTEGER|RANK1)\*?\s*", line.upper())):
            cause = f"the section *{section[1]} makes the problem non-convex"
            raise FileError(path, number, f"{cause}; delete it to solve the continuous relaxation")
        words = re.split(r'["*=#]', line, maxsplit=1)[0].translate(_PUNCTUATION).split()
        started = started or bool(words and _INTEGER.fullmatch(words[0]))
        if words and started:
            yield number, words


def _integer(word: str, path: FilePath, line: int) -> int:
    if not (match := _INTEGER.fullmatch(word)):
        raise FileError(path, line, f"{quoted(word)} is not an integer of at most 18 digits")
    return int(match[1])


def _take(lines: Lines, count: int, what: str, path: FilePath) -> Iterator[tuple[int, str]]:
    """`count` numbers that fill whole lines. Words after the numbers of a line are a remark."""
    left = count
    while left > 0:
        line, words = next(lines, (None, []))
        if line is None:
            raise FileError(path, None, f"the file ends before the {what} do: is it sparse SDPA?")
        numbers = list(itertools.takewhile(_NUMERIC.match, words))
        if len(numbers) > left or (len(numbers) < min(left, len(words))):
            got = quoted(" ".join(words))
            raise FileError(path, line, f"expected {left} more for the {what}, got {got}")
        left -= len(numbers)
        yield from ((line, word) for word in numbers)


def _count(lines: Lines, what: str, path: FilePath, limits: Limits) -> int:
    ((line, word),) = _take(lines, 1, f"number of {what}", path)
    if (count := _integer(word, path, line)) < 1:
        raise FileError(path, line, f"the number of {what} must be positive, got {count}")
    limits.check("max_dimension", count, f"the number of {what}, {count:,},", path, line)
    return count
