"""`jaxcvx sweep`: cross-validate a linear model along a grid of penalty strengths."""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxcvx.cli.options import count, folded, number
from jaxcvx.cli.output import check_outputs
from jaxcvx.cli.sweep import data, model, report
from jaxcvx.core import programs

BRIEF_WORK = 2**22
"""Entries of X times strengths. The process makes one sweep, so below this compiling costs more."""
_SYNONYMS = {"lasso": "l1", "ridge": "l2", "squaredl2": "l2", "table": "csv", "svmlight": "libsvm"}
_positive = number(lambda value: value > 0, "a positive number")
_fraction = number(lambda value: 0 < value < 1, "a number between 0 and 1")


def _one_of(names: Iterable[str]) -> dict[str, Any]:
    spelled: Mapping[str, str] = {folded(name): name for name in names}

    def convert(text: str) -> str:
        return spelled.get(_SYNONYMS.get(folded(text), folded(text)), text)

    return {"type": convert, "choices": tuple(spelled.values())}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", help="LIBSVM or a table; by default a synthetic set"
    )
    add: Callable[..., object] = parser.add_argument_group("model").add_argument
    add("--loss", **_one_of(model.LOSSES), help="by default told from the target")
    add("--penalty", **_one_of(model.PENALTIES), default="l1", help="l1 by default; l2 is a ridge")
    add("--l1-ratio", metavar="R", type=_fraction, help="the elastic net's share of l1 (0.5)")
    add("--delta", metavar="D", type=_positive, help="where huber turns linear (1)")
    add("--tau", metavar="Q", type=_fraction, help="the level of quantile (0.5)")
    add("--intercept", action=argparse.BooleanOptionalAction, default=True, help="on by default")
    add("--standardize", action="store_true", help="penalise each feature in its own deviations")
    add("--dtype", **_one_of(["float64", "float32"]), help="float64 on a CPU, else float32")
    add = parser.add_argument_group("grid").add_argument
    add("--grid", "--grid-size", metavar="N", type=count(1), default=20, help="strengths (20)")
    add("--largest", metavar="S", type=_positive, help="the first strength")
    add("--ratio", metavar="R", type=_fraction, help="the last strength over the first")
    add("--folds", metavar="K", type=count(2), help="of the cross-validation (5)")
    add("--seed", metavar="N", type=count(0), default=0, help="of the folds and synthetic set (0)")
    add = parser.add_argument_group("reading").add_argument
    add("--format", **_one_of(["libsvm", "csv"]), help="by default told from the content")
    add("--target", metavar="COLUMN", help="its name, or its position from 1; -1 is the last")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--delimiter", metavar="C", help="one character, or tab")
    add("--decimal", metavar="C", choices=(".", ","), help="the decimal mark, . or ,")
    add = parser.add_argument_group("writing").add_argument
    add("--coefficients", "-o", metavar="CSV", help="write those of the best strength")
    add("--table", metavar="CSV", help="write the table")
    add("--plot", metavar="FILE", help="draw the path and the score, as PNG, PDF or SVG")


def run(options: argparse.Namespace) -> int:
    """0 if every lane converged, and else 1."""
    outputs = {f"--{name}": getattr(options, name) for name in ("coefficients", "table", "plot")}
    check_outputs(outputs, options.file)
    model.check(options)
    figure = None if options.plot is None else report.new_figure(options.plot)
    dataset, started = data.load(options), time.perf_counter()
    with programs.brief(dataset.X.size * options.grid <= BRIEF_WORK):
        path = model.fit(dataset, options)
    facts = report.facts(dataset, path, options) | {"seconds": time.perf_counter() - started}
    try:
        report.write_files(dataset, path, facts, options)
        if figure is not None:
            report.draw(figure, dataset, path, options.plot)
    finally:
        # A full disk must not cost the table too.
        print(json.dumps(facts, allow_nan=False) if options.json else report.text(facts))
    return 0 if path.lanes.converged.all() else 1
