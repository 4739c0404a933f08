"""Delimited tables of numbers, as people and spreadsheets save them."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcvx.io import fields
from jaxcvx.io.text import FileError, FilePath, Limits, blocks, quoted, read_text

DELIMITERS = ("\t", ";", ",", "|", " ")
SAMPLE = 200
"""The rows from which the width, the header and the target are told."""
FIELDS_AT_ONCE = 2**16
TARGET_NAMES = ("target", "label", "y", "class")
_TRUTH = {"true": 1.0, "false": 0.0}

Record = tuple[int, list[str]]
"""A row's line number and its fields."""


class Table(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    features: list[str]
    target: str


def read_csv(
    path: FilePath,
    target: int | str | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    limits: Limits | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`(X, y)` as NumPy arrays. The file may be compressed with gzip, bzip2 or xz.

    `target` is a column's name, in any letter case, or its position from 0. By default it is the
    column called target, label, y or class; else the first, if it has two values and the last has
    more; else the last. Text labels stay text, and a feature True or False is 1 or 0. The delimiter,
    the decimal mark and the header are told from the file unless given. Titles, blank rows and an
    unnamed index column are skipped.
    """
    text = read_text(path, encoding=encoding, limits=limits)
    return parse_table(text, path, target, delimiter, decimal, header)[:2]


def parse_table(
    text: str,
    path: FilePath,
    target: int | str | None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(
            f"delimiter must be one character that can part fields, got {delimiter!r}."
        )
    if isinstance(target, bool) or not isinstance(target, str | int | np.integer | None):
        raise TypeError(f"target must be a column's name or its position, got {target!r}.")
    delimiter = delimiter or max(DELIMITERS, key=lambda d: _fit(text, d, path))
    records = _records(text, delimiter, path)
    quotes = re.match(r'\s*"[^\n]*\n\s*"', text) is not None
    titles, sample = _head(list(itertools.islice(records, SAMPLE)), target, header, quotes, path)
    names = titles or [f"column {k + 1}" for k in range(len(_trimmed(sample[0][1])))]
    used = [k for k in range(len(names)) if not _is_padding(k, names[k], sample)]
    if len(used) < 2:
        raise FileError(path, sample[0][0], "a target and at least one feature column are needed")
    column = _target_column(target, names, used, sample, path)
    features = [k for k in used if k != column]
    if decimal is None:
        commas = '"' in text if delimiter == "," else "," in text
        data = (record for record in _records(text, delimiter, path) if record[0] >= sample[0][0])
        decimal = _decimal_mark(data if commas else sample, path)

    parts, labels, lines = [], [], []
    rows = itertools.chain(sample, records)
    while chunk := list(itertools.islice(rows, FIELDS_AT_ONCE // len(names) + 1)):
        chunk = [(n, _fitted(row, len(names), used, path, n)) for n, row in chunk]
        parts.append(_numbers(chunk, features, titles, decimal, path))
        labels += [row[column] for _, row in chunk]
        lines += [n for n, _ in chunk]
    y = fields.targets(labels, lines, path, _column_name(column, titles), decimal)
    return Table(np.concatenate(parts), y, [names[k] for k in features], names[column])


def _records(text: str, delimiter: str, path: FilePath) -> Iterator[Record]:
    lines = (line + "\n" for _, b in blocks(text) for line in b.removesuffix("\n").split("\n"))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(map(str.strip, row)):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(path, line, f"{error}; is a quote left open?") from None


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((k + 1 for k, field in enumerate(row) if field.strip()), default=0)]


def _fit(text: str, delimiter: str, path: FilePath) -> float:
    """The share of fields that are numbers, with this delimiter."""
    with contextlib.suppress(FileError):
        rows = [row[:50] for _, row in itertools.islice(_records(text, delimiter, path), 30)]
        if split := [_trimmed(row) for row in rows if len(row) > 1]:
            shares = (sum(map(_is_value, row)) / max(len(row), 1) for row in split)
            return sum(shares) + 1e-3 * len(split)
    return -1


def _head(
    records: list[Record], target: Any, header: bool | None, quotes: bool, path: FilePath
) -> tuple[list[str] | None, list[Record]]:
    """The column names, if there are any, and the records of data after them.

    `quotes` says that the first two lines begin with a quoted field.
    """
    if not records:
        raise FileError(path, None, "the file has no rows")
    filled = [sum(bool(field.strip()) for field in row) for _, row in records]
    width = Counter(filled[::-1]).most_common(1)[0][0]

    def numeric(row: list[str]) -> int:
        return sum(map(_is_value, row))

    # R writes no name above its row names, so that header is one field short.
    names, *below = (row for _, row in records)
    named_rows = len({row[0] for row in below}) == len(below) and len(names) > 1
    named_rows = named_rows and not numeric(names) and quotes
    if named_rows and header is not False and {len(row) for row in below} == {len(names) + 1}:
        return ["", *(name.strip() for name in names)], records[1:]

    def is_title(k: int) -> bool:
        row, following = records[k][1], records[k + 1][1]
        if row[0].startswith("#") and numeric(row) < 2 and filled[k] != width:
            return True
        short = filled[k] < width - (not row[0].strip()) and 2 * numeric(row) < filled[k] + 1
        return not _is_value(row[0]) and (
            (short and (filled[k] == 1 or not numeric(following)))
            or not (numeric(row) or numeric(following) or filled[k] == width)
        )

    start = next((k for k in range(len(records) - 1) if not is_title(k)), len(records) - 1)
    (line, first), rest = records[start], records[start + 1 :]
    if header is None:
        header = _is_header(first, rest[0][1] if rest else None, target, path, line)
    if header and not rest:
        raise FileError(path, line, "there is a header, but no rows of numbers")
    names = [first[0].removeprefix("# "), *first[1:]]
    return ([name.strip() for name in names], rest) if header else (None, records[start:])


def _is_header(
    first: list[str], second: list[str] | None, target: Any, path: FilePath, line: int
) -> bool:
    if second is None:
        return not any(map(_is_value, first))
    named = {_folded(target)} if isinstance(target, str) else set(TARGET_NAMES) - {"y"}
    if named & set(map(_folded, first)):
        return True
    above = [a for a, b in zip(first, second, strict=False) if _is_value(b)]
    words = [a for a in above if not _is_value(a) and not fields.is_missing(a)]
    numbers = [field.strip() for field in first if fields.is_number(field)]
    counting = len(numbers) > 1 and numbers == [str(k) for k in range(len(numbers))]
    indexed = not first[0].strip() and second[0].strip() == "0"  # as pandas writes an index
    if 2 * len(words) > len(above) or not any(map(_is_value, first)):
        return True
    if counting and (indexed or (words and len(numbers) > 2)):
        return True
    if words or (counting and len(numbers) > 2):
        seen = f"{quoted(words[0])} stands among numbers" if words else "it counts 0, 1, 2, …"
        remedy = "say which with header= or --header"
        raise FileError(path, line, f"this may be a header or data, as {seen}; {remedy}")
    return False


def _is_value(field: str) -> bool:
    return fields.is_number(field) or _folded(field) in _TRUTH


def _folded(name: str) -> str:
    return name.strip().casefold()


def _is_padding(column: int, name: str, sample: list[Record]) -> bool:
    """An unnamed column that is empty, or that is the index that a data frame was saved with."""
    if name:
        return False
    return column == 0 or not any(row[column].strip() for _, row in sample if column < len(row))


def _target_column(
    target: Any, names: list[str], used: list[int], sample: list[Record], path: FilePath
) -> int:
    if target is None:
        for usual in TARGET_NAMES:
            if len(found := [k for k in used if _folded(names[k]) == usual]) == 1:
                return found[0]
        first, last = (
            len({_folded(row[k]) for _, row in sample if k < len(row)}) for k in (used[0], used[-1])
        )
        unnamed = names[0] == "column 1"
        return used[0] if unnamed and first == 2 < last else used[-1]
    if isinstance(target, str):
        found = [k for k in used if names[k] == target]
        found = found or [k for k in used if _folded(names[k]) == _folded(target)]
        if len(found) == 1:
            return found[0]
        listed = ", ".join(quoted(names[k]) for k in used[:8]) + ", …" * (len(used) > 8)
        count = "several columns are" if found else "no column is"
        raise FileError(path, None, f"{count} called {quoted(target)}; the columns are {listed}")
    if not -len(used) <= target < len(used):
        raise FileError(path, None, f"the target's position is past its {len(used)} columns")
    return used[target]


def _decimal_mark(records: Iterable[Record], path: FilePath) -> str:
    """The mark that the first telling field proves. Later fields are held to it."""
    doubtful = None
    for line, row in records:
        for field in row:
            if "," in field or "." in field:
                point, comma = fields.number(field), fields.number(field, ",")
                if (point is None) != (comma is None):
                    return "," if point is None else "."
                if point is not None and "," in field:
                    doubtful = doubtful or (line, f"{quoted(field)} may be {comma} or {point}")
    if doubtful:
        raise FileError(path, doubtful[0], f"{doubtful[1]}; say which with decimal= or --decimal")
    return "."


def _fitted(row: list[str], width: int, used: list[int], path: FilePath, line: int) -> list[str]:
    if len(row) == width == len(used):
        return row
    count = len(_trimmed(row))
    if count > used[-1] + 1 or len(row) <= used[-1]:
        raise FileError(path, line, f"{count} fields, where the table has {used[-1] + 1} columns")
    return row


def _column_name(column: int, titles: list[str] | None) -> str:
    return f"column {column + 1}" + (f" ({quoted(titles[column])})" if titles else "")


def _numbers(
    chunk: list[Record], columns: list[int], titles: list[str] | None, decimal: str, path: FilePath
) -> np.ndarray:
    cells = [row[k] for _, row in chunk for k in columns]
    if (values := fields.plain_numbers(cells, decimal)) is not None:
        return values.reshape(len(chunk), -1)
    known = {cell: _TRUTH.get(_folded(cell), fields.number(cell, decimal)) for cell in set(cells)}
    parsed = [known[cell] for cell in cells]
    if None in parsed:
        row, column = divmod(place := parsed.index(None), len(columns))
        cause = fields.why_no_number(cells[place], decimal)
        raise FileError(path, chunk[row][0], f"{_column_name(columns[column], titles)}: {cause}")
    return np.reshape(np.array(parsed, np.float64), (len(chunk), -1))
