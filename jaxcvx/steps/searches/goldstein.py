"""Goldstein's rule."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core.tree import Scalar
from jaxcvx.steps.searches.line import Line
from jaxcvx.steps.searches.search import End, LineSearch, interpolate


class Goldstein(LineSearch):
    """A step whose decrease is between σ and 1 − σ times t·|⟨g, d⟩|, with σ = `decrease` below ½.

    >>> method = cx.ProximalGradient(cx.steps.Goldstein())
    >>> cx.solve(cx.Quadratic([[1, 0], [0, 9]], [-1, -9]), method).x.round(2).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §1.2.1.
    """

    def __init__(self, initial: Scalar | None = None, *, decrease: Scalar = 0.1) -> None:
        super().__init__(initial, decrease, below=0.5)

    def misses(self, line: Line) -> tuple[Any, Any]:
        return line.change < (self.decrease - 1) * line.fall, False

    def inside(self, short: End, long: End, trials: jax.Array) -> jax.Array:
        return interpolate(short, long, trials)
