"""Lines of numbers, however they are separated, with the line that each number came from."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxcvx.io import fields
from jaxcvx.io.text import FileError, FilePath, Limits, numbered_lines, quoted

Line = tuple[int, str]

_HASH = re.compile(r"#(?!N/A|[A-Z/0]{3,7}[!?])")
"""Starts a comment, except in a spreadsheet's error values such as #N/A and #DIV/0!."""
_COMMENT = re.compile(rf'[\s"]*(?:{_HASH.pattern}|[%~]|//)')
_BLANK = re.compile(r'[\s,;|"]*')
_PLAIN = re.compile(r"[0-9eE.+\-\s]*", re.ASCII)
_FIELD = {False: re.compile(r'[^\s;|"]+'), True: re.compile(r'"[^"]*"|[^\s;|",]+')}
"""By whether the comma is a separator."""
_HOLE = re.compile(r"[,;|][ ]?[,;|]")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")


def content(text: str) -> Iterator[Line]:
    """The lines that are neither comments nor rows of empty cells."""
    for number, line in numbered_lines(text):
        if not (_COMMENT.match(line) or _BLANK.fullmatch(line)):
            yield number, line


def words(line: str) -> list[str]:
    """The fields of a line that holds keywords or whole numbers."""
    return re.findall(r'[^\s;|",]+', line)


def without_titles(lines: Iterable[Line]) -> list[Line]:
    """Without titles above the numbers, column names under their first line, and a closing EOF."""
    kept: list[Line] = []
    for number, line in lines:
        if len(kept) < 2:
            numeric = [fields.is_number(word) for word in words(line[:1000])]
            if not any(numeric) or (not kept and 2 * sum(numeric) <= len(numeric) - numeric[0]):
                continue
        kept.append((number, line))
    return kept[:-1] if kept and words(kept[-1][1].upper()) == ["EOF"] else kept


@dataclass
class Rows:
    """All numbers in reading order. Row k has `widths[k]` of them and stands on `lines[k]`."""

    path: FilePath
    values: np.ndarray
    widths: np.ndarray
    lines: np.ndarray

    @staticmethod
    def parse(lines: Iterable[Line], path: FilePath, columns: int | None = None) -> Rows:
        """Fields after the first `columns` of a line are ignored."""
        lines = list(lines)
        commas, decimal = _comma_usage(lines, path)
        rows = (_numbers(*line, commas, decimal, columns, path) for line in lines)
        widths: list[int] = []

        def flat() -> Iterator[float]:
            for row in rows:
                widths.append(len(row))
                yield from row

        values = np.fromiter(flat(), np.float64)
        found = Rows(path, values, np.array(widths, int), np.array([n for n, _ in lines], int))
        if not (finite := np.isfinite(values)).all():
            raise found.error(int(finite.argmin()), "a number is too large for double precision")
        return found

    def error(self, position: int, cause: str) -> FileError:
        """The error for the line that holds the number at `position`, or else for the last line."""
        row = min(int(np.sum(np.cumsum(self.widths) <= position)), len(self.lines) - 1)
        return FileError(self.path, int(self.lines[row]) if len(self.lines) else None, cause)

    def after(self, count: int) -> Rows:
        """Without the first `count` rows."""
        used = self.widths[:count].sum()
        return Rows(self.path, self.values[used:], self.widths[count:], self.lines[count:])

    def size(self, position: int, what: str, limits: Limits, least: int = 1) -> int:
        """The number at `position` as a declared size."""
        if position >= len(self.values):
            raise self.error(position, f"{what} is missing")
        line = self.error(position, "").line
        return declared_size(float(self.values[position]), what, limits, self.path, line, least)

    def exactly(self, count: int, what: str, start: int = 0) -> np.ndarray:
        """The numbers from `start` on, of which there must be `count`."""
        if (found := len(self.values) - start) != count:
            cause = f"{what} needs {count:,} numbers, but there are {found:,}"
            raise self.error(start + count, cause)
        return self.values[start:]

    def table(self, widths: tuple[int, ...], what: str, count: int | None = None) -> np.ndarray:
        """The rows as a matrix: `count` of them, all with the same one of `widths`."""
        width = self.widths[0] if len(self.widths) and self.widths[0] in widths else widths[0]
        cause = f"each {what} needs {width} numbers"
        self.require(self.widths == width, cause + ", but this line has {}", self.widths)
        if count is not None and count != len(self.widths):
            cause = f"{count:,} {what}s are declared, but {len(self.widths):,} are listed"
            raise self.error(count * width, cause)
        return self.values.reshape(-1, width)

    def require(self, holds: np.ndarray, cause: str, shown: np.ndarray) -> None:
        """Raise at the first row for which `holds` is false, with its entry of `shown` in `cause`."""
        if not holds.all():
            row = int(holds.argmin())
            raise FileError(self.path, int(self.lines[row]), cause.format(f"{shown[row]:.12g}"))

    def indices(self, column: np.ndarray, count: int, what: str, first: int = 1) -> np.ndarray:
        """A column of labels `first`, `first` + 1, …, as positions from 0."""
        valid = (column >= first) & (column < first + count) & (column == np.floor(column))
        self.require(valid, f"{what} {{}} is not one of {first} to {first + count - 1}", column)
        return (column - first).astype(np.int64)


def declared_size(
    value: float | str, what: str, limits: Limits, path: FilePath, line: int | None, least: int = 1
) -> int:
    """A count that a file states, checked against `max_dimension`."""
    number = fields.number(value) if isinstance(value, str) else value
    if number is None or number < least or number != int(number):
        got = quoted(value) if isinstance(value, str) else f"{value:.12g}"
        raise FileError(path, line, f"{what} must be a whole number from {least} up, got {got}")
    limits.check("max_dimension", number, f"{what}, {number:,.12g},", path, line)
    return int(number)


def check_matrix(rows: int, columns: int, limits: Limits, path: FilePath, line: int | None) -> None:
    limits.check("max_entries", rows * columns, f"a {rows:,} by {columns:,} matrix", path, line)


def _comma_usage(lines: list[Line], path: FilePath) -> tuple[bool, str]:
    """Whether commas separate the fields, and the decimal mark."""
    marked = [line for line in lines if "," in line[1]]
    if not marked:
        return False, "."
    loose = re.compile(r"(?<!\d),|,(?!\d)")
    alone = all(len(_FIELD[False].findall(line)) == 1 for _, line in lines)
    commas = alone or any(loose.search(line) for _, line in marked)
    inside = [(n, f.strip('"')) for n, s in marked for f in _FIELD[commas].findall(s) if "," in f]
    if not inside:
        return commas, "."
    if not all(_GROUPED.fullmatch(field) for _, field in inside):
        several = any(field.count(",") > 1 and not _GROUPED.fullmatch(field) for _, field in inside)
        return (True, ".") if several else (commas, ",")
    if any("." in s for _, s in lines) or any(field.count(",") > 1 for _, field in inside):
        return commas, "."
    line, field = inside[0]
    remedy = "write decimal points, and no thousands separators"
    raise FileError(path, line, f"the comma in {quoted(field)} is ambiguous; {remedy}")


def _numbers(
    number: int, line: str, commas: bool, decimal: str, columns: int | None, path: FilePath
) -> list[float]:
    if decimal == "." and _PLAIN.fullmatch(line):
        with contextlib.suppress(ValueError):
            return list(map(float, line.split()[:columns]))
    line = _HASH.split(line, maxsplit=1)[0].rstrip(",;| \t")
    if hole := _HOLE.search(line):
        column = len(_FIELD[commas].findall(line[: hole.start()])) + 1
        if columns is None or column <= columns:
            raise FileError(path, number, f"column {column}: the value is missing")
    values = []
    for column, field in enumerate(_FIELD[commas].findall(line)[:columns], 1):
        if (value := fields.number(field := field.strip('"'), decimal)) is None:
            raise FileError(
                path, number, f"column {column}: {fields.why_no_number(field, decimal)}"
            )
        values.append(value)
    return values
