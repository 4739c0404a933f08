"""SAGA: the unbiased aggregated gradient method."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.methods.incremental.table import TableMethod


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

    def direction(self, mean: Tree, change: Tree, batches: int) -> Tree:
        return tree.move(mean, batches, change)
