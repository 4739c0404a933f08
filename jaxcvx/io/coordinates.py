"""What the readers of programs share: numbers as Fortran writes them, and repeated entries."""

from __future__ import annotations

import math

import numpy as np

from jaxcvx.io.text import FileError, FilePath, quoted


def fortran_number(word: str, path: FilePath, line: int, *, finite: bool = True) -> float:
    """A number whose exponent may be written with D."""
    try:
        value = float(word.replace("D", "e").replace("d", "e"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in word or (finite and math.isinf(value)):
        hint = "; write it with a decimal point and no commas" if "," in word else ""
        raise FileError(path, line, f"{quoted(word)} is not a finite number{hint}")
    return value


def first_repeat(rows: np.ndarray, columns: np.ndarray) -> int | None:
    """The first entry that has the place of an earlier one."""
    order = np.lexsort((rows, columns))
    again = order[1:][(np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)]
    return int(again.min()) if len(again) else None
