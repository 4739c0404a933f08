"""Figures over the grid of a sweep."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcvx.core.arrays import as_choice
from jaxcvx.core.solution import Solution, Status
from jaxcvx.plot import axes
from jaxcvx.selection.result import CrossValidation, standard_error

FIELDS = "value", "gap", "residual", "violation", "steps", "evaluations", "score"
FAILURES = {"diverged": ("0.8", "xxx"), "failed": ("0.95", "...")}
"""Colour and hatching, so that they differ from every value in grey print too."""


def path(
    sols: Solution | CrossValidation, *, names: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """A regularisation path: each coefficient that is ever non-zero, along a sweep of one axis.

    The ten that grow soonest are coloured, and with the features' `names` they get a legend. Of a
    cross-validation it shows the fits to all rows, at the chosen values of any further axes.
    """
    if isinstance(sols, CrossValidation):
        ax = path(_chosen_path(sols), names=sols.names if names is None else names, ax=ax)
        ax.axvline(float(sols.strength), color="0.3", linestyle=":")
        return ax
    ((name, values),) = _axes_of(sols, "path", 1)
    x = sols.x[0] if isinstance(sols.x, tuple) and len(sols.x) == 2 else sols.x
    leaves = [np.asarray(leaf).reshape(len(values), -1) for leaf in jax.tree.leaves(x)]
    order = np.argsort(values)
    values, x = values[order], np.where(_failed(sols)[:, None], np.nan, np.hstack(leaves))[order]
    per_feature = x.shape[1] // jax.tree.leaves(sols.x)[0].shape[1] if names is not None else 1
    if names is not None and len(names) * per_feature != x.shape[1]:
        raise ValueError(
            f"names has {len(names)} entries for {x.shape[1] // per_feature} features."
        )
    # The area under a coefficient's share of its own largest size does not depend on its unit.
    sizes = np.nan_to_num(abs(x))
    areas = sizes.sum(axis=0) / np.maximum(sizes.max(axis=0), np.finfo(sizes.dtype).tiny)
    ranked = np.argsort(-areas.round(6), kind="stable")[: np.count_nonzero(areas)]

    ax, marker = axes.given_or_new(ax), "o" if len(values) == 1 else None
    lesser = [np.c_[values, x[:, j]] for j in ranked[axes.MOST_NAMED :]]
    ax.add_collection(axes.matplotlib("collections").LineCollection(lesser, color="0.75", lw=0.6))
    lines = [(ax.plot(values, x[:, j], marker=marker)[0], j) for j in ranked[: axes.MOST_NAMED]]
    ax.axhline(0, color="black", lw=0.6)
    if names is not None:
        axes.legend(ax, [(line, str(list(names)[j // per_feature])) for line, j in lines])
    ax.update_datalim(np.c_[values, 0 * values])
    _horizontal(ax, name, values, "coefficient")
    return ax


def _chosen_path(fit: CrossValidation) -> Solution:
    further = list(fit.lanes.grid)[1:-1]
    lanes = fit.lanes[..., -1]
    for name in further:
        along = np.asarray(lanes.grid[name]).reshape(*lanes.shape[:2], -1)[0, :, 0]
        lanes = lanes[:, int(np.argmax(along == fit.solution.grid[name]))]
    return lanes.replace(grid={"strength": lanes.grid["strength"]})


def validation(
    sols: Solution | CrossValidation,
    *,
    over: str | None = None,
    folds: str | None = None,
    ylabel: str = "score",
    best: str = "min",
    ax: Any = None,
) -> Any:
    """`sols.score` along the grid axis `over`, by default the first; its `best` value is marked.

    A curve is the mean over the axis `folds`, in a band of one standard error. That is by default the
    last other axis that holds masks or counts from 0, or else the last. The axes that remain get a
    curve for each of their values. Of a cross-validation, the chosen strength is marked.
    """
    chosen = None
    if isinstance(sols, CrossValidation):
        chosen = float(sols.strength) if over in (None, "strength") else None
        sols = sols.lanes[..., :-1].replace(score=sols.scores)
    grid = dict(_axes_of(sols, "validation", None))
    name = next(iter(grid)) if over is None else as_choice(over, "over", tuple(grid))
    others = [other for other in grid if other != name]
    counting = [
        n
        for n in others
        if grid[n].dtype.kind == "i" and (grid[n] == np.arange(len(grid[n]))).all()
    ]
    folds = as_choice(folds, "folds", tuple(others)) if folds else (counting or others or [""])[-1]
    curves = [other for other in others if other != folds]
    sign = {"min": 1, "max": -1}[as_choice(best, "best", ("min", "max"))]
    order = np.argsort(grid[name])
    scores = np.where(_failed(sols), np.nan, _field(sols, "score"))
    scores = scores.transpose([list(grid).index(n) for n in (*curves, name, folds) if n in grid])
    values, count = grid[name][order], len(grid.get(folds, [0]))
    scores = scores.reshape(-1, len(values), count)[:, order]
    means, errors = scores.mean(axis=2), standard_error(scores)

    ax, entries = axes.given_or_new(ax), []
    points = itertools.product(*(grid[other] for other in curves))
    for point, mean, error in zip(points, means, errors, strict=True):
        (line,) = ax.plot(values, mean, marker=".")
        label = ", ".join(f"{n} = {u:.3g}" for n, u in zip(curves, point, strict=True))
        entries += [(line, label or f"mean of {count}")] * bool(label or count > 1)
        if count > 1:
            style = {"color": line.get_color(), "alpha": 0.2}
            band = ax.fill_between(values, mean - error, mean + error, **style)
    entries += [(band, "± standard error")] if count > 1 else []
    if np.isfinite(means).any():
        word = "best" if chosen is None else "chosen"
        chosen = values[np.nanargmin(sign * means) % len(values)] if chosen is None else chosen
        entries.append(
            (ax.axvline(chosen, color="0.3", linestyle=":"), f"{word}: {name} = {chosen:.3g}")
        )
    axes.legend(ax, entries)
    _horizontal(ax, name, values, ylabel)
    return ax


def heatmap(
    sols: Solution,
    field: Any = "value",
    *,
    label: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """A sweep of two axes as coloured cells, the first along x. Failed lanes are hatched.

    Args:
        field: "value", "gap", "residual", "violation", "steps", "evaluations" or "score"; or an
            array with the shape of the sweep.
        label: that of the colour bar.
        options: for `pcolormesh`, such as `cmap`, `norm`, `vmin` and `vmax`. Positive values that
            span more than three decades get a logarithmic scale by default.
    """
    grid = _axes_of(sols, "heatmap", 2)
    cells: Any = np.ix_(*(np.argsort(values) for _, values in grid))
    status, colours = np.asarray(sols.status)[cells].T, _field(sols, field)[cells].T
    colours = np.ma.masked_where((status > Status.STALLED) | ~np.isfinite(colours), colours)
    if colours.count() and colours.max() > 1e3 * colours.min() > 0:
        options.setdefault("norm", "log")
    edges = [_edges(name, values) for name, values in grid]

    ax = axes.given_or_new(ax)
    mesh = ax.pcolormesh(*edges, colours, rasterized=True, **options)
    label = label or (field if isinstance(field, str) else "")
    ax.figure.colorbar(mesh, ax=ax, label=axes.literal(label))
    entries = []
    for kind, lanes in (
        ("diverged", status == Status.DIVERGED),
        ("failed", status > Status.DIVERGED),
    ):
        if lanes.any():
            colour, hatch = FAILURES[kind]
            style = {"facecolor": colour, "hatch": hatch, "edgecolor": "0.5", "lw": 0}
            patch = axes.matplotlib("patches").PathPatch(_outline(edges, lanes), **style)
            entries.append((ax.add_patch(patch), kind))
    axes.legend(ax, entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    ax.set(yscale="log" if axes.is_geometric(grid[1][1]) else "linear", ylim=edges[1][[0, -1]])
    _horizontal(ax, *grid[0], grid[1][0])
    ax.set_xlim(edges[0][[0, -1]])
    return ax


def _axes_of(sols: Solution, figure: str, count: int | None) -> list[tuple[str, np.ndarray]]:
    grid = axes.grid_axes(sols, figure)
    if not grid or count not in (None, len(grid)):
        wanted = {None: "", 1: " of one axis", 2: " of two axes"}[count]
        remedy = "; index it, as in sols[..., 0]" * (len(grid) > (count or 0))
        raise ValueError(f"{figure} needs a sweep{wanted}, got the shape {sols.shape}{remedy}.")
    return grid


def _failed(sols: Solution) -> np.ndarray:
    return np.asarray(sols.status) > Status.STALLED


def _field(sols: Solution, field: Any) -> np.ndarray:
    name = as_choice(field, "field", FIELDS) if isinstance(field, str) else None
    values = field if name is None else getattr(sols, name)
    if values is None:
        raise ValueError("This sweep has no score; give sweep a score= function.")
    if np.shape(values) != sols.shape:
        raise ValueError(f"{name or 'field'} must be one number for each of {sols.shape} lanes.")
    return np.asarray(values, float)


def _horizontal(ax: Any, name: str, values: np.ndarray, ylabel: str) -> None:
    scale = "log" if axes.is_geometric(values) else "linear"
    ax.set(xscale=scale, xlabel=axes.literal(name), ylabel=axes.literal(ylabel))


def _edges(name: str, values: np.ndarray) -> np.ndarray:
    """Of cells around the values."""
    if not np.isfinite(values).all():
        raise ValueError(f"heatmap cannot place the NaN or infinite values of {name!r}.")
    geometric, centres = axes.is_geometric(values), np.sort(values).astype(float)
    centres = np.log(centres) if geometric else centres
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    edges = np.r_[centres[0] - halves[0], centres[:-1] + halves, centres[-1] + halves[-1]]
    return np.exp(edges) if geometric else edges


def _outline(edges: list[np.ndarray], lanes: np.ndarray) -> Any:
    """One path around the marked cells, so that the hatching runs through them all."""
    cells: Any = np.nonzero(lanes)
    rows, columns = cells
    x, y = edges[0][columns[:, None] + [0, 1, 1, 0]], edges[1][rows[:, None] + [0, 0, 1, 1]]
    return axes.matplotlib("path").Path.make_compound_path_from_polys(np.stack([x, y], axis=-1))
