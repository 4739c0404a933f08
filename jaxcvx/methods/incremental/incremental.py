"""The incremental gradient, subgradient and proximal methods."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.arrays import as_choice, as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.tree import Scalar, Vector
from jaxcvx.duality.split import FiniteParts, proximable
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.sum import Zero, as_sum
from jaxcvx.functions.sets.affine import Polyhedron
from jaxcvx.methods.incremental.base import (
    Draw,
    FromSmoothness,
    IncrementalMethod,
    IncrementalState,
)
from jaxcvx.methods.incremental.proximal import batch_prox, has_row_prox
from jaxcvx.methods.subgradient import constraints
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.rule import StepRule

RESTORING = 30
"""The most steps that a check spends on making x feasible. There is a check after every pass."""


class Incremental(IncrementalMethod):
    """For each batch B of a pass: x ← prox(x − αₖ·(mean over B of a subgradient of fᵢ)).

    `order` is "cyclic", "reshuffled" (each pass) or "random" (with replacement). A constant step
    reaches the optimum to within O(α), and a diminishing one converges. For a smooth sum the default
    starts at 1/𝓛 and falls like 1/√k, later 1/k; otherwise it is `DistanceOverGradients` spread over
    the pass.

    - `proximal=True`: each fᵢ's subgradient is taken at its own prox, which is stable at any step
      size. For batches of one this is the prox of αₖ·fᵢ, followed by that of the sets and penalties.
      A loss has it in closed form; for a `FiniteSum` an inner solve finds the prox of the batch.
    - `proximal="joint"`: x ← argmin of the batch's mean + ‖u − x‖²/2αₖ together with the sets and
      penalties, as in the text. An inner solve finds it, which costs many gradients.
    - `per_update`: k counts updates, as in Nonlinear Programming. By default it counts passes.

    Constraints that have no joint projection are met one at a time: after each batch, x is projected
    onto each in turn. The rows of a `Polyhedron` are shared out among the batches, and each batch
    takes the most violated of its own. `solve` measures x moved back into all of them.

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
        proximal: bool | str = False,
        per_update: bool = False,
        seed: Any = 0,
    ) -> None:
        super().__init__(step_size, batch_size, order, seed)
        self._count_updates(per_update)
        self.proximal: bool | str = (
            as_choice(proximal, "proximal", ("joint",))
            if isinstance(proximal, str)
            else as_flag(proximal, "proximal")
        )

    def step(self, problem: Function, state: IncrementalState) -> IncrementalState:
        def update(x: Vector, nothing: Any, draw: Draw) -> tuple[Vector, Any]:
            alpha = draw.step_size
            if self.proximal == "joint":
                x = batch_prox(draw, x - alpha * draw.rest(x), draw.parts.whole.g)
                return self._visit_sets(problem, x, draw), nothing
            x = x - alpha * (self._subgradient(x, draw) + draw.rest(x))
            return draw.prox(self._visit_sets(problem, x, draw), alpha), nothing

        return self._pass(problem, state, update)

    def _subgradient(self, x: Vector, draw: Draw) -> Vector:
        """A subgradient of the batch's mean, at x or at the prox."""
        if self.proximal and not has_row_prox(draw, x):
            return (x - batch_prox(draw, x, Zero())) / draw.step_size
        return draw.batches * draw.share(draw.slopes(x, draw.step_size if self.proximal else None))

    def parts(self, problem: Function) -> FiniteParts:
        whole, visited = as_sum(problem), self._visited(problem)
        kept = tuple(term for term in whole.terms if term not in visited)
        return super().parts(whole.replace(terms=kept) if kept else whole)

    def _visited(self, problem: Function) -> list[Function]:
        """The sets that the prox cannot take in."""
        rest = proximable(as_sum(problem).terms, eager=True)[1]
        return [term for term in rest if term.is_set and constraints.has_residuals(term)]

    def _visit_sets(self, problem: Function, x: Vector, draw: Draw) -> Vector:
        """x after a projection onto each set that the prox cannot take in."""
        turn = draw.rows[0] // (len(draw.rows) if self.order == "cyclic" else 1)
        for term in self._visited(problem):
            breach = constraints.breach(_share(term, turn, draw.batches), x.tree)
            x = x - breach.step_size() * Vector(breach.gradient)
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
        nonsmooth = isinstance(self.step_size, FromSmoothness) and not parts.whole.f.smooth
        return DistanceOverGradients() if nonsmooth else self.step_size

    def _propose(self, parts: FiniteParts, state: IncrementalState, count: int) -> Any:
        alpha, memory = super()._propose(parts, state, count)
        return (alpha if self._rule(parts) is self.step_size else alpha / count), memory


def _share(term: Function, turn: jax.Array, batches: int) -> Function:
    """The rows of a polyhedron that fall to one batch; any other set whole."""
    if (inner := term.on_coefficients()) is not None:
        return OnCoefficients(_share(inner, turn, batches))
    if not isinstance(term, Polyhedron) or term.A.squared_norms(1) is None or not len(term.b):
        return term
    count = len(term.b)
    index = (turn + batches * jnp.arange(-(-count // batches), dtype=jnp.int32)) % count
    return term.replace(A=term.A.rows(index), b=term.b[index])
