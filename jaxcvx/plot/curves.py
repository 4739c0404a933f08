"""Convergence curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcvx.core.arrays import as_choice
from jaxcvx.core.solution import Solution
from jaxcvx.plot import axes
from jaxcvx.studies import Comparison


def convergence(
    results: Comparison | Solution | Mapping[str, Solution],
    *,
    against: str = "steps",
    optimum: float | None = None,
    loglog: bool = False,
    ax: Any = None,
) -> Any:
    """The error on a logarithmic axis, with each theorem's bound as a dashed line.

    Args:
        results: what `compare` returned; or a solve, a sweep or a dict of solves with a `history`.
        against: "steps", or for a comparison also "evaluations" or "seconds".
        optimum: for solves, the value that errors are measured from. Without it the curves show the
            gap, or where there is none the height above the least value of the run.
        loglog: make the horizontal axis logarithmic too, so that a rate k^p is a straight line.
    """
    as_choice(against, "against", ("steps", "evaluations", "seconds"))
    if not isinstance(results, Comparison) and against != "steps":
        raise ValueError(f"A history has no {against}; they come from cx.compare.")
    if isinstance(results, Comparison):
        ax = axes.given_or_new(ax)
        _comparison(ax, results, against, int(loglog))
    else:
        solves = _named_solves(results)
        ax = axes.given_or_new(ax)
        _histories(ax, solves, optimum, int(loglog))
    ax.set(xlabel=against, xscale="log" if loglog else "linear")
    ax.grid(alpha=0.25)
    return ax


def _curve(ax: Any, cost: np.ndarray, error: np.ndarray, **style: Any) -> Any:
    return ax.plot(cost, np.where((error > 0) & np.isfinite(error), error, np.nan), **style)[0]


def _log_errors(ax: Any, label: str, starts: list[float]) -> None:
    """A run that blows up leaves by the top, rather than flattening the others."""
    ax.set_ylabel(label)
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
        if top := 1e3 * max(filter(np.isfinite, starts), default=0):
            drawn = np.concatenate([line.get_ydata() for line in ax.lines])
            if np.nanmin(drawn) < top < np.nanmax(drawn):
                ax.set_ylim(np.nanmin(drawn) / 3, top)


def _comparison(ax: Any, race: Comparison, against: str, first: int) -> None:
    entries = []
    for name, course in race.items():
        cost, solved = getattr(course, against), np.flatnonzero(course.error <= race.floor)
        shown = slice(first, solved[0] + 1 if len(solved) else None)
        line = _curve(ax, cost[shown], np.maximum(course.error, race.floor)[shown])
        entries.append((line, name))
        if course.bound is not None:
            bound = np.where(course.bound > race.floor, course.bound, np.nan)
            _curve(ax, cost[first:], bound[first:], color=line.get_color(), linestyle="--", lw=1)
    if any(course.bound is not None for course in race.values()):
        dashes = axes.matplotlib("lines").Line2D([], [], color="grey", linestyle="--", lw=1)
        entries.append((dashes, "proven bound"))
    _log_errors(ax, "value − optimum", [course.error[0] for course in race.values()])
    axes.legend(ax, entries)


def _named_solves(results: Any) -> list[tuple[str, Any]]:
    """Each lane's name and history, as NumPy arrays up to its last step."""
    found = []
    for name, sols in results.items() if isinstance(results, Mapping) else [("", results)]:
        grid = axes.grid_axes(sols, "convergence")
        if (history := sols.history) is None:
            raise ValueError("convergence needs a history; solve with history=True.")
        value, gap, steps = map(np.asarray, (history.value, history.gap, sols.steps))
        for lane in np.ndindex(sols.shape):
            point = [
                f"{key} = {values[i]:.3g}" for (key, values), i in zip(grid, lane, strict=True)
            ]
            count = min(-(-steps[lane] // history.stride) + 1, value.shape[-1])
            cost = np.minimum(np.arange(count) * history.stride, steps[lane])
            label = ", ".join(filter(None, [str(name), *point]))
            found.append((label, (cost, value[lane][:count], gap[lane][:count])))
    return found


def _histories(ax: Any, solves: list[tuple[str, Any]], optimum: Any, first: int) -> None:
    gaps = optimum is None and all(np.isfinite(gap).any() for _, (_, _, gap) in solves)
    many, entries, starts = len(solves) > axes.MOST_NAMED, [], []
    for number, (name, (cost, value, gap)) in enumerate(solves):
        level = np.fmin.reduce(value) if optimum is None else float(optimum)
        error = gap if gaps else value - level
        shade = axes.matplotlib("cm").viridis(number / len(solves)) if many else None
        line = _curve(ax, cost[first:], error[first:], color=shade, lw=0.8 if many else None)
        starts.append(error[0])
        if name and (not many or number in np.linspace(0, len(solves) - 1, 5).astype(int)):
            entries.append((line, name))
    label = "value − optimum" if optimum is not None else "value − least value of the run"
    _log_errors(ax, "gap" if gaps else label, starts)
    axes.legend(ax, entries)
