"""docs/methods.md lists every method that the library exports, and no other."""

import functools
import re
from pathlib import Path

import jaxcvx as cx

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")


def exported():
    for prefix, module in (("", cx), ("problems.", cx.problems)):
        for name in module.__all__:
            kind = getattr(module, name)
            if isinstance(kind, type) and issubclass(kind, cx.Method) and kind is not cx.Method:
                yield prefix + name


def test_every_method_has_one_full_row():
    rows = [line.strip("|").split(" | ") for line in PAGE.splitlines() if line.startswith("| `")]
    assert all(len(row) == 4 and all(cell.strip() for cell in row) for row in rows)
    names = [name for row in rows for name in re.findall(r"`([\w.]+)`", row[0])]
    assert sorted(names) == sorted(exported())


def test_the_names_on_the_page_exist():
    for name in re.findall(r"`((?:problems\.|steps\.|[A-Z])\w+)", PAGE):
        assert functools.reduce(getattr, name.split("."), cx)
