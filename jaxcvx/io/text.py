"""From a file to text: decompression, encodings, line ends and limits, for every reader."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

FilePath = str | os.PathLike[str]

CHUNK = 2**18
"""Bytes at a time: few enough for the arrays that parse them to stay in cache."""
HELD = 2**26
"""Bytes. A compressed file that holds more is measured before any more of it is kept."""
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
"""For the bytes that are not UTF-8, so that one of them does not spoil the rest of a file."""
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""}


class FileError(ValueError):
    """A file that cannot be read. The message is one line: the file, the line, and the cause."""

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = os.fspath(path), line, cause

    def __str__(self) -> str:
        where = self.path if self.line is None else f"{self.path}, line {self.line}"
        return printable(f"{where}: {self.cause}")


@dataclass(frozen=True)
class Limits:
    """What a reader refuses. Pass other values as `limits=`, or as `--limit NAME=VALUE`.

    - `max_bytes`: of the file, after decompression.
    - `max_expansion`: decompressed over compressed size, once the former passes 64 MiB.
    - `max_dimension`: any number of rows, columns or nodes that a file declares or implies.
    - `max_entries`: of a dense array whose size a file declares.
    """

    max_bytes: int = 2**32
    max_expansion: int = 250
    max_dimension: int = 2**27
    max_entries: int = 2**28

    def check(self, name: str, amount: float, what: str, path: FilePath, line: int | None) -> None:
        """Raise if `amount`, which `what` describes, is past the limit `name`."""
        if amount > (limit := getattr(self, name)):
            remedy = f"raise it with limits=cx.io.Limits({name}=...) or --limit {name}=..."
            raise FileError(path, line, f"{what} is past the limit {name}={limit:,}; {remedy}")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal shows and does not obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(field: str) -> str:
    """A field of a file, short enough for a message."""
    return repr(field if len(field) <= 40 else field[:37] + "...")


def read_text(path: FilePath, *, encoding: str | None = None, limits: Limits | None = None) -> str:
    """The file's text with `\\n` line ends. Compression is told by content, not by name.

    Without `encoding` a byte-order mark decides; else UTF-16, UTF-8 and Windows-1252 are tried.
    """
    raw = _read_bytes(path, limits or Limits())
    try:
        text = raw.decode(encoding or _encoding(raw))
    except UnicodeError as error:
        if encoding or _encoding(raw) != "utf-8":
            raise FileError(path, None, f"the text cannot be decoded ({error})") from None
        text = raw.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise FileError(path, None, "this is a binary file, and text is needed")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    text = unicodedata.normalize("NFC", text)
    if not text or text.isspace():
        raise FileError(path, None, "the file is empty")
    return text.removesuffix("\x1a")


def numbered_lines(text: str, first: int = 1) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number."""
    for number, block in blocks(text, first):
        for offset, line in enumerate(block.split("\n")):
            if line and not line.isspace():
                yield number + offset, line


def blocks(text: str, first: int = 1) -> Iterator[tuple[int, str]]:
    """Whole lines, about `CHUNK` at a time, each block with the number of its first line."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + CHUNK) + 1 or len(text)
        yield first, text[start:end]
        first, start = first + text.count("\n", start, end), end


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = (raw[side:512:2].count(0) for side in (0, 1))
    if max(even, odd) > min(len(raw), 512) / 4 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"


def _read_bytes(path: FilePath, limits: Limits) -> bytes:
    with open(path, "rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.peek(8)
        limits.check("max_bytes", size, f"its size, {size:,} bytes,", path, None)
        if head.startswith(b"PK\x03\x04"):
            raise FileError(path, None, "this is a zip archive or a workbook; save it as text")
        opener = next((o for magic, o in _COMPRESSED.items() if head.startswith(magic)), None)
        stream = file if opener is None else opener(file)
        rereadable = opener is not None and file.seekable()
        chunks, total = [], 0
        try:
            while chunk := stream.read(CHUNK):
                total += len(chunk)
                limits.check("max_bytes", total, "its decompressed size", path, None)
                if total > HELD and rereadable:
                    limits.check("max_expansion", total / size, "its compression", path, None)
                else:
                    chunks.append(chunk)
            if total > HELD and rereadable:
                stream.seek(0)
                return stream.read(total)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise FileError(path, None, f"the file is damaged or cut short ({error})") from None
    return b"".join(chunks)
