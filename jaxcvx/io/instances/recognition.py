"""Which format an instance file has. Several of them have no suffix and no header."""

from __future__ import annotations

import math
import re
import warnings
from pathlib import Path

import numpy as np

from jaxcvx.io.instances.graphs import DIMACS_PROBLEM
from jaxcvx.io.instances.rows import Rows, content, without_titles
from jaxcvx.io.text import FileError, FilePath, Limits, printable, read_text

HEAD = 2**16
"""The characters at the start of a file in which a header is looked for."""

_SUFFIXES = {
    "tsplib": (".tsp", ".atsp"),
    "lolib": (".lop", ".lolib"),
    "gset": (".gset", ".mtx", ".rud"),
    "gap": (".gap",),
    "tntp": (".tntp",),
    "dimacs": (".min",),
    "assignment": (".asn",),
    "ine": (".ine",),
    "game": (".game",),
}
_HEADERS = {
    "tsplib": r"(?:DIMENSION|EDGE_WEIGHT_TYPE|NODE_COORD_SECTION)\b",
    "tntp": r"<\s*NUMBER\W+OF\W+(?:ZONES|NODES)",
    "ine": r"(?:[HV]-representation|begin)\W*$",
    "gset": r"%%MatrixMarket",
}
_NAMES = {"lolib": r"^n-|lolib", "assignment": r"^assign", "game": r"game|payoff"}
"""What the public files of each kind are called; all three can be a bare square matrix."""


def recognise(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> str | None:
    """The format, by a header, else by the suffix, else by how the numbers are laid out."""
    text = read_text(path, encoding=encoding, limits=limits)
    if problem := DIMACS_PROBLEM.search(text):
        return {"min": "dimacs", "asn": "assignment"}[problem[1].lower()]
    for form, header in _HEADERS.items():
        if re.search(rf'^[ \t"]*{header}', text[:HEAD], re.IGNORECASE | re.MULTILINE):
            return form
    suffixes = {suffix.lower() for suffix in Path(path).suffixes[-2:]}
    for form, known in _SUFFIXES.items():
        if suffixes.intersection(known):
            return form
    lines = without_titles(content(text))
    try:
        Rows.parse(lines[:1], path)
    except FileError:
        return None
    # From here on the file is one of numbers, so a bad field is an error with its line.
    return _by_layout(Rows.parse(lines, path)) if len(lines) else None


def _by_layout(rows: Rows) -> str | None:
    values, widths, name = rows.values, rows.widths, Path(rows.path).name.lower()
    named = next((form for form, hint in _NAMES.items() if re.search(hint, name)), None)
    if named == "game":
        return named
    if len(values) < 2:
        return None
    count, (first, second) = len(values), values[:2].tolist()
    sizes = first.is_integer() and second.is_integer() and first > 0 and second >= 0
    edges = sizes and widths[0] == 2 and np.isin(widths[1:], (2, 3)).all()
    if edges and len(widths) == 1 + second:
        return "gset"
    square = math.isqrt(count) ** 2 == count and widths[0] > 2
    if sizes and count == 2 + 2 * first * second + first and not (square and named):
        return "gap"
    if square or (count == 1 + first * first and first > 0):
        if named is None:
            advice = "for another problem pass --format assignment or --format game"
            message = f"{rows.path}: a square matrix is taken for a linear ordering; {advice}."
            warnings.warn(printable(message), stacklevel=3)
        return named or "lolib"
    # The counts fit nothing. The reader of the nearest layout can say what is missing.
    if named or not sizes:
        return named
    if widths[0] == 2:
        return "gset" if edges else "gap"
    return "gap" if widths[0] == 1 and len(widths) > 1 and widths[1] == 2 else None
