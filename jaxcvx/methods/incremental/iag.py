"""The incremental aggregated gradient method."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.methods.incremental.table import TableMethod


class IAG(TableMethod):
    """For each batch: refresh its gradients in a table, then x ← prox(x − α·mean of the table).

    On a smooth, strongly convex sum it converges linearly for a small enough constant α. The table
    is up to a pass old, so the default is 1/(m·𝓛) for m batches of smoothness 𝓛.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.IAG(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Bertsekas, Nonlinear Programming, §2.4.2.
    """

    def __init__(
        self,
        step_size: Any = None,
        *,
        batch_size: int | None = None,
        order: str = "cyclic",
        seed: Any = 0,
    ) -> None:
        super().__init__(step_size, batch_size, order, seed)

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / batches

    def direction(self, mean: Tree, change: Tree, batches: int) -> Tree:
        return tree.add(mean, change)
