"""Formats that are little more than a matrix: LOLIB, OR-Library assignment, games, polytopes."""

from __future__ import annotations

import math
import re
from fractions import Fraction

import numpy as np

from jaxcvx.io.instances.rows import Rows, check_matrix, content, without_titles, words
from jaxcvx.io.text import FileError, FilePath, Limits, read_text


def number_rows(text: str, path: FilePath) -> Rows:
    """A file that holds only numbers, under any title."""
    rows = Rows.parse(without_titles(content(text)), path)
    if not len(rows.values):
        raise FileError(path, None, "the file holds no numbers")
    return rows


def square_matrix(rows: Rows, limits: Limits) -> np.ndarray:
    """n² numbers, after n or alone. No count of numbers fits both."""
    count = len(rows.values)
    n = math.isqrt(count)
    if n * n == count and not (rows.widths[0] == 1 < rows.widths.max()):
        check_matrix(n, n, limits, rows.path, None)
        return rows.values.reshape(n, n)
    if rows.widths[0] > 1 and not (n * n + 1 == count and rows.values[0] == n):
        cause = f"{count:,} numbers with no size above them do not make a square matrix"
        uneven = np.flatnonzero(rows.widths != rows.widths[0])
        raise FileError(rows.path, int(rows.lines[uneven[0]]) if len(uneven) else None, cause)
    n = rows.size(0, "the size of the matrix", limits)
    check_matrix(n, n, limits, rows.path, int(rows.lines[0]))
    return rows.exactly(n * n, f"a matrix of size {n}", start=1).reshape(n, n)


def read_lolib(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> np.ndarray:
    """The square matrix of a linear ordering instance. A title and a size line are optional."""
    text = read_text(path, encoding=encoding, limits=limits)
    return square_matrix(number_rows(text, path), limits or Limits())


def read_game(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> np.ndarray:
    """The matrix of a zero-sum game, from a table of numbers with a line for each row."""
    rows = number_rows(read_text(path, encoding=encoding, limits=limits), path)
    check_matrix(len(rows.widths), int(rows.widths[0]), limits or Limits(), path, None)
    return rows.table((int(rows.widths[0]),), "row")


def read_gap(
    path: FilePath, index: int = 0, *, encoding: str | None = None, limits: Limits | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(costs, weights, capacities)` of a generalised assignment instance in OR-Library's format.

    An instance is m, n, two m by n matrices and m capacities. A file that starts with a count holds
    that many, of which `index` picks one. The file does not say whether to minimise or maximise.
    """
    instances = read_gap_instances(path, encoding=encoding, limits=limits)
    if not -len(instances) <= index < len(instances):
        raise FileError(path, None, f"index={index}, but there are {len(instances)} instances")
    return instances[index]


def read_gap_instances(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    limits = limits or Limits()
    rows = number_rows(read_text(path, encoding=encoding, limits=limits), path)
    values = rows.values
    m, n = (*values[:2].tolist(), 0.0)[:2]
    several = rows.widths[0] == 1 and len(values) != 2 + 2 * m * n + m
    count = rows.size(0, "the number of instances", limits) if several else 1
    instances, start = [], int(several)
    for left in reversed(range(count)):
        # `size` looks its line up in linear time, so a long file asks it only when it will raise.
        m, n = (*values[start : start + 2].tolist(), 0.0, 0.0)[:2]
        if not all(k.is_integer() and 1 <= k <= limits.max_dimension for k in (m, n)):
            rows.size(start, "the number of agents", limits)
            rows.size(start + 1, "the number of jobs", limits)
        m, n, start = int(m), int(n), start + 2
        check_matrix(m, n, limits, rows.path, None)
        end = start + 2 * m * n + m
        if not left or end > len(values):
            rows.exactly(end - start, f"an instance with {m} agents and {n} jobs", start)
        costs, weights = values[start : end - m].reshape(2, m, n)
        instances.append((costs, weights, values[end - m : end]))
        start = end
    return instances


def read_ine(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`(A, b)` of the polyhedron Ax ≤ b in cdd's H-representation, whose rows are b, −A."""
    limits = limits or Limits()
    lines = list(content(read_text(path, encoding=encoding, limits=limits)))
    keys = [(words(line.lower()) or [""])[0] for _, line in lines]
    if "begin" not in keys or "end" not in keys[keys.index("begin") + 2 :]:
        raise FileError(path, None, "the rows must stand between the lines begin and end")
    for (number, _), key in zip(lines, keys, strict=True):
        if key in ("v-representation", "linearity", "equality", "nonnegative"):
            raise FileError(path, number, f"{key} is not supported; list every inequality")
    first = keys.index("begin") + 1
    head = Rows.parse([(lines[first][0], " ".join(words(lines[first][1])))], path, columns=2)
    m, width = head.size(0, "the number of rows", limits), head.size(1, "the width", limits, 2)
    check_matrix(m, width, limits, path, lines[first][0])
    body = lines[first + 1 : keys.index("end", first + 1)]
    rows = Rows.parse(((n, _FRACTION.sub(_decimal, line)) for n, line in body), path)
    table = rows.exactly(m * width, f"a {m} by {width} matrix").reshape(m, width)
    return -table[:, 1:], table[:, 0]


_FRACTION = re.compile(r"(?<![\w.,/])[0-9]{1,300}/[1-9][0-9]{0,300}(?![\w./])")


def _decimal(match: re.Match[str]) -> str:
    """A fraction as a number that needs no decimal mark, and so agrees with the file's own."""
    digits, exponent = f"{float(Fraction(match[0])):.16e}".replace(".", "").split("e")
    return f"{digits}e{int(exponent) - 16}"
