"""What all Lagrangian duals share: one subproblem gives the value, a subgradient and a primal point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, static
from jaxcvx.core.tree import Scalar, Tree


class Relaxed(NamedTuple):
    """The negated dual function at some multipliers, and the subproblem's solution there."""

    value: jax.Array
    slope: Tree
    point: Tree
    size: Scalar
    """The magnitude of the numbers that the value was summed from."""
    error: jax.Array | None = None
    """For an inexact subproblem: an estimate of how far the function lies above `value`."""

    @staticmethod
    def of(x: Tree, point: Tree, costs: Tree, residual: Tree) -> Relaxed:
        """From the terms of the point's cost, and its residual in the relaxed constraints."""
        value = -tree.sum_of(lambda u: u, costs) - tree.dot(x, residual)
        size = tree.sum_of(abs, costs) + tree.abs_dot(x, residual)
        return Relaxed(value, tree.scale(-1, residual), point, size)

    def evaluation(self, x: Tree) -> Evaluation:
        offset = self.value - tree.dot(self.slope, x)
        cut = Minorant(self.slope, lambda s: jnp.where(s == 1, offset, -jnp.inf), self.size)
        return Evaluation(self.value, self.slope, cut)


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
