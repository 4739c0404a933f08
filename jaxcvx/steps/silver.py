"""The silver step sizes of Altschuler and Parrilo."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.backtracking import as_constants, first_step, inverse
from jaxcvx.steps.curvature import Secant
from jaxcvx.steps.rule import Iterate, StepRule

SILVER_RATIO = 1 + 2**0.5
MARGIN = 1.1
"""An estimate of L is raised by this factor: the long steps magnify any curvature above L."""


class Silver(StepRule):
    """αₖ = (1 + ρᵛ⁻¹)/L, where ρ = 1 + √2 and 2ᵛ is the largest power of two that divides k.

    These steps accelerate plain gradient descent: on an L-smooth convex f, the error after 2ʲ − 1
    steps is at most L·‖x0 − x*‖²/(1 + √(4ρ²ʲ − 3)), which falls like k^−1.27. In between, the long
    steps raise the objective, and strong convexity does not improve the worst case. L is
    `smoothness`, or what f declares. Where neither is there, it is estimated from the largest
    ‖Δg‖/‖Δx‖ seen so far, and the bound does not hold.

    >>> method = cx.ProximalGradient(cx.steps.Silver())
    >>> sol = cx.solve(cx.Quadratic([[1.0]]), method, [1.0], tol=0, max_steps=7, history=True)
    >>> sol.history.step_size[1:].round(2).tolist()
    [1.41, 2.0, 1.41, 3.41, 1.41, 2.0, 1.41]

    Altschuler and Parrilo, Acceleration by Stepsize Hedging II (2023).
    """

    # The bound holds after 7, 63, 511 and 4,095 steps, and between the last two nothing need improve.
    check_every = 7
    patience = 512

    def __init__(self, smoothness: Scalar | None = None) -> None:
        self.smoothness = as_constants(smoothness)[0]

    def init(self, f: Function, at: Iterate) -> Any:
        smoothness = f.smoothness if self.smoothness is None else self.smoothness
        if smoothness is None:
            return first_step(f, at), Secant(at.x, at.gradient)
        return inverse(smoothness, at), None

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        unit, last = memory
        if last is not None:
            unit = unit / jnp.maximum(1, MARGIN * unit * last.curvatures(at)[1])
            last = Secant(at.x, at.gradient)
        v = tree.number(lax.population_count((at.k & -at.k) - 1), at.x)
        return (1 + SILVER_RATIO ** (v - 1)) * unit, (unit, last)
