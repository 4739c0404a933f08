"""The options that every subcommand has."""

from __future__ import annotations

import argparse
import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

from jaxcvx.core.method import Method
from jaxcvx.io.text import Limits
from jaxcvx.methods import METHODS


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds `method` (a `Method` or None), `tol`, `max_steps`, `checkpoint`, `json` and the rest."""
    add = parser.add_argument_group("solving").add_argument
    add("--method", metavar="M", type=_method, help="a method's name; by default one is chosen")
    add("--tol", metavar="T", type=_tolerance, help="the relative tolerance")
    add("--max-steps", metavar="N", type=count(1), help="the most steps of a solve")
    add("--checkpoint", metavar="DIR", help="save progress here; the same command resumes")
    add = parser.add_argument_group("general").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--encoding", metavar="NAME", type=_encoding, help="by default UTF-8, UTF-16 or cp1252")
    add(
        "--limit",
        dest="limits",
        metavar="NAME=VALUE",
        action=_SetLimit,
        default=Limits(),
        help=f"change a limit on what is read: {', '.join(_LIMITS)}",
    )
    add("--traceback", action="store_true", help="show where an error came from")


def number(fits: Callable[[float], bool], what: str) -> Callable[[str], float]:
    """An option's type: a finite number that `fits`, which `what` describes."""

    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and fits(value)):
            raise argparse.ArgumentTypeError(f"needs {what}, got {text!r}")
        return value

    return convert


def count(least: int) -> Callable[[str], int]:
    whole = number(lambda n: n >= least and n == int(n), f"a whole number of at least {least}")
    return lambda text: int(whole(text))


def folded(name: str) -> str:
    """A name without its letter case and separators, so that `least-squares` is `LeastSquares`."""
    return re.sub("[-_ ]", "", name).casefold()


_tolerance = number(lambda tol: 0 < tol < 1, "a number between 0 and 1")
_LIMITS = tuple(field.name for field in dataclasses.fields(Limits))


def _method(name: str) -> Method:
    kinds = {folded(kind.__name__): kind for kind in METHODS}
    kinds["projectedgradient"] = kinds["proximalgradient"]
    if folded(name) not in kinds:
        known = ", ".join(sorted(kind.__name__ for kind in METHODS))
        raise argparse.ArgumentTypeError(f"there is no method {name!r}; the methods are {known}")
    return kinds[folded(name)]()


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"there is no text encoding {name!r}") from None
    return name


class _SetLimit(argparse.Action):
    def __call__(self, parser: Any, options: Any, values: Any, option_string: Any = None) -> None:
        given, _, amount = values.partition("=")
        if (name := given.strip().lower().replace("-", "_")) not in _LIMITS:
            raise argparse.ArgumentError(self, f"{given!r} is none of {', '.join(_LIMITS)}")
        try:
            options.limits = dataclasses.replace(options.limits, **{name: count(1)(amount)})
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, f"{name} {error}") from None
