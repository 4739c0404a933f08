"""What the figures share."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcvx.core.display import printable
from jaxcvx.core.extras import optional
from jaxcvx.core.solution import Solution

MOST_NAMED = 10
"""More curves than matplotlib has colours get no legend."""


def matplotlib(module: str) -> Any:
    return optional(f"matplotlib.{module}", "jaxcvx.plot", "plot")


def given_or_new(ax: Any) -> Any:
    return matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def literal(text: Any) -> str:
    """A user's name for something, safe from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def legend(ax: Any, entries: list[tuple[Any, Any]], **options: Any) -> None:
    """Of (artist, name) pairs. matplotlib's own search would drop names that start with "_"."""
    if entries:
        artists, names = zip(*entries, strict=True)
        ax.legend(artists, [literal(name) for name in names], fontsize="small", **options)


def grid_axes(sols: Any, figure: str) -> list[tuple[str, np.ndarray]]:
    """The name and the values of each axis that `sols` has; positions, where it has no grid."""
    if not isinstance(sols, Solution):
        raise TypeError(f"{figure} needs the Solution of a sweep, got {type(sols).__name__}.")
    grid = {name: np.asarray(values) for name, values in (sols.grid or {}).items()}
    if len(grid) == len(sols.shape):
        names: list[Any] = list(grid)
    else:  # indexed, so that some names no longer belong to an axis
        varying = [
            [n for n, u in grid.items() if np.ptp(u, k).any()] for k in range(len(sols.shape))
        ]
        names = [found[0] if len(found) == 1 else None for found in varying]
    return [
        (f"axis {k}", np.arange(length))
        if name is None
        else (name, np.moveaxis(grid[name], k, 0).reshape(length, -1)[:, 0])
        for k, (name, length) in enumerate(zip(names, sols.shape, strict=True))
    ]


def is_geometric(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly on a logarithmic axis."""
    values = np.unique(values[np.isfinite(values)]).astype(float)
    if len(values) < 3 or values[0] <= 0:
        return False
    linear, logarithmic = (np.diff(u).max() / np.ptp(u) for u in (values, np.log(values)))
    return bool(logarithmic < linear)
