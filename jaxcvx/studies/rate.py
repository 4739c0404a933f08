"""How fast an error falls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

FEWEST_POINTS = 4


class Rate(NamedTuple):
    """The error goes like k^`slope`, or like `factor`^k. Only one of the two is set."""

    slope: float | None = None
    factor: float | None = None

    def __str__(self) -> str:
        if self.factor is None:
            return f"k^{self.slope:.2f}"
        # Three digits of what a step gains, however little that is.
        digits = 2 - int(np.floor(np.log10(np.clip(abs(1 - self.factor), 1e-9, 0.9))))
        return f"{self.factor:.{digits}f}^k"


def fit(error: np.ndarray, floor: float, like: Rate | None = None) -> Rate | None:
    """The line through the later part of a curve, of the kind of `like` or else the straighter.

    That part is the last three quarters of the steps that still lower an error above `floor`.
    """
    least = np.fmin.accumulate(error)
    steps = np.flatnonzero(least > floor)
    if len(steps) < len(least):
        steps = steps[steps <= np.argmin(least)]
    steps = steps[steps >= max(1, len(steps) // 4)]
    steps = steps[np.isfinite(least[steps])]
    if len(steps) < FEWEST_POINTS:
        return None

    def line(axis: np.ndarray) -> tuple[float, float]:
        coefficients = np.polyfit(axis, np.log(least[steps]), 1)
        return coefficients[0], np.std(np.polyval(coefficients, axis) - np.log(least[steps]))

    (slope, power_misfit), (decay, linear_misfit) = line(np.log(steps)), line(steps)
    linear = linear_misfit < power_misfit if like is None else like.factor is not None
    return Rate(factor=float(np.exp(decay))) if linear else Rate(slope=float(slope))
