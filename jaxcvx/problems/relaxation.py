"""What all Lagrangian duals share: one subproblem gives the value, a subgradient and a primal point."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core import arrays, tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, static
from jaxcvx.core.tree import Tree
from jaxcvx.methods.subgradient.lagrangian import Relaxed


class Relaxation(Function):
    """x ↦ −min over y of cost(y) + ⟨x, residual(y)⟩, the negated Lagrangian dual.

    It is convex whatever y ranges over, and minus its value at any admissible x is a lower bound on
    the problem that was relaxed. A subclass writes `minimise`.
    """

    dtype: Any = static()

    convex = True

    def minimise(self, x: Tree) -> Relaxed:
        """Solve the subproblem. `x` and `self` come in one dtype."""
        raise NotImplementedError(f"{type(self).__name__} must define minimise(x).")

    def relaxed(self, x: Tree) -> Relaxed:
        """The value, a subgradient and the subproblem's solution at the multipliers x."""
        x = arrays.as_point(x, arrays.point_dtype(x) or self.dtype)
        self.check_point(x)
        return arrays.cast(self, tree.dtype(x)).minimise(x)

    def __call__(self, x: Tree) -> jax.Array:
        return self.relaxed(x).value

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        return self.relaxed(x)[:2]

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        return self.relaxed(x).evaluation(x)


def as_matrix(
    value: Any, name: str, *, least: int = 1, square: bool = False, **options: Any
) -> Any:
    """A model's matrix argument as a checked dense array, with at least `least` rows and columns."""
    value = value.toarray() if hasattr(value, "toarray") else value
    arrays.warn_if_narrowed(value)
    matrix = arrays.as_array(value, name, shape=(None, None), **options)
    if min(matrix.shape) < least or (square and matrix.shape[0] != matrix.shape[1]):
        wanted = f"{'square and ' * square}at least {least} by {least}"
        raise ValueError(complaint(f"{name} must be {wanted}, got shape {matrix.shape}."))
    return matrix
