"""MPS and QPS files, in fixed or free form."""

from __future__ import annotations

import math
import warnings
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from jaxcvx.core.function import Function
from jaxcvx.functions import Box, Linear, Quadratic
from jaxcvx.io.coordinates import first_repeat, fortran_number
from jaxcvx.io.text import FileError, FilePath, Limits, numbered_lines, printable, quoted, read_text

INFINITY = 1e20
"""Writers spell an absent bound as 1e20 or 1e30."""
ROUNDED = 1e-5
"""Entries written with six digits can move an eigenvalue of Q by this share of its norm."""
_FIELDS = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)
_SENSES = {
    word + ending: word == "MAX" for word in ("MAX", "MIN") for ending in ("", "IMIZE", "IMISE")
}
_SECTIONS = {
    "NAME": None,
    "OBJSENSE": "read_sense",
    "OBJSENS": "read_sense",
    "OBJNAME": "read_objective_name",
    "ROWS": "read_row",
    "LAZYCONS": "read_row",
    "COLUMNS": "read_column",
    "RHS": "read_side",
    "RANGES": "read_side",
    "BOUNDS": "read_bound",
    "QUADOBJ": "read_product",
    "QSECTION": "read_product",
    "QMATRIX": "read_product",
    "ENDATA": None,
}
_REFUSED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
    "USERCUTS": "user cuts",
}


@dataclass(frozen=True)
class Model:
    """½xᵀQx + cᵀx + constant, with row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper."""

    maximise: bool
    Q: Any
    c: np.ndarray
    constant: float
    A: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: list[str]
    columns: list[str]

    def problem(self) -> Function:
        sign = -1.0 if self.maximise else 1.0
        cost = Linear(sign * self.c) if self.Q is None else _quadratic(sign * self.Q, sign * self.c)
        problem = cost + Box(self.row_lower, self.row_upper) @ self.A
        if np.any(self.lower > self.upper):
            # An infeasible program is still a program, so it gets a status and not an error.
            problem += Box(self.lower, None) + Box(None, self.upper)
        else:
            problem += Box(self.lower, self.upper)
        return problem + sign * self.constant


def _quadratic(Q: Any, c: np.ndarray) -> Function:
    """The cost. One that only rounding makes indefinite is solved, but not declared convex."""
    cost = Quadratic(Q, c)
    shift = ROUNDED * abs(Q).sum(axis=1).max() * scipy.sparse.eye_array(len(c))
    if not cost.nonconvex or Quadratic(Q + shift).nonconvex:
        return cost
    warnings.warn(
        "Q is slightly indefinite, as rounding its entries would make it. The answer is a "
        "stationary point, with no lower bound.",
        stacklevel=4,
    )
    return Quadratic(Q, c, convex=False)


def read_mps(
    path: FilePath,
    *,
    relax: bool = False,
    encoding: str | None = None,
    limits: Limits | None = None,
) -> Function:
    """A linear or quadratic program for `solve`: cost + Box @ A + Box + constant.

    So `Solution.dual` is (row multipliers, bound multipliers). A file that maximises gives the
    negated objective. Integer and semi-continuous variables are refused unless `relax` is true.
    """
    return read_model(path, relax=relax, encoding=encoding, limits=limits).problem()


def read_model(
    path: FilePath,
    *,
    relax: bool = False,
    encoding: str | None = None,
    limits: Limits | None = None,
) -> Model:
    """The file's numbers and names."""
    limits = limits or Limits()
    text, errors = read_text(path, encoding=encoding, limits=limits), list[FileError]()
    # Only a name with a space in it needs the fixed columns, and it breaks the free form.
    for fixed in (False, True):
        parser = _Parser(path, relax, limits)
        try:
            parser.read(text, fixed)
        except FileError as error:
            errors.append(error)
            continue
        model = parser.model()
        for cause, line in parser.notes.items():
            warnings.warn(printable(f"{path}, line {line}: {cause}"), stacklevel=3)
        return model
    raise max(errors, key=lambda error: error.line or math.inf)


class _Entries:
    def __init__(self) -> None:
        self.places, self.values = array("q"), array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.places.extend((row, column, line))
        self.values.append(value)

    def matrix(self, shape: tuple[int, int], path: FilePath, repeated: str) -> Any:
        rows, columns, lines = np.asarray(self.places).reshape(-1, 3).T
        if (again := first_repeat(rows, columns)) is not None:
            raise FileError(path, int(lines[again]), repeated)
        return scipy.sparse.csr_array((np.asarray(self.values), (rows, columns)), shape=shape)


class _Parser:
    def __init__(self, path: FilePath, relax: bool, limits: Limits) -> None:
        self.path, self.relax, self.limits = path, relax, limits
        self.line, self.section, self.maximise, self.integer = 0, "", False, False
        self.ended = False
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries, self.triangle, self.square = _Entries(), _Entries(), _Entries()
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.marked: set[int] = set()
        self.from_zero: set[int] = set()
        self.negative: dict[int, int] = {}
        self.sets: dict[str, str] = {}
        self.notes: dict[str, int] = {}

    def fail(self, cause: str) -> FileError:
        return FileError(self.path, self.line, cause)

    def read(self, text: str, fixed: bool) -> None:
        for self.line, line in numbered_lines(text):
            words = line.split()
            if not self.rows and "".join(words).upper().startswith("*SENSE:MAX"):
                self.notes["a comment says to maximise, but only OBJSENSE counts"] = self.line
            if line[0] == "*" or (words[0][0] == "*" and self.section != "COLUMNS"):
                continue
            head = words[0].upper()
            titled = head != "RHS" and not line[0].isspace() and len(words) == 2
            if head.startswith("OBJSEN") and head in _SECTIONS and not self.rows:
                titled, words = True, line.partition("*")[0].split()
            if (head in _SECTIONS or head in _REFUSED) and (
                len(words) == 1 or titled or self.section in ("", "NAME")
            ):
                if self.ended and head not in ("NAME", "ENDATA", "QUADOBJ", "QMATRIX", "QSECTION"):
                    raise self.fail(
                        f"{head} follows ENDATA, where only a quadratic cost can be read"
                    )
                self.begin(head, words[1:])
                self.ended |= head == "ENDATA"
            elif reader := _SECTIONS.get(self.section):
                if fixed:
                    words = [field for a, b in _FIELDS if (field := line[a:b].strip())]
                    # A field that runs past the last column would lose its end.
                    overrun = line[_FIELDS[-1][1] - 1 :][:2]
                    gaps = any(line[b:a].strip() for (_, b), (a, _) in _GAPS)
                    if gaps or not words or (len(overrun) == 2 and not overrun[1].isspace()):
                        raise self.fail("the fields are not in the columns of the fixed form")
                getattr(self, reader)(words)
        if self.section == "ENDATA":
            return
        cause = "ENDATA is missing, so the file may be cut short"
        raise FileError(self.path, None, cause if self.rows else "no ROWS section: is this MPS?")

    def begin(self, section: str, rest: list[str]) -> None:
        if section == "QSECTION" and rest and rest[0] != self.objective:
            section = "QCMATRIX"
        if section in _REFUSED:
            raise self.fail(
                f"the section {section} holds {_REFUSED[section]}, which cannot be read"
            )
        self.section = section
        if rest and section.startswith("OBJ"):
            getattr(self, str(_SECTIONS[section]))(rest)

    def count(self, words: list[str], *allowed: int) -> list[str]:
        """The fields before any `$` comment, of which there must be an allowed number."""
        if len(words) not in allowed or words[-2:][0][0] == "$":
            cut = next((k for k in allowed if k < len(words) and words[k][0] == "$"), len(words))
            if cut not in allowed:
                wanted = " or ".join(map(str, allowed))
                got = quoted(" ".join(words))
                raise self.fail(f"a line of {self.section} needs {wanted} fields, got {got}")
            return words[:cut]
        return words

    def number(self, word: str, *, finite: bool = True) -> float:
        value = fortran_number(word, self.path, self.line, finite=finite)
        return value if finite or abs(value) < INFINITY else math.copysign(math.inf, value)

    def find(self, names: dict[str, int], name: str) -> int:
        if name not in names:
            section = "ROWS" if names is self.rows else "COLUMNS"
            other = next((n for n in names if n.casefold() == name.casefold()), None)
            hint = "" if other is None else f"; letter case counts, and there is {quoted(other)}"
            raise self.fail(f"{quoted(name)} is not declared in {section}{hint}")
        return names[name]

    def declare(self, names: dict[str, int], name: str) -> int:
        names[name] = len(names)
        self.limits.check(
            "max_dimension", len(names), f"the size of {self.section}", self.path, self.line
        )
        return names[name]

    def in_first_set(self, name: str) -> bool:
        first = self.sets.setdefault(self.section, name)
        if name != first:
            cause = f"{self.section} has several sets, and only {quoted(first)} is used"
            self.notes.setdefault(cause, self.line)
        return name == first

    def not_continuous(self, what: str) -> None:
        if not self.relax:
            remedy = "pass relax=True or --relax to solve the continuous relaxation"
            raise self.fail(f"{what}, and only continuous ones are supported; {remedy}")

    def read_sense(self, words: list[str]) -> None:
        if (word := self.count(words, 1)[0].upper()) not in _SENSES:
            raise self.fail(f"OBJSENSE must be MAX or MIN, got {quoted(word)}")
        self.maximise = _SENSES[word]

    def read_objective_name(self, words: list[str]) -> None:
        self.objective = self.count(words, 1)[0]

    def read_row(self, words: list[str]) -> None:
        kind, name = self.count(words, 2)
        if (kind := kind.upper()) not in ("N", "L", "G", "E"):
            raise self.fail(f"the type of a row is N, L, G or E, got {quoted(kind)}")
        if name in self.rows:
            raise self.fail(f"the row {quoted(name)} is declared twice")
        self.declare(self.rows, name)
        self.kinds.append(kind)
        if kind == "N" and self.objective is None:
            self.objective = name

    def read_column(self, words: list[str]) -> None:
        if (
            len(words) == 3
            and words[1].strip("'\"").upper() == "MARKER"
            and words[1] not in self.rows
        ):
            if (marker := words[2].strip("'\"").upper()) not in ("INTORG", "INTEND"):
                raise self.fail(f"the marker {quoted(marker)} is neither INTORG nor INTEND")
            self.integer = marker == "INTORG"
            return
        name, *pairs = self.count(words, 3, 5)
        if (column := self.columns.get(name)) is None:
            column = self.declare(self.columns, name)
        if self.integer:
            self.not_continuous(f"the marker INTORG makes {quoted(name)} an integer variable")
            self.marked.add(column)
        for row, value in zip(pairs[::2], pairs[1::2], strict=True):
            self.entries.add(self.find(self.rows, row), column, self.number(value), self.line)

    def read_side(self, words: list[str]) -> None:
        words = self.count(words, 2, 3, 4, 5)
        if len(words) % 2 and not self.in_first_set(words.pop(0)):
            return
        for name, word in zip(words[::2], words[1::2], strict=True):
            row, side = self.find(self.rows, name), self.sides[self.section]
            value = self.number(word, finite=self.kinds[row] in "NE" and self.section == "RHS")
            if side.setdefault(row, value) != value:
                raise self.fail(f"the row {quoted(name)} has two values in {self.section}")
            if self.section == "RHS" and value == (
                -math.inf if self.kinds[row] == "L" else math.inf
            ):
                raise self.fail(f"no value can meet the bound {quoted(word)} of {quoted(name)}")

    def read_bound(self, words: list[str]) -> None:
        kind = words[0].upper()
        if kind not in ("UP", "LO", "FX", "FR", "MI", "PL", "BV", "LI", "UI", "SC"):
            raise self.fail(f"{quoted(words[0])} is not a type of bound")
        valued = kind not in ("FR", "MI", "PL", "BV")
        _, *rest = self.count(words, *((3, 4) if valued else (2, 3, 4)))
        named = len(rest) == 3 or (not valued and len(rest) == 2 and rest[1] in self.columns)
        if named and not self.in_first_set(rest.pop(0)):
            return
        if not valued and not named and len(rest) == 2 and rest[0] not in self.columns:
            rest.pop(0)
        column = self.find(self.columns, rest[0])
        value = self.number(rest[1], finite=False) if valued else 0.0
        if kind in ("BV", "LI", "UI", "SC"):
            what = "a semi-continuous" if kind == "SC" else "an integer"
            self.not_continuous(f"the bound {kind} makes {quoted(rest[0])} {what} variable")
        self.marked.discard(column)
        lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0}
        upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1}
        if kind == "SC":
            upper[kind] = value or math.inf
            self.from_zero.add(column)
        if lower.get(kind) == math.inf or upper.get(kind) == -math.inf:
            raise self.fail(f"no value can meet the bound {quoted(rest[1])} of {quoted(rest[0])}")
        if kind in lower:
            self.lower[column] = lower[kind]
        if kind in upper:
            self.upper[column] = upper[kind]
            self.negative[column] = self.line

    def read_product(self, words: list[str]) -> None:
        first, *pairs = self.count(words, 3, 5)
        for second, word in zip(pairs[::2], pairs[1::2], strict=True):
            i, j, value = (
                self.find(self.columns, first),
                self.find(self.columns, second),
                self.number(word),
            )
            if self.section == "QMATRIX":
                self.square.add(i, j, value, self.line)
            else:
                self.triangle.add(max(i, j), min(i, j), value, self.line)

    def model(self) -> Model:
        count, kinds = len(self.columns), np.array(self.kinds)
        if not count:
            raise FileError(self.path, None, "the file declares no COLUMNS")
        cost = self.rows.get(self.objective or "")
        if self.objective is not None and (cost is None or kinds[cost] != "N"):
            raise FileError(
                self.path, None, f"OBJNAME {quoted(self.objective)} is no row of type N"
            )
        whole = self.entries.matrix((len(kinds), count), self.path, "this entry is given twice")
        side, width = (_filled(len(kinds), fill, self.sides[k]) for k, fill in _SIDES)
        ranged, kept = ~np.isnan(width), np.flatnonzero(kinds != "N")
        reach = np.where(ranged, abs(width), np.where(kinds == "E", 0, np.inf))
        downwards = (kinds == "L") | ((kinds == "E") & (width < 0))
        with np.errstate(invalid="ignore"):
            row_lower = np.where(downwards, np.where(side == np.inf, -side, side - reach), side)
            row_upper = np.where(downwards, side, np.where(side == -np.inf, -side, side + reach))
        return Model(
            self.maximise,
            self.hessian(),
            np.zeros(count) if cost is None else whole[[cost]].toarray()[0],
            0.0 if cost is None else -float(side[cost]),
            whole[kept],
            row_lower[kept],
            row_upper[kept],
            *self.bounds(),
            [name for name, row in self.rows.items() if kinds[row] != "N"],
            list(self.columns),
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        names = list(self.columns)
        lower, upper = _filled(len(names), 0, self.lower), _filled(len(names), np.inf, self.upper)
        upper[list(self.marked)] = 1
        for column in self.from_zero:
            lower[column] = min(lower[column], 0)
        freed = [j for j, value in self.upper.items() if value < 0 and j not in self.lower]
        lower[freed] = -np.inf
        if freed:
            more = f" (and {len(freed) - 1} more)" * (len(freed) > 1)
            cause = f"{quoted(names[freed[0]])}{more} has a negative upper bound and no lower bound"
            self.notes[f"{cause}, so its lower bound is -inf and not 0"] = self.negative[freed[0]]
        return lower, upper

    def hessian(self) -> Any:
        if not self.triangle.values and not self.square.values:
            return None
        shape = len(self.columns), len(self.columns)
        twice = "this entry is given twice; QUADOBJ lists one triangle, and QMATRIX both"
        half, whole = (e.matrix(shape, self.path, twice) for e in (self.triangle, self.square))
        if abs(whole - whole.T).max() > 1e-8 * abs(whole).max():
            cause = "QMATRIX is not symmetric; it lists both triangles, and QUADOBJ one"
            raise FileError(self.path, None, cause)
        return half + scipy.sparse.tril(half, -1).T + (whole / 2 + whole.T / 2)


_GAPS = list(zip(((0, 0), *_FIELDS), _FIELDS, strict=False))
_SIDES = ("RHS", 0.0), ("RANGES", np.nan)


def _filled(size: int, fill: float, given: dict[int, float]) -> np.ndarray:
    values = np.full(size, fill, np.float64)
    values[list(given)] = list(given.values())
    return values
