"""Tables for a terminal and for a notebook. Whatever is in a cell stays text."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from typing import Any


def printable(text: Any) -> str:
    """`text` on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def text_table(header: Iterable[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(header: Iterable[str], rows: Iterable[Iterable[str]], caption: str) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return (
        f"<table><caption>{html.escape(caption)}</caption><thead>{line('th', header)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )
