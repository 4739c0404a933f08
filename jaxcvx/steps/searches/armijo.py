"""Searches that only ever shorten the step."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core.arrays import as_count, as_number
from jaxcvx.core.module import static
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.rule import Trial
from jaxcvx.steps.searches.line import Line
from jaxcvx.steps.searches.search import End, LineSearch, interpolate, secant


class Armijo(LineSearch):
    """The first of s, βs, β²s, … with f(x + t·d) ≤ f(x) + σ·t·⟨g, d⟩.

    s is `initial`, β is `shrink` and σ is `decrease`. With `shrink=None` a cubic picks the next trial.
    Where the method projects or takes a prox, the search runs along that arc.

    >>> method = cx.ProjectedGradient(cx.steps.Armijo())
    >>> cx.solve(cx.Quadratic([[2, 0], [0, 2]], [-6, 1]) + cx.Box(0, 2), method).x.tolist()
    [2.0, 0.0]

    Bertsekas, Nonlinear Programming, §1.2.1 and §3.3.1.
    """

    def __init__(
        self, initial: Scalar | None = None, *, shrink: Scalar | None = 0.5, decrease: Scalar = 1e-4
    ) -> None:
        super().__init__(initial, decrease)
        self.shrink = (
            None if shrink is None else as_number(shrink, "shrink", positive=True, below=1)
        )

    def inside(self, short: End, long: End, trials: jax.Array) -> jax.Array:
        return interpolate(short, long, trials) if self.shrink is None else self.shrink


class BarzilaiBorwein(Armijo):
    """Try ⟨s, s⟩/⟨s, y⟩, where s was the last move and y the change of the gradient.

    Armijo's test is made against the largest of the last `window` values, so the objective may rise
    for a while. With a projection this is the spectral projected gradient method. `initial` is the
    first trial of the first step only.

    >>> method = cx.ProximalGradient(cx.steps.BarzilaiBorwein())
    >>> cx.solve(cx.Quadratic([[1, 0], [0, 100]], [-1, -100]), method).x.round(2).tolist()
    [1.0, 1.0]

    Barzilai and Borwein, Two-Point Step Size Gradient Methods (1988); Grippo, Lampariello and Lucidi,
    A Nonmonotone Line Search Technique for Newton's Method (1986).
    """

    window: int = static()

    def __init__(
        self, initial: Scalar | None = None, *, window: int = 10, decrease: Scalar = 1e-4
    ) -> None:
        super().__init__(initial, shrink=None, decrease=decrease)
        self.window = as_count(window, "window")

    def restart(self, trial: Trial, line: Line) -> jax.Array:
        return trial.step_size * secant(line, jnp.where(line.fall > 0, 2, 1))
