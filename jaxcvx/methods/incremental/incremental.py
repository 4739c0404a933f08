"""The incremental gradient, subgradient and proximal methods."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import FiniteParts, proximable
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.functions.sets.affine import Polyhedron
from jaxcvx.methods.incremental.base import (
    Draw,
    FromSmoothness,
    IncrementalMethod,
    IncrementalState,
)
from jaxcvx.methods.subgradient import constraints
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.rule import StepRule

RESTORING = 30
"""The most steps that a check spends on making x feasible. There is a check after every pass."""


class Incremental(IncrementalMethod):
    """For each batch B of a pass: x ← prox(x − αₖ·(mean over B of a subgradient of fᵢ)).

    With `proximal=True` each fᵢ's subgradient is taken at its own prox, which is stable at any step
    size; for batches of one this is x ← prox of αₖ·fᵢ. `order` is "cyclic", "reshuffled" (each pass)
    or "random" (with replacement). A constant step reaches the optimum to within O(α), and a
    diminishing one converges. αₖ is fixed through pass k. For a smooth sum the default starts at 1/𝓛
    and falls like 1/√k, later 1/k; otherwise it is `DistanceOverGradients` spread over the pass.

    Constraints that have no joint projection are met one at a time: after each batch, x is projected
    onto each in turn. The rows of a `Polyhedron` are shared out among the batches, and each batch
    takes the most violated of its own. `solve` judges x moved back into all of them.

    >>> svm = cx.Hinge([[1.0], [-2.0]], [1, -1]) + cx.SquaredL2(0.1)
    >>> method = cx.Incremental(cx.steps.SquareSummable(5.0), proximal=True)
    >>> cx.solve(svm, method, tol=0, max_steps=500).x.round(1).tolist()
    [1.0]

    Bertsekas, Nonlinear Programming, §2.4.1, and Convex Optimization Algorithms, §§6.3 and 6.8;
    Wang and Bertsekas, Stochastic First-Order Methods with Random Constraint Projection (2016).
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
        self.proximal = as_flag(proximal, "proximal")

    def parts(self, problem: Function) -> FiniteParts:
        whole, visited = as_sum(problem), self._visited(problem)
        kept = tuple(term for term in whole.terms if not any(term is C for C in visited))
        return super().parts(whole.replace(terms=kept) if kept else whole)

    def _visited(self, problem: Function) -> list[Function]:
        """The sets that the prox cannot take in."""
        rest = proximable(as_sum(problem).terms, eager=True)[1]
        return [term for term in rest if term.is_set and constraints.has_residuals(term)]

    def settle(self, problem: Function, x: Tree, draw: Draw) -> Tree:
        turn = draw.rows[0] // (len(draw.rows) if self.order == "cyclic" else 1)
        for term in self._visited(problem):
            breach = constraints.breach(_share(term, turn, draw.batches), x)
            x = tree.move(x, -breach.step_size(), breach.gradient)
        return x

    def report(self, problem: Function, state: IncrementalState) -> Report:
        if not self._visited(problem):
            return Report()
        _, C, others, _ = constraints.split(problem, self.name)
        return Report(x=constraints.restore(C, others, C.project(state.x), RESTORING))

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / jnp.sqrt(k * (1 + k / 100))

    def _averaged(self, terms: Function) -> int:
        # Neighbouring rows may be all alike.
        return 1 if self.order == "cyclic" else self._size(terms)

    def _rule(self, parts: FiniteParts) -> StepRule:
        rough = isinstance(self.step_size, FromSmoothness) and not parts.whole.f.smooth
        return DistanceOverGradients() if rough else self.step_size

    def _propose(self, parts: FiniteParts, state: IncrementalState, count: int) -> Any:
        alpha, memory = super()._propose(parts, state, count)
        return (alpha if self._rule(parts) is self.step_size else alpha / count), memory

    def estimate(self, x: Tree, carry: Any, draw: Draw, alpha: jax.Array) -> tuple[Tree, Any]:
        slopes = draw.slopes(x, alpha if self.proximal else None)
        return tree.scale(draw.batches, draw.share(slopes)), carry


def _share(term: Function, turn: jax.Array, batches: int) -> Function:
    """The rows of a polyhedron that fall to one batch; any other set whole."""
    if isinstance(term, OnCoefficients):
        return term.replace(function=_share(term.function, turn, batches))
    if not isinstance(term, Polyhedron) or term.A.squared_norms(1) is None or not len(term.b):
        return term
    count = len(term.b)
    index = (turn + batches * jnp.arange(-(-count // batches), dtype=jnp.int32)) % count
    return term.replace(A=term.A.rows(index), b=term.b[index])
