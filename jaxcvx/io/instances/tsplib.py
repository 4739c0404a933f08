"""TSPLIB files (Reinelt, TSPLIB 95)."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable

import numpy as np

from jaxcvx.io.instances.rows import Line, Rows, check_matrix, content, declared_size, words
from jaxcvx.io.text import FileError, FilePath, Limits, printable, quoted, read_text

ENTRIES_AT_ONCE = 2**20
_KEYWORD = re.compile(r'[\s"]*([A-Za-z][A-Za-z_]*)[\s:=,;"]*(.*)')
_SETTINGS = ("TYPE", "DIMENSION", "EDGE_WEIGHT_TYPE", "EDGE_WEIGHT_FORMAT")
_REMARKS = ("NAME", "COMMENT", "CAPACITY", "NODE_COORD_TYPE", "DISPLAY_DATA_TYPE")


def _nearest(distance: np.ndarray) -> np.ndarray:
    return np.floor(distance + 0.5)


def _squared(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum((a - b) ** 2, axis=-1)


def _geographical(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # Coordinates are degrees.minutes. The published optima depend on this short value of π.
    a, b = (3.141592 * (np.trunc(u) + 5 * (u - np.trunc(u)) / 3) / 180 for u in (a, b))
    along, across, mean = np.cos((a - b)[..., 1]), np.cos((a - b)[..., 0]), np.cos((a + b)[..., 0])
    cosine = np.clip(((1 + along) * across - (1 - along) * mean) / 2, -1, 1)
    return np.floor(6378.388 * np.arccos(cosine) + 1)


def _diffractometer(*speeds: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    def time(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        turns = abs(a - b)
        turns[..., 0] = np.minimum(turns[..., 0], abs(turns[..., 0] - 360))
        return _nearest(100 * np.max(turns / speeds, axis=-1))

    return time


_NORMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "EUC": lambda a, b: _nearest(np.sqrt(_squared(a, b))),
    "CEIL": lambda a, b: np.ceil(np.sqrt(_squared(a, b))),
    "FLOOR": lambda a, b: np.floor(np.sqrt(_squared(a, b))),
    "MAN": lambda a, b: _nearest(np.sum(abs(a - b), axis=-1)),
    "MAX": lambda a, b: _nearest(np.max(abs(a - b), axis=-1)),
}
METRICS = {f"{name}_{d}D": (d, norm) for name, norm in _NORMS.items() for d in (2, 3)} | {
    "ATT": (2, lambda a, b: np.ceil(np.sqrt(_squared(a, b) / 10))),
    "GEO": (2, _geographical),
    "XRAY1": (3, _diffractometer(1, 1, 1)),
    "XRAY2": (3, _diffractometer(1.25, 1.5, 1.15)),
}
"""For each EDGE_WEIGHT_TYPE, the coordinates of a city and the distance between two."""

TRIANGLES = {
    f"{side}{'_DIAG' * diagonal}_{order}": ((side == "UPPER") == (order == "ROW"), diagonal)
    for side in ("UPPER", "LOWER")
    for diagonal in (False, True)
    for order in ("ROW", "COL")
}
"""For each EDGE_WEIGHT_FORMAT: whether it lists as upper rows do, and whether with the diagonal."""


def read_tsplib(
    path: FilePath, *, encoding: str | None = None, limits: Limits | None = None
) -> np.ndarray:
    """The matrix of distances, rounded as the format prescribes, with zeros on its diagonal.

    It reads the types TSP, ATSP and CVRP; explicit weights in all nine layouts; and coordinates with
    EUC, CEIL, FLOOR, MAN or MAX in 2D or 3D, ATT, GEO, XRAY1 and XRAY2.
    """
    limits = limits or Limits()
    settings, sections = _split(read_text(path, encoding=encoding, limits=limits), path)
    _choice(settings, "TYPE", ("TSP", "ATSP", "CVRP"), path, "TSP")
    if "DIMENSION" not in settings:
        raise FileError(path, None, "DIMENSION is missing; is this a TSPLIB file?")
    line, value = settings["DIMENSION"]
    n = declared_size(value, "DIMENSION", limits, path, line)
    check_matrix(n, n, limits, path, line)
    implied = "EXPLICIT" if "EDGE_WEIGHT_SECTION" in sections else None
    kind = _choice(settings, "EDGE_WEIGHT_TYPE", ("EXPLICIT", *METRICS), path, implied)
    section = "EDGE_WEIGHT_SECTION" if kind == "EXPLICIT" else "NODE_COORD_SECTION"
    if section not in sections:
        raise FileError(path, None, f"{section} is missing, which {kind} needs")
    rows = Rows.parse(sections[section], path)
    if kind == "EXPLICIT":
        layout = _choice(settings, "EDGE_WEIGHT_FORMAT", ("FULL_MATRIX", *TRIANGLES), path, None)
        distances = _from_weights(rows, n, layout)
    else:
        distances = _from_coordinates(rows, n, kind)
    if "FIXED_EDGES_SECTION" in sections:
        warnings.warn(printable(f"{path}: the fixed edges are ignored."), stacklevel=2)
    np.fill_diagonal(distances, 0)
    return distances


def _split(text: str, path: FilePath) -> tuple[dict[str, Line], dict[str, list[Line]]]:
    settings: dict[str, Line] = {}
    sections: dict[str, list[Line]] = {}
    section = None
    for number, line in content(text):
        match = _KEYWORD.match(line)
        key, rest = (match[1].upper(), match[2]) if match else ("", "")
        if key == "EOF":
            break
        if key in sections or key in settings:
            raise FileError(path, number, f"{key} is given twice")
        if key.endswith("_SECTION"):
            section = sections[key] = [(number, rest)] if words(rest) else []
        elif key in _SETTINGS or key in _REMARKS:
            section = None
            if key in _SETTINGS:
                settings[key] = number, (words(rest) or [""])[0].upper()
        elif section is not None and (section or re.search(r"\d", line)):  # else column names
            section.append((number, line))
    return settings, sections


def _choice(
    settings: dict[str, Line], key: str, known: tuple[str, ...], path: FilePath, default: str | None
) -> str:
    line, value = settings.get(key, (None, default))
    if value not in known:
        got = "is missing" if value is None else f"{quoted(value)} is not supported"
        raise FileError(path, line, f"{key} {got}; it may be {', '.join(known)}")
    return str(value)


def _from_weights(rows: Rows, n: int, layout: str) -> np.ndarray:
    what = f"{layout} with DIMENSION {n}"
    if layout == "FULL_MATRIX":
        return rows.exactly(n * n, what).reshape(n, n)
    upper, diagonal = TRIANGLES[layout]
    weights = rows.exactly(n * (n - 1) // 2 + n * diagonal, what)
    listed, distances = np.tri(n, k=diagonal - 1, dtype=bool), np.zeros((n, n))
    distances[listed.T if upper else listed] = weights
    return distances + distances.T


def _from_coordinates(rows: Rows, n: int, kind: str) -> np.ndarray:
    axes, metric = METRICS[kind]
    table = rows.table((axes + 1,), "node", n)
    order = rows.indices(table[:, 0], n, "node", first=int(table[:, 0].min() != 0))
    first_seen = np.isin(np.arange(n), np.unique(order, return_index=True)[1])
    rows.require(first_seen, "node {} is listed twice", table[:, 0])
    farthest = abs(table[:, 1:]).max(axis=1)
    rows.require(farthest < 1e150, "the coordinate {} is too large to square", farthest)
    cities, distances = table[np.argsort(order), 1:], np.empty((n, n))
    block = ENTRIES_AT_ONCE // n + 1
    for start in range(0, n, block):
        distances[start : start + block] = metric(cities[start : start + block, None], cities)
    return distances
