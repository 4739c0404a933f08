"""Writing to the terminal and to files. What came from a user's file stays text in both."""

from __future__ import annotations

import csv
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxcvx.io import fields
from jaxcvx.io.text import printable


def say(message: str) -> None:
    """One line on standard error."""
    print(printable(re.sub(r"\s*\n\s*", " ", message.strip())), file=sys.stderr)


def check_outputs(outputs: Mapping[str, str | None], source: str | None) -> None:
    """Refuse, before any work is done, paths that cannot be written or would overwrite each other.

    `outputs` maps each option to its path, or to None where it was not given.
    """
    taken = {} if source is None else {"the input file": Path(source)}
    for option, name in outputs.items():
        if name is None:
            continue
        path = Path(name)
        if path.is_dir():
            raise ValueError(f"{option}: {name!r} is a folder, and a file's name is needed.")
        if not path.parent.is_dir():
            raise ValueError(f"{option}: the folder of {name} does not exist.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{option}: {name} may not be written.")
        for owner, other in taken.items():
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise ValueError(f"{option} names {owner}, which it would overwrite.")
        taken[f"the file of {option}"] = path


def write_csv(path: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """UTF-8, with no cell that a spreadsheet takes for a formula. None is an empty cell."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    formula = value.lstrip().startswith(("=", "+", "-", "@")) and not fields.is_number(value)
    return "'" * formula + printable(value)
