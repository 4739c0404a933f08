"""Searches that ask the slope to flatten."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.module import require
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.searches.line import Line
from jaxcvx.steps.searches.search import End, LineSearch, interpolate, least_of_cubic, secant


class Wolfe(LineSearch):
    """The strong Wolfe conditions: Armijo's test, and |⟨∇f(x + t·d), d⟩| ≤ `curvature`·|⟨g, d⟩|.

    They give quasi-Newton methods the positive curvature that their updates need.

    >>> method = cx.LBFGS(cx.steps.Wolfe(curvature=0.5))
    >>> cx.solve(lambda x: jnp.sum(x - jnp.log(x)), method, [10.0]).x.round(4).tolist()
    [1.0]

    Nocedal and Wright, Numerical Optimization, §3.5.
    """

    def __init__(
        self, initial: Scalar | None = None, *, decrease: Scalar = 1e-4, curvature: Scalar = 0.9
    ) -> None:
        super().__init__(initial, decrease)
        self.curvature = as_number(curvature, "curvature", positive=True, below=1)
        message = "curvature must exceed decrease, or no step may meet both."
        require(lambda low, high: low < high, self.decrease, self.curvature, message=message)

    def misses(self, line: Line) -> tuple[Any, Any]:
        flat = self.curvature * line.fall
        return line.end_slope < -flat, line.end_slope > flat

    def inside(self, short: End, long: End, trials: jax.Array) -> jax.Array:
        return interpolate(short, long, trials)


class Exact(LineSearch):
    """The minimiser along the line. On a quadratic the second trial is exact.

    On other functions interpolation goes on until the slope has fallen by the factor √eps.
    Steepest descent then shrinks the error of a quadratic by ((κ − 1)/(κ + 1))² a step.

    >>> method = cx.ProximalGradient(cx.steps.Exact(initial=1.0))
    >>> cx.solve(cx.Quadratic([[4.0]], [-2.0]), method, tol=0, max_steps=1).x.tolist()
    [0.5]

    Bertsekas, Nonlinear Programming, §1.2.1 and §1.3.2.
    """

    def __init__(self, initial: Scalar | None = None) -> None:
        super().__init__(initial, decrease=1e-10)

    def misses(self, line: Line) -> tuple[Any, Any]:
        flat = tree.eps(line) ** 0.5 * line.fall
        return line.end_slope < -flat, line.end_slope > flat

    def inside(self, short: End, long: End, trials: jax.Array) -> jax.Array:
        root = tree.ratio(short.slope, short.slope - long.slope)
        # The secant needs no values, the cubic converges faster, and every third trial is a safe
        # one, or one end of the bracket might never move.
        root = jnp.where(trials % 3 == 1, root, least_of_cubic(short, long))
        usable = (root > 0) & (root < 1) & (trials % 3 != 0)
        return jnp.where(usable, root, interpolate(short, long, trials))

    def beyond(self, line: Line, trials: jax.Array) -> jax.Array:
        # A secant that fell short once may do so for ever, so later ones overshoot.
        return 1 + (secant(line, 4) - 1) * jnp.where(trials > 1, 4, 1)
