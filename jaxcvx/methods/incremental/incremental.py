"""The incremental gradient, subgradient and proximal methods."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import FiniteParts
from jaxcvx.methods.incremental.base import (
    Draw,
    FromSmoothness,
    IncrementalMethod,
    IncrementalState,
)
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.rule import StepRule


class Incremental(IncrementalMethod):
    """For each batch B of a pass: x ← prox(x − αₖ·(mean over B of a subgradient of fᵢ)).

    With `proximal=True` each fᵢ's subgradient is taken at its own prox, which is stable at any step
    size; for batches of one this is x ← prox of αₖ·fᵢ. `order` is "cyclic", "reshuffled" (each pass)
    or "random" (with replacement). A constant step reaches the optimum to within O(α), and a
    diminishing one converges. αₖ is fixed through pass k. For a smooth sum the default starts at 1/𝓛 and falls like 1/√k, later 1/k;
    otherwise it is `DistanceOverGradients` spread over the pass.

    >>> svm = cx.Hinge([[1.0], [-2.0]], [1, -1]) + cx.SquaredL2(0.1)
    >>> method = cx.Incremental(cx.steps.SquareSummable(5.0), proximal=True)
    >>> cx.solve(svm, method, tol=0, max_steps=500).x.round(1).tolist()
    [1.0]

    Bertsekas, Nonlinear Programming, §2.4.1, and Convex Optimization Algorithms, §§6.3 and 6.5.
    """

    needs_smooth = False

    def __init__(
        self,
        step_size: Any = None,
        *,
        batch_size: int | None = None,
        order: str = "reshuffled",
        proximal: bool = False,
        seed: Any = 0,
    ) -> None:
        super().__init__(step_size, batch_size, order, seed)
        self.proximal = bool(proximal)

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / jnp.sqrt(k * (1 + k / 100))

    def _rule(self, parts: FiniteParts) -> StepRule:
        rough = isinstance(self.step_size, FromSmoothness) and not parts.whole.f.smooth
        return DistanceOverGradients() if rough else self.step_size

    def _propose(self, parts: FiniteParts, state: IncrementalState, count: int) -> Any:
        alpha, memory = super()._propose(parts, state, count)
        return (alpha if self._rule(parts) is self.step_size else alpha / count), memory

    def estimate(self, x: Tree, carry: Any, draw: Draw, alpha: jax.Array) -> tuple[Tree, Any]:
        slopes = draw.slopes(x, alpha if self.proximal else None)
        return tree.scale(draw.batches, draw.share(slopes)), carry
