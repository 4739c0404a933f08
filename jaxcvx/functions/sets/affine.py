"""The solutions of linear equations or inequalities."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_array
from jaxcvx.core.function import Function
from jaxcvx.core.module import require
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.affine_map import OfAffineMap
from jaxcvx.functions.sets.constraint import Constraint
from jaxcvx.functions.sets.section import Section, is_box
from jaxcvx.functions.sets.set import SLACK, row_sizes
from jaxcvx.linear import Dense, as_operator
from jaxcvx.linear.krylov import conjugate_gradients

MOST_FACTORED = 2**22
"""Up to this many entries A is factored once. Beyond, each projection runs conjugate gradients."""


class _Rows(OfAffineMap, Constraint):
    def residuals(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return self.A.matvec(x) - self.b

    def residual_sizes(self, x: Tree) -> jax.Array:
        return row_sizes(self.A, x) + abs(self.b)


class Polyhedron(_Rows):
    """Ax ≤ b, where b may hold +∞. It has no cheap projection, so it takes a method for constraints.

    >>> float(cx.Polyhedron([[1, 1], [-1, 0]], [2, 0])([1.0, 1.0]))
    0.0
    """

    def __init__(self, A: Any, b: Any) -> None:
        self.A = as_operator(A, "A")
        self.b = as_array(b, "b", shape=(self.A.shape[0],), finite=False)
        require(lambda b: b > -np.inf, self.b, message="b holds NaN or -inf, so the set is empty.")
        message = "a row of A is zero and its b is negative, so the set is empty."
        if isinstance(self.A, Dense):
            require(lambda A, b: (A != 0).any(1) | (b >= 0), self.A.matrix, self.b, message=message)
            return
        with jax.ensure_compile_time_eval():
            norms = self.A.squared_norms(1)
        if norms is not None:
            require(lambda norms, b: (norms > 0) | (b >= 0), norms, self.b, message=message)


class Affine(_Rows):
    """Ax = b. Rows may depend on each other, as long as they agree.

    >>> cx.Affine([[1, 1]], [2]).project([4.0, 0.0]).round(6).tolist()
    [3.0, -1.0]
    """

    equality = True

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__(A, b)
        rows, columns = self.A.shape
        self.inverse = None
        if 0 < rows * columns <= MOST_FACTORED:
            with jax.ensure_compile_time_eval():
                matrix = self.A.dense(self.A.work_dtype)
                # Rows in different units would otherwise look dependent.
                units = tree.ratio(1, jnp.max(abs(matrix), axis=1), 1)
                self.inverse = jnp.linalg.pinv(units[:, None] * matrix) * units[None]
                b = self.b.astype(matrix.dtype)
                misfit = tree.max_abs(units * (matrix @ (self.inverse @ b) - b))
                allowed = np.sqrt(tree.eps(b)).item() * tree.max_abs(units * b)
            message = "the equations Ax = b contradict each other, so the set is empty."
            require(lambda a, b: a <= b, misfit, allowed, message=message)

    def _least_norm(self, target: jax.Array) -> tuple[jax.Array, Any]:
        """The shortest x with Ax = target, and whether it was found."""
        if self.inverse is not None:
            return self.inverse @ target, True
        norms = self.A.squared_norms(1)
        multipliers, found = conjugate_gradients(
            lambda y: self.A.matvec(self.A.rmatvec(y)),
            target,
            precondition=lambda r: r if norms is None else tree.ratio(r, norms),
            max_steps=2 * len(target) + 10,
            tol=tree.eps(target) ** 0.6,
        )
        return self.A.rmatvec(multipliers), found

    def project(self, x: Tree) -> Tree:
        # The second pass removes the rounding of the first, which is relative to the far point.
        # What both leave undone shows as a violation.
        for _ in range(2):
            x = x - self._least_norm(self.residuals(x))[0]
        return x

    def conjugate(self, v: Tree) -> jax.Array:
        point, found = self._least_norm(self.b)
        return jnp.where(found & (self.dual_scale(v) == 1), jnp.vdot(v, point), jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        along_the_set = tree.scaled_norm(v - self._least_norm(self.A.matvec(v))[0])
        return tree.number(along_the_set <= SLACK * tree.eps(v) * tree.scaled_norm(v), v)

    def merge(self, other: Function) -> Function | None:
        if not is_box(other) or self.A.shape[0] != 1:
            return None
        return Section(other, self.A.dense(self.A.work_dtype)[0], self.b[0])  # type: ignore[arg-type]
