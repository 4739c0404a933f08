"""The LIBSVM (SVMlight) format: `label index:value index:value …`, one row a line."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcvx.core.arrays import as_count
from jaxcvx.io import fields
from jaxcvx.io.text import FileError, FilePath, Limits, blocks, numbered_lines, quoted, read_text

_PAIR = re.compile(r"\s\d+:[-+.\d]")
_SPACED_COLON = re.compile(r" ?: ?")
_COMMENT, _QUERY = re.compile("#.*"), re.compile(r" qid:\d+(?=\s)")


class _Rows(NamedTuple):
    labels: list[str]
    lines: np.ndarray
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def looks_like_libsvm(text: str) -> bool:
    """Whether, near the top, lines of index:value pairs outnumber lines of delimited numbers."""
    lines = (_SPACED_COLON.sub(":", s.partition("#")[0]).strip() for s in text[: 2**16].split("\n"))
    telling = [s for s in lines if re.search(r"\d", s) and re.search(r"[\s,;|]", s)][:20]
    paired = [s for s in telling if _PAIR.search(s) and not re.search(r";|\d,\S*[,:]", s)]
    return 2 * len(paired) >= len(telling) > 0


def read_libsvm(
    path: FilePath,
    n_features: int | None = None,
    zero_based: bool | None = None,
    *,
    encoding: str | None = None,
    limits: Limits | None = None,
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """`(X, y)`, with X a SciPy CSR matrix. The file may be compressed with gzip, bzip2 or xz.

    Indices count from 1, unless one of them is 0 or `zero_based` is true. `n_features` pads X with
    empty columns. Comments after `#` and `qid:` fields are skipped. Text labels stay text.
    """
    n_features = None if n_features is None else as_count(n_features, "n_features")
    if zero_based not in (None, True, False):
        raise ValueError(f"zero_based must be True, False or None, got {zero_based!r}.")
    text = read_text(path, encoding=encoding, limits=limits)
    return parse_libsvm(text, path, n_features, zero_based, limits or Limits())


def parse_libsvm(
    text: str, path: FilePath, n_features: int | None, zero_based: bool | None, limits: Limits
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    parts = [_at_once(block, n) or _line_by_line(block, n, path) for n, block in blocks(text)]
    labels = [label for part in parts for label in part.labels]
    lines, lengths, indices, values = map(np.concatenate, list(zip(*parts, strict=True))[1:])
    del parts
    if not labels:
        raise FileError(path, None, "the file has no rows")
    starts = np.concatenate([[0], np.cumsum(lengths)])

    def line_of(entry: Any) -> int:
        return int(lines[np.searchsorted(starts, entry, "right") - 1])

    width = 0
    if len(indices):
        if zero_based is not None and not zero_based and indices.min() == 0:
            raise FileError(path, line_of(indices.argmin()), "index 0, but zero_based is false")
        first = int(not (zero_based or indices.min() == 0))
        largest, line = indices.max(), line_of(indices.argmax())
        limits.check("max_dimension", largest, f"the index {largest:.0f}", path, line)
        indices, width = indices.astype(np.int64) - first, int(largest) + 1 - first
        if n_features is not None and width > n_features:
            raise FileError(path, line, f"the index {largest:.0f} is past n_features={n_features}")
    elif n_features is None:
        raise FileError(path, int(lines[0]), "no line has an index:value pair")
    shape = len(labels), n_features or width
    X = scipy.sparse.csr_matrix((values, indices, starts), shape)
    if not X.has_canonical_format:
        X.sort_indices()
        repeated = np.setdiff1d(np.flatnonzero(np.diff(X.indices) == 0) + 1, starts)
        if len(repeated):
            index = X.indices[repeated[0]] + first
            raise FileError(path, line_of(repeated[0]), f"the index {index} occurs twice")
    return X, fields.targets(labels, lines.tolist(), path, "the label")


def _at_once(block: str, first: int) -> _Rows | None:
    """A block of plain rows, parsed by array operations; None if anything in it is unusual."""
    block = _COMMENT.sub("", block) if "#" in block else block
    block = _QUERY.sub("", block) if "q" in block else block
    raw = b"\n" + block.encode() + b"\n"
    if raw.translate(None, b"0123456789+-.eE: \t\n"):
        return None
    chars = np.frombuffer(raw, np.uint8)
    inside = (chars > ord(" ")) & (chars != ord(":"))
    edges = np.flatnonzero(inside[1:] != inside[:-1]) + 1
    starts, ends = edges[::2], edges[1::2]
    is_value, is_index = chars[starts - 1] == ord(":"), chars[ends] == ord(":")
    heads = np.flatnonzero(~(is_value | is_index))
    breaks = np.flatnonzero(chars == ord("\n"))
    well_formed = (
        len(starts)
        and not (is_value & is_index).any()
        and is_value.sum() == is_index.sum() == raw.count(b":")
        and np.array_equal(np.unique(np.searchsorted(starts, breaks))[:-1], heads)
    )
    if not well_formed:
        return None
    indices = _integers(chars, starts[is_index], ends[is_index])
    values = _integers(chars, starts[is_value], ends[is_value])
    if values is None:
        values = fields.floats(_without(chars, starts[~is_value], ends[~is_value] + 1).split())
    if indices is None or values is None:
        return None
    spans = zip((starts[heads] - 1).tolist(), (ends[heads] - 1).tolist(), strict=True)
    lines = first - 1 + np.searchsorted(breaks, starts[heads])
    lengths = np.diff(heads, append=len(starts)) // 2
    return _Rows([block[start:end] for start, end in spans], lines, lengths, indices, values)


def _integers(chars: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """Tokens of at most 15 digits, one decimal place at a time."""
    values, lengths = np.zeros(len(starts)), ends - starts
    for place in range(lengths.max(initial=0)):
        digits = (chars[ends - 1 - place] - np.uint8(ord("0"))) * (lengths > place)
        if place >= 15 or digits.max() > 9:
            return None
        values += digits * 10.0**place
    return values


def _without(chars: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> bytes:
    """The text with spaces in the place of these spans."""
    lengths, blanked = ends - starts, chars.copy()
    blanked[np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())] = ord(" ")
    return blanked.tobytes()


def _line_by_line(block: str, first: int, path: FilePath) -> _Rows:
    rows: list[Any] = []
    indices, values = [], []
    numeric_labels = first == 1 and _numeric_labels(block)
    for number, line in numbered_lines(block, first):
        words = _SPACED_COLON.sub(":", line.partition("#")[0]).split()
        if not words:
            continue
        pairs = [word for word in words[1:] if not word.casefold().startswith("qid:")]
        titled = first == 1 and not rows and not fields.is_number(words[0])
        if titled and not _PAIR.search(line) and (len(words) > 1 or numeric_labels):
            continue
        if ":" in words[0]:
            raise FileError(path, number, f"the row starts with {quoted(words[0])}, not a label")
        if "," in words[0] and re.fullmatch(r"[-+\d,.]+", words[0]):
            cause = f"the label {quoted(words[0])} has a comma: several labels, or a decimal comma?"
            raise FileError(path, number, f"{cause} Give one label, with a decimal point")
        for pair in pairs:
            index, colon, value = pair.partition(":")
            if not colon:
                hint = "; read a table with read_csv" if fields.is_number(pair) else ""
                raise FileError(path, number, f"{quoted(pair)} is not index:value{hint}")
            if index.casefold() in ("cost", "sid"):
                cause = f"the SVMlight field {quoted(pair)} cannot be read; remove it"
                raise FileError(
                    path, number, f"{cause}, and give any costs to the loss as weights="
                )
            if not (index.isascii() and index.isdigit() and len(index) < 100):
                raise FileError(path, number, f"the index {quoted(index)} is not a count")
            indices.append(float(index))
            values.append(_value(value, index, path, number))
        rows.append((words[0], number, len(pairs)))
    labels, lines, lengths = ([row[k] for row in rows] for k in range(3))
    counts = (np.array(column, np.int64) for column in (lines, lengths))
    return _Rows(labels, next(counts), next(counts), np.array(indices), np.array(values))


def _numeric_labels(block: str) -> bool:
    lines = (line.partition("#")[0] for _, line in numbered_lines(block))
    paired = (line for line in lines if _PAIR.search(line))
    return fields.is_number(next(paired, "0").split()[0])


def _value(field: str, index: str, path: FilePath, line: int) -> float:
    point, comma = fields.number(field), fields.number(field, ",")
    if "," in field and None not in (point, comma):
        raise FileError(path, line, f"{quoted(field)} may be {comma} or {point}; use a point")
    if (value := comma if point is None else point) is None:
        raise FileError(path, line, f"feature {index}: {fields.why_no_number(field)}")
    return value
