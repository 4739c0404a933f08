"""What a sweep shows and writes. All of it comes from `facts`, which is also the JSON object."""

from __future__ import annotations

import argparse
import math
import os
from typing import Any

import numpy as np

from jaxcvx import plot
from jaxcvx.cli.output import say, write_csv
from jaxcvx.cli.sweep.data import Dataset
from jaxcvx.cli.sweep.model import Fits
from jaxcvx.core.extras import optional
from jaxcvx.core.solution import Solution, Status
from jaxcvx.io.text import printable, quoted

_COLUMNS = {
    "strength": ("strength", ".4g"),
    "score": ("validation", ".5g"),
    "standard_error": ("+/-", ".2g"),
    "error": ("error rate", ".2%"),
    "non_zeros": ("non-zeros", "d"),
    "objective": ("objective", ".7g"),
    "gap": ("gap", ".1e"),
    "status": ("status", "s"),
}


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _verdict(lanes: Solution) -> dict[str, Any]:
    """The worst of some lanes."""
    worst = Status(int(lanes.status.max()))
    return {"status": worst.name.lower(), "certified": bool(lanes.certified.all())}


def _row(path: Fits, k: int) -> dict[str, Any]:
    lanes = path.lanes[k]
    usable = lanes.status.max() <= Status.STALLED
    held_out = {key: np.where(usable, values[:-1], np.nan) for key, values in lanes.score.items()}
    scores = held_out.pop("score")
    return {
        "strength": float(path.strengths[k]),
        "score": _finite(scores.mean()),
        "standard_error": _finite(scores.std(ddof=1) / math.sqrt(len(scores))),
        **{key: _finite(values.mean()) for key, values in held_out.items()},
        "non_zeros": int(np.count_nonzero(path.coefficients[k])),
        "objective": _finite(lanes.value[-1]),
        "gap": _finite(lanes.gap.max()),
        **_verdict(lanes),
    }


def facts(dataset: Dataset, path: Fits, options: argparse.Namespace) -> dict[str, Any]:
    with np.errstate(over="ignore", invalid="ignore"):
        table = [_row(path, k) for k in range(len(path.strengths))]
    scored = [k for k, row in enumerate(table) if row["score"] is not None]
    return {
        "data": dataset.source,
        "rows": len(dataset.y),
        "features": len(dataset.features),
        "target": dataset.target,
        "classes": dataset.classes,
        "loss": path.loss,
        "penalty": options.penalty,
        "intercept": options.intercept,
        "method": None if options.method is None else options.method.name,
        "dtype": path.lanes.value.dtype.name,
        "folds": path.lanes.shape[1] - 1,
        "score_name": path.score_name,
        "table": table,
        "best": min(scored, key=lambda k: table[k]["score"], default=None),
        "lanes": path.lanes.value.size,
        "converged_lanes": int(path.lanes.converged.sum()),
        "certified_lanes": int(path.lanes.certified.sum()),
        **_verdict(path.lanes),
    }


def text(facts: dict[str, Any]) -> str:
    lines = [*_heading(facts), "", *_table(facts), "", *_summary(facts)]
    return "\n".join(map(printable, lines))


def _heading(facts: dict[str, Any]) -> list[str]:
    classes, task = facts["classes"], "regression"
    if classes is not None:
        two = f"two classes, {quoted(classes[1])} against {quoted(classes[0])}"
        task = two if len(classes) == 2 else f"{len(classes)} classes"
    size = f"{facts['rows']:,} rows, {facts['features']:,} features"
    model = [f"{facts['loss']} loss", f"{facts['penalty']} penalty"]
    model += [
        "intercept" if facts["intercept"] else "no intercept",
        facts["dtype"],
        facts["method"],
    ]
    return [
        f"{facts['data']}: {size}",
        f"Target {quoted(facts['target'])}: {task}",
        f"Model: {', '.join(filter(None, model))}",
        f"Validation: {facts['score_name']} on {facts['folds']} folds",
    ]


def _table(facts: dict[str, Any]) -> list[str]:
    rows = facts["table"]
    columns = [[" ", *("*" if k == facts["best"] else " " for k in range(len(rows)))]]
    for key, (title, style) in _COLUMNS.items():
        if key in rows[0]:
            cells = [title, *("-" if row[key] is None else format(row[key], style) for row in rows)]
            columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
    return list(map("  ".join, zip(*columns, strict=True)))


def _summary(facts: dict[str, Any]) -> list[str]:
    lines, best, rows = [], facts["best"], facts["table"]
    if best is not None:
        weakest = "; a smaller --ratio may do better" * (0 < best == len(rows) - 1)
        row = rows[best]
        lines.append(
            f"* Best: strength {row['strength']:.4g}, {row['non_zeros']} non-zeros{weakest}"
        )
    lines.append(
        f"{facts['converged_lanes']} of {facts['lanes']} lanes converged, "
        f"{facts['certified_lanes']} certified by their gap, in {facts['seconds']:.1f} s"
    )
    if (status := Status[facts["status"].upper()]) != Status.CONVERGED:
        lines.append(f"{facts['status']}: {status.message}")
    return lines


def write_files(
    dataset: Dataset, path: Fits, facts: dict[str, Any], options: argparse.Namespace
) -> None:
    table, best = facts["table"], facts["best"]
    if options.table is not None:
        rows = ([*row.values(), k == best] for k, row in enumerate(table))
        write_csv(options.table, [*table[0], "best"], rows)
    if options.coefficients is None:
        return
    if best is None:
        say("warning: no strength has a score, so no coefficients were written")
        return
    names, values = dataset.features, path.coefficients[best].tolist()
    if path.intercepts is not None:
        names, values = ["(intercept)", *names], [path.intercepts[best].tolist(), *values]
    titles = dataset.classes if dataset.classes and len(values[0]) > 1 else ["coefficient"]
    rows = ([name, *row] for name, row in zip(names, values, strict=True))
    write_csv(options.coefficients, ["feature", *titles], rows)


def new_figure(name: str) -> Any:
    """Made before the solve, so that a missing package or a wrong suffix costs no work."""
    figure = optional("matplotlib.figure", "--plot", "plot").Figure((11, 4.2), layout="constrained")
    if os.path.splitext(name)[1][1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot: end {name} with a format, such as .png, .pdf or .svg.")
    return figure


def draw(figure: Any, dataset: Dataset, path: Fits, name: str) -> None:
    left, right = figure.subplots(1, 2)
    plot.path(path.lanes[:, -1].replace(x=path.coefficients), names=dataset.features, ax=left)
    folds = path.lanes.replace(score=path.lanes.score["score"])[:, :-1]
    plot.validation(folds, ylabel=f"held-out {path.score_name}", ax=right)
    figure.savefig(name, dpi=150)
