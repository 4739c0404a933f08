"""SAGA: the unbiased aggregated gradient method."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Vector
from jaxcvx.methods.incremental.base import Draw, IncrementalState
from jaxcvx.methods.incremental.table import GradientTable, TableMethod


class SAGA(TableMethod):
    """For each batch B: x ← prox(x − α·(mean over B of (∇fᵢ(x) − tableᵢ) + mean of the table)).

    The estimate is unbiased. With α = 1/3L, n terms, modulus μ and random order, the expected
    ‖x − x*‖² falls by 1 − min(1/4n, μ/3L) an update. The default is 1/3𝓛 for batches of smoothness 𝓛.
    In cyclic order, where such a step diverges on sorted rows, it is at most that of `IAG`.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.SAGA(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Defazio, Bach and Lacoste-Julien, SAGA (2014).
    """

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
        return 1 / max(3, batches) if self.order == "cyclic" else 1 / 3

    def step(self, problem: Function, state: IncrementalState) -> IncrementalState:
        def update(x: Vector, table: GradientTable, draw: Draw) -> tuple[Vector, GradientTable]:
            refreshed, change = table.refreshed(draw, x)
            gradient = draw.batches * change + table.mean + draw.rest(x)
            return draw.prox(x - draw.step_size * gradient, draw.step_size), refreshed

        return self._pass(problem, state, update)
