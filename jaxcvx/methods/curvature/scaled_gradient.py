"""Steepest descent with a diagonal scaling."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core import tree
from jaxcvx.core.method import Method
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts
from jaxcvx.methods.curvature.cell import only
from jaxcvx.methods.curvature.descent import Arrival, DescentMethod
from jaxcvx.methods.curvature.preconditioner import Preconditioner
from jaxcvx.steps.searches.wolfe import Wolfe


class ScaledGradient(DescentMethod):
    """x ← x − t·D·∇f(x), projected on any bounds.

    By default D is the inverse of the Hessian's diagonal at x, which costs up to 64 Hessian products a
    step and is an estimate beyond 64 entries. `scaling` may instead be fixed positive numbers shaped
    like x, a matrix, or a function that applies D. The rate is that of steepest descent with the
    condition number of D·∇²f. On a nonconvex function, `converged` means a stationary point.

    >>> f = cx.Quadratic([[1, 0], [0, 1e6]], [-1, -1e6])
    >>> cx.solve(f, cx.ScaledGradient(), tol=0, max_steps=1).x.round(6).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §1.2.1 and §1.3.2.
    """

    memoryless = True

    def __init__(self, step_size: Any = None, scaling: Any = "diagonal") -> None:
        super().__init__(step_size, Wolfe())
        self.scaling = Preconditioner.of(scaling, "scaling")

    def hoisted(self, x: Tree) -> Method:
        return self.replace(scaling=self.scaling.hoisted(x))

    def turn(self, parts: Parts, model: Any, at: Arrival) -> tuple[jax.Array, Any]:
        entries, gradient = self.scaling.entries(parts.f, at.x), at.cell.steepest()
        if entries is not None or at.cell.lower is None:
            return -self.scaling.apply(entries, at.x, gradient), model
        # A full matrix must leave alone the entries that are about to meet a bound.
        image = self.scaling.apply(None, at.x, gradient)
        scale = tree.ratio(tree.scaled_norm(image), tree.scaled_norm(gradient))
        free = at.cell.free(scale)
        scaled = self.scaling.apply(None, at.x, only(free, gradient))
        return -only(free, scaled, scale * gradient), model
