"""Single fields of a table: numbers in either decimal convention, and labels."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxcvx.io.text import FileError, FilePath, quoted

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "?", "-", "."])


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}


def number(field: str, decimal: str = ".") -> float | None:
    """The finite number that `field` spells with this decimal mark, or None."""
    if not _NUMBER[decimal].fullmatch(field := field.strip()):
        return None
    value = float(field.translate(_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def is_number(field: str) -> bool:
    return any(pattern.fullmatch(field.strip()) for pattern in _NUMBER.values())


def is_missing(field: str) -> bool:
    return field.strip().casefold() in MISSING


def why_no_number(field: str, decimal: str = ".") -> str:
    if is_missing(field):
        return "the value is missing" + (f" ({quoted(field.strip())})" if field.strip() else "")
    if is_number(field) and not _NUMBER[decimal].fullmatch(field.strip()):
        return f"{quoted(field)} does not use the decimal mark {decimal!r}, as the rest does"
    return f"{quoted(field)} is not a finite number"


def plain_numbers(fields: Sequence[str], decimal: str = ".") -> np.ndarray | None:
    """All at once, if each is a finite number with no digit groups; else None."""
    joined = "\0".join(fields)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    return floats(fields if decimal == "." else joined.replace(",", ".").split("\0"))


def floats(words: Sequence[str] | Sequence[bytes]) -> np.ndarray | None:
    """`float` of each; None if one is not a finite number."""
    try:
        values = np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def targets(
    fields: Sequence[str], lines: Sequence[int], path: FilePath, what: str, decimal: str = "."
) -> np.ndarray:
    """Numbers, or text labels. Labels that differ only in letter case are one label."""
    if (plain := plain_numbers(fields, decimal)) is not None:
        return plain
    counts = Counter(fields)
    values = {field: number(field, decimal) for field in counts}
    numbers = sum(counts[field] for field, value in values.items() if value is not None)
    # A word among numbers is a slip, unless it is plainly one of two classes.
    two_classes = len(counts) == 2 and min(counts.values()) > 1
    numeric = numbers == len(fields) or (2 * numbers >= len(fields) and not two_classes)
    # Prices and percentages are measurements, and must not pass for classes.
    numeric |= len(counts) > 2 and all(is_number(field.strip(" $€£¥%")) for field in counts)
    signs = {"+", "-"} <= {field.strip() for field in counts}
    for field, value in values.items():
        if "\n" in field.strip():
            cause = f"{quoted(field)} runs over several lines; is a quote left open?"
        elif (is_missing(field) and not (signs and "-" in field)) or (numeric and value is None):
            cause = why_no_number(field, decimal)
        else:
            continue
        raise FileError(path, lines[fields.index(field)], f"{what}: {cause}")
    if numeric:
        return np.array([values[field] for field in fields], np.float64)
    spelling: dict[str, str] = {}
    label = {f: spelling.setdefault(f.strip().casefold(), f.strip()) for f in values}
    return np.array([label[field] for field in fields], object)
