"""Convergence curves."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcvx.core.arrays import as_choice
from jaxcvx.core.solution import Solution
from jaxcvx.plot import axes
from jaxcvx.studies import Comparison

SEED_AXES = "seed", "seeds"
"""A sweep's axis with one of these names is drawn as a band."""


class _Curve(NamedTuple):
    """One setting. `errors` has a row for each seed, and a column for each entry of `cost`."""

    name: str
    cost: np.ndarray
    errors: np.ndarray
    bound: np.ndarray | None = None


def convergence(
    results: Comparison | Solution | Mapping[str, Solution],
    *,
    against: str = "steps",
    optimum: float | None = None,
    loglog: bool = False,
    ax: Any = None,
    metric: str | None = None,
) -> Any:
    """Draw the error on a logarithmic axis, with each theorem's bound as a dashed line.

    Each method or setting has its own colour. Over several seeds, the line is the median and a band
    covers their range. The seeds are those of `compare`, or the axis of a sweep that is named "seed".

    Args:
        results: what `compare` returned; or a solve, a sweep or a dict of solves with a `history`.
        against: "steps", or for a comparison also "evaluations" or "seconds".
        optimum: for solves, the value that errors are measured from. Without it the curves show the
            gap, or where there is none the height above the least value of the run.
        loglog: make the horizontal axis logarithmic too. A rate k^p is then a straight line, and
            methods whose seconds differ by orders of magnitude fit in one figure.
        metric: the name of a recorded metric to draw in the place of the error.
    """
    as_choice(against, "against", ("steps", "evaluations", "seconds"))
    if isinstance(results, Comparison):
        curves, xlabel, ylabel = _of_comparison(results, against, metric)
    elif against == "steps":
        (curves, ylabel), xlabel = _of_histories(results, optimum, metric), against
    else:
        raise ValueError(f"A history has no {against}; they come from cx.compare.")
    ax, entries = axes.given_or_new(ax), []
    many = len(curves) > axes.MOST_NAMED and not isinstance(results, Comparison)
    for number, curve in enumerate(curves):
        style = {}
        if many:
            style = {"color": axes.matplotlib("cm").viridis(number / len(curves)), "lw": 0.8}
        elif len(curves) > axes.MOST_NAMED:
            style = {"color": axes.matplotlib("cm").turbo(number / (len(curves) - 1))}
        line = _draw(ax, curve, curve.cost > (0 if loglog else -1), style)
        if curve.name and (not many or number in np.linspace(0, len(curves) - 1, 5).astype(int)):
            entries.append((line, curve.name))
    if any(curve.bound is not None for curve in curves):
        dashes = axes.matplotlib("lines").Line2D([], [], color="grey", linestyle="--", lw=1)
        entries.append((dashes, "proven bound"))
    ax.set(
        xlabel=xlabel, ylabel=axes.literal(metric or ylabel), xscale="log" if loglog else "linear"
    )
    _logarithmic(ax, [curve.errors[0, 0] for curve in curves] if metric is None else [])
    axes.legend(ax, entries)
    ax.grid(alpha=0.25)
    return ax


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _draw(ax: Any, curve: _Curve, shown: np.ndarray, style: dict[str, Any]) -> Any:
    cost, errors = curve.cost[shown], curve.errors[:, shown]
    (line,) = ax.plot(cost, _positive(np.median(errors, axis=0)), **style)
    if len(errors) > 1:
        band = _positive(errors.min(axis=0)), _positive(errors.max(axis=0))
        ax.fill_between(cost, *band, color=line.get_color(), alpha=0.25, lw=0)
    if curve.bound is not None:
        proved = np.flatnonzero(shown & (curve.bound < np.inf))
        # A theorem that speaks of some steps only gets a dot at each of them.
        dots = "." if len(proved) == 1 or np.any(np.diff(proved) > 1) else None
        look = {"color": line.get_color(), "linestyle": "--", "lw": 1, "marker": dots}
        ax.plot(curve.cost[proved], _positive(curve.bound[proved]), **look)
    return line


def _logarithmic(ax: Any, starts: list[float]) -> None:
    """Make the vertical axis logarithmic. A run that blows up leaves by the top."""
    drawn = np.concatenate([[], *(line.get_ydata() for line in ax.lines)])
    if np.isfinite(drawn).any():
        ax.set_yscale("log")
        top = 1e3 * max(filter(np.isfinite, starts), default=0)
        if np.nanmin(drawn) < top < np.nanmax(drawn):
            ax.set_ylim(np.nanmin(drawn) / 3, top)


def _metric(recorded: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in (recorded or {}):
        raise ValueError(
            f"metric must be one of those recorded, {list(recorded or {})}; got {name!r}."
        )
    if getattr(recorded[name], "shape", None) != shape:
        raise ValueError(f"The metric {name!r} cannot be drawn, for it is not one number a step.")
    return np.asarray(recorded[name], float)


def _of_comparison(
    race: Comparison, against: str, metric: str | None
) -> tuple[list[_Curve], str, str]:
    passes = {course.incremental for course in race.values()}
    curves = []
    for name, course in race.items():
        label = (
            f"{name} (passes)"
            if course.incremental and len(passes) > 1 and against == "steps"
            else str(name)
        )
        cost, errors = getattr(course, against), np.atleast_2d(course.error)
        if metric is not None:
            curves.append(
                _Curve(
                    label, cost, np.atleast_2d(_metric(course.metrics, metric, course.error.shape))
                )
            )
            continue
        # A curve ends where all its seeds have reached the floor.
        solved = np.flatnonzero(errors.max(axis=0) <= race.floor)
        errors = np.maximum(errors, race.floor)
        errors[:, solved[0] + 1 if len(solved) else len(cost) :] = np.nan
        bound = (
            None
            if course.bound is None
            else np.where(course.bound > race.floor, course.bound, np.inf)
        )
        curves.append(_Curve(label, cost, errors, bound))
    xlabel = against
    if True in passes and against != "seconds":
        xlabel = "passes over the data"
        if against == "evaluations":
            xlabel = "evaluations of the whole objective"
        elif len(passes) > 1:
            xlabel = "steps, or passes over the data where marked"
    return curves, xlabel, "value − optimum"


def _of_histories(results: Any, optimum: Any, metric: str | None) -> tuple[list[_Curve], str]:
    settings: list[Any] = []
    for name, sols in results.items() if isinstance(results, Mapping) else [("", results)]:
        grid = axes.grid_axes(sols, "convergence")
        if (history := sols.history) is None:
            raise ValueError("convergence needs a history; solve with history=True.")
        value, gap, steps = map(np.asarray, (history.value, history.gap, sols.steps))
        value = value if metric is None else _metric(history.metrics, metric, value.shape)
        choices: list[Any] = [
            [slice(None)] if key in SEED_AXES else range(len(u)) for key, u in grid
        ]
        for lanes in itertools.product(*choices):
            point = [
                f"{key} = {u[i]:.3g}"
                for (key, u), i in zip(grid, lanes, strict=True)
                if key not in SEED_AXES
            ]
            last = steps[lanes].max()
            count = min(-(-last // history.stride) + 1, value.shape[-1])
            cost = np.minimum(np.arange(count) * history.stride, last)
            rows = (u[lanes][..., :count].reshape(-1, count) for u in (value, gap))
            settings.append((", ".join(filter(None, [str(name), *point])), cost, *rows))
    if metric is None and optimum is None and all(np.isfinite(gap).any() for *_, gap in settings):
        return [_Curve(name, cost, gap) for name, cost, _, gap in settings], "gap"
    level = 0 if metric is not None else optimum
    curves = [
        _Curve(name, cost, value - (np.fmin.reduce(value, None) if level is None else float(level)))
        for name, cost, value, _ in settings
    ]
    return curves, "value − optimum" if optimum is not None else "value − least value of the run"
