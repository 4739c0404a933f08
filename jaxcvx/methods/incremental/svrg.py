"""The stochastic variance-reduced gradient method."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Vector, vectors
from jaxcvx.methods.incremental.base import Draw, IncrementalMethod, IncrementalState


class SVRG(IncrementalMethod):
    """For each batch B: x ← prox(x − α·(mean over B of (∇fᵢ(x) − ∇fᵢ(s)) + ∇f(s))).

    The snapshot s is x at the start of the pass, so no table is kept. With m updates a pass and
    modulus μ, the expected error falls by (1/(μαm) + 2Lα)/(1 − 2Lα) a pass. The default is 1/4𝓛 for
    batches of smoothness 𝓛; in cyclic order it is at most that of `IAG`.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.SVRG(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive Variance
    Reduction (2013).
    """

    passes_per_step = 2  # one for the gradient at the snapshot

    def __init__(
        self,
        step_size: Any = None,
        *,
        batch_size: int | None = None,
        order: str = "reshuffled",
        seed: Any = 0,
    ) -> None:
        super().__init__(step_size, batch_size, order, seed)

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / max(4, batches) if self.order == "cyclic" else 1 / 4

    def step(self, problem: Function, state: IncrementalState) -> IncrementalState:
        snapshot, whole = vectors(state.x, self.parts(problem).terms.subgradient(state.x))

        def update(x: Vector, nothing: Any, draw: Draw) -> tuple[Vector, Any]:
            gradient = draw.difference(x, snapshot) + whole + draw.rest(x)
            return draw.prox(x - draw.step_size * gradient, draw.step_size), nothing

        return self._pass(problem, state, update)
