"""Single fields of a table: numbers in either decimal convention, and labels."""

from __future__ import annotations

import math
import re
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


def targets(
    fields: Sequence[str], lines: Sequence[int], path: FilePath, what: str, decimal: str = "."
) -> np.ndarray:
    """Numbers, or text labels. Labels that differ only in letter case are one label."""
    values = {field: number(field, decimal) for field in dict.fromkeys(fields)}
    numeric = 2 * sum(values[field] is not None for field in fields) > len(fields)
    for field, value in values.items():
        if is_missing(field) or (numeric and value is None):
            line = lines[fields.index(field)]
            raise FileError(path, line, f"{what}: {why_no_number(field, decimal)}")
    if numeric:
        return np.array([values[field] for field in fields], np.float64)
    spelling: dict[str, str] = {}
    label = {f: spelling.setdefault(f.strip().casefold(), f.strip()) for f in values}
    return np.array([label[field] for field in fields], object)
