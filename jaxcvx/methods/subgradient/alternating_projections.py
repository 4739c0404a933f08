"""A point in the intersection of convex sets."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number, is_traced
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree, Vector
from jaxcvx.duality.split import SplitError, refuse
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods.curvature.linear_rows import is_linear, strict_violation
from jaxcvx.methods.subgradient import constraints


class ProjectionState(Module):
    x: Tree
    step_size: jax.Array
    """The length of the last step."""


class AlternatingProjections(Method):
    """Project onto the farthest set, for a problem that holds only sets.

    A constraint h(x) ≤ 0 without a projection stands for the halfspace of its largest entry, so the
    step is x ← x − (h(x) + margin)·g/‖g‖². For a set with a projection, h is the distance, and
    `margin` is how far the step goes on inside. If a point lies that deep in every set, one is
    reached in finitely many steps. `margin` is one number, or one for each set; equations ignore it.
    With margin 0 the least distance to the farthest set over k steps is at most ‖x0 − x*‖/√k.
    Linear constraints must hold to √eps, however loose `tol` is.

    >>> both = cx.L2Ball(1.0) + cx.Halfspace([-1.0, 0.0], -0.5)
    >>> sol = cx.solve(both, cx.AlternatingProjections(0.1), x0=[0.0, 3.0])
    >>> bool(sol.converged), float(sol.violation)
    (True, 0.0)

    Boyd and Park, Subgradient Methods, §5.
    """

    def __init__(self, margin: Any = 0.0) -> None:
        several = isinstance(margin, list | tuple) or (not is_traced(margin) and np.ndim(margin))
        self.margin = (
            tuple(as_number(m, "margin") for m in margin)
            if several
            else as_number(margin, "margin")
        )

    def parts(self, problem: Function) -> tuple[Function, ...]:
        sets = as_sum(problem).terms
        if cost := next((term for term in sets if not term.is_set), None):
            raise SplitError(f"{self.name} cannot use the term {cost.name}: it is not a set.")
        refuse(self.name, sets, constraints.has_residuals, "")
        if isinstance(self.margin, tuple) and len(self.margin) != len(sets):
            raise ValueError(
                f"{self.name}: margin has {len(self.margin)} entries, but there are {len(sets)} sets."
            )
        return sets

    def init(self, problem: Function, x0: Tree) -> ProjectionState:
        return ProjectionState(x=x0, step_size=tree.number(0, x0))

    def step(self, problem: Function, state: ProjectionState) -> ProjectionState:
        sets, x = self.parts(problem), state.x
        margins = self.margin if isinstance(self.margin, tuple) else (self.margin,) * len(sets)
        worst = constraints.farthest(
            [constraints.breach(C, x, margin) for C, margin in zip(sets, margins, strict=True)]
        )
        alpha = jnp.where(constraints.satisfied(sets, x), 0, worst.step_size())
        x = (Vector(x) - alpha * Vector(worst.gradient)).tree
        return ProjectionState(x=x, step_size=alpha * tree.norm(worst.gradient))

    def report(self, problem: Function, state: ProjectionState) -> Report:
        # The objective is 0, so every feasible point is optimal, for sets that are not convex too.
        zero = tree.number(0, state.x)
        violation = (
            strict_violation(problem, state.x) if all(map(is_linear, self.parts(problem))) else None
        )
        return Report(lower_bound=zero, residual=zero, violation=violation)
