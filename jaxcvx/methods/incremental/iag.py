"""The incremental aggregated gradient method."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Scalar, Tree, Vector
from jaxcvx.methods.incremental.base import Draw, IncrementalState
from jaxcvx.methods.incremental.table import GradientTable, TableMethod


class IAG(TableMethod):
    """For each batch: refresh its gradients in a table, then x ← prox(x − α·mean of the table).

    On a smooth, strongly convex sum it converges linearly for a small enough constant α. The table
    is up to a pass old, so the default is 1/(m·𝓛) for m batches of smoothness 𝓛.

    The text takes one term at a time (`batch_size=1`) and writes a sum where this has a mean. It
    differs in two more ways, each of which is an option:

    - `growing`: the table starts empty, and during the first pass the mean is over the terms seen so
      far. By default the table is filled at x0, which costs a pass.
    - `per_update`: a schedule or rule counts updates. By default α is fixed through each pass.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.IAG(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Bertsekas, Nonlinear Programming, §2.4.2; Gürbüzbalaban, Ozdaglar and Parrilo, On the
    Convergence Rate of Incremental Aggregated Gradient Algorithms (2017).
    """

    def __init__(
        self,
        step_size: Any = None,
        *,
        batch_size: int | None = None,
        order: str = "cyclic",
        growing: bool = False,
        per_update: bool = False,
        seed: Any = 0,
    ) -> None:
        super().__init__(step_size, batch_size, order, seed)
        self._count_updates(per_update)
        self.growing = as_flag(growing, "growing")
        if self.growing and self.order == "random":
            raise ValueError(complaint('growing=True needs the order "cyclic" or "reshuffled".'))

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / batches

    def first_table(self, terms: Function, x: Tree) -> Any:
        table = super().first_table(terms, x)
        return tree.zeros_like(table) if self.growing else table

    def step(self, problem: Function, state: IncrementalState) -> IncrementalState:
        def update(x: Vector, table: GradientTable, draw: Draw) -> tuple[Vector, GradientTable]:
            table, _ = table.refreshed(draw, x)
            gradient = table.mean / self._filled(state, table) + draw.rest(x)
            return draw.prox(x - draw.step_size * gradient, draw.step_size), table

        return self._pass(problem, state, update)

    def _filled(self, state: IncrementalState, table: GradientTable) -> Scalar:
        """The share of the terms whose gradients are in the table."""
        if not self.growing:
            return 1
        return jnp.where(state.k > 1, 1, table.written)
