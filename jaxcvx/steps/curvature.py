"""A step size from the curvature that the last move met, with no line search."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.steps.backtracking import first_step
from jaxcvx.steps.rule import Iterate, StepRule


class Secant(NamedTuple):
    """The last point and its gradient."""

    x: Tree
    gradient: Tree

    def curvatures(self, at: Iterate) -> tuple[jax.Array, jax.Array, jax.Array]:
        """⟨Δg, Δx⟩/‖Δx‖² and ‖Δg‖/‖Δx‖ on the way to `at`, and whether there was a move at all."""
        move, change = tree.sub(at.x, self.x), tree.sub(at.gradient, self.gradient)
        length = tree.scaled_norm(move)
        along = tree.dot(change, tree.scale(tree.ratio(1, length), move))
        return tree.ratio(along, length), tree.ratio(tree.scaled_norm(change), length), length > 0


class Adaptive(StepRule):
    """α⁺ = α·min(√(1 + α/α_previous), 1/(2·√max(0, αℓ·(αc − 1)))), for `ProximalGradient`.

    ℓ = ⟨Δg, Δx⟩/‖Δx‖² and c = ‖Δg‖²/⟨Δg, Δx⟩ come from the last move. The rule needs no L and no
    values, and never rejects a trial, so f must be finite everywhere. On a convex f whose gradient is
    Lipschitz on bounded sets the iterates converge, and the best error falls like 1/Σα. The first
    step is `initial`, by default the inverse of the curvature along the gradient.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
    >>> cx.solve(lasso, cx.ProximalGradient(cx.steps.Adaptive()), tol=1e-12).x.round(4).tolist()
    [2.0, 1.75]

    Latafat, Themelis, Stella and Patrinos, Adaptive Proximal Algorithms for Convex Optimization
    under Local Lipschitz Continuity of the Gradient (2023).
    """

    def __init__(self, initial: Scalar | None = None) -> None:
        self.initial = None if initial is None else as_number(initial, "initial", positive=True)

    def init(self, f: Function, at: Iterate) -> Any:
        first = first_step(f, at) if self.initial is None else tree.number(self.initial, at.x)
        return Secant(at.x, at.gradient), first, first

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        last, alpha, previous = memory
        along, whole, moved = last.curvatures(at)
        excess = (alpha * whole) ** 2 - alpha * along  # αℓ·(αc − 1)
        limit = tree.ratio(1, 2 * tree.safe_sqrt(excess), jnp.inf)
        new = alpha * jnp.where(moved, jnp.minimum(jnp.sqrt(1 + alpha / previous), limit), 1)
        return new, (Secant(at.x, at.gradient), new, alpha)
