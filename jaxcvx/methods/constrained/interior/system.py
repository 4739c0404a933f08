"""The linear system of an interior-point step, and three ways to factor it.

    (P + diag(own))·x + Aᵀy = a,    Ax − softness·y = b

The factors are those of a regularised system. Since the unknowns are changes of the iterate, that
makes each step a proximal one and moves no solution; refinement then removes most of the difference.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.linear.gram import gram

Solver = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class System(NamedTuple):
    """The first `kept` rows of A are linear. The rest belong to cones and are always eliminated."""

    P: jax.Array | None
    own: jax.Array
    A: jax.Array
    softness: jax.Array
    kept: int
    growth: tuple[jax.Array, ...]
    """How far each variable and each linear row's multiplier has outgrown its unit; at least 1."""

    def shifts(self, level: jax.Array, dual_level: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The regularisation of the variables and of the rows, in the units that they now have."""
        x, y = self.growth
        rows = lax.cond(
            any_lane(jnp.any(x > 1)),
            lambda: jnp.max(abs(self.A[: self.kept]) * x[None], axis=1, initial=1) / y,
            lambda: 1 / y,
        )
        rows = jnp.pad(rows, (0, len(self.A) - self.kept), constant_values=1)
        return level / x, dual_level * rows

    def residual(self, unknown: Any, target: Any) -> tuple[jax.Array, jax.Array]:
        (x, y), (a, b) = unknown, target
        a = a - self.own * x - y @ self.A - (0 if self.P is None else x @ self.P)
        return a, b - jnp.tensordot(x, self.A, (0, 1)) + self.softness * y

    def solver(self, way: str, boost: jax.Array, passes: jax.Array) -> Solver:
        """Factor once. `boost` multiplies the regularisation, and `passes` counts the solves."""
        rough = _WAYS[way](self, boost)

        def solve(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
            def refine(count: jax.Array, carry: Any) -> Any:
                unknown = tree.add(carry[0], rough(*carry[1]))
                more = count + 1 < passes
                return unknown, lax.cond(more, self.residual, lambda _, same: same, unknown, (a, b))

            return lax.fori_loop(jnp.int32(0), passes, refine, (tree.zeros_like((a, b)), (a, b)))[0]

        return solve


def _hessian(system: System, rows: jax.Array, weights: jax.Array) -> jax.Array:
    whole = jnp.diag(system.own) if system.P is None else system.P + jnp.diag(system.own)
    return whole + gram(rows.T * jnp.sqrt(weights)[None]) if len(rows) else whole


def _cholesky(
    matrix: jax.Array, least: jax.Array, boost: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    shift = least[None] + 4 * tree.eps(matrix) * boost * matrix
    shifted = jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + shift, matrix)
    factor = lax.linalg.cholesky(shifted, symmetrize_input=False)
    return lambda target: cho_solve((factor, True), target)


def _by_columns(system: System, boost: jax.Array) -> Solver:
    """Eliminate y: a Cholesky factor of the order of x."""
    eps, A = tree.eps(system.own), system.A
    primal, dual = system.shifts(eps**0.8 * boost, eps**0.6 * boost)
    weights = 1 / (system.softness + dual)
    inverse = _cholesky(_hessian(system, A, weights), primal, boost)

    def solve(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = inverse(a + (weights * b) @ A)
        return x, weights * (jnp.tensordot(x, A, (0, 1)) - b)

    return solve


def _by_rows(system: System, boost: jax.Array) -> Solver:
    """Eliminate x, where P is absent: a Cholesky factor of the order of y."""
    eps, A = tree.eps(system.own), system.A
    primal, dual = system.shifts(eps**0.6 * boost, eps**0.8 * boost)
    weights = 1 / (system.own + primal)
    matrix = gram(A * jnp.sqrt(weights)[None]) + jnp.diag(system.softness)
    inverse = _cholesky(matrix, dual, boost)

    def solve(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = inverse(jnp.tensordot(weights * a, A, (0, 1)) - b)
        return weights * (a - y @ A), y

    return solve


def _augmented(system: System, boost: jax.Array) -> Solver:
    """Keep the linear rows: an LU factor with pivoting, which no equality can upset."""
    kept, size = system.kept, len(system.own)
    shift = tree.eps(system.own) ** 0.75 * boost
    primal, dual = system.shifts(shift, shift)
    A, rest, weights = system.A[:kept], system.A[kept:], 1 / system.softness[kept:]
    hessian = _hessian(system._replace(own=system.own + primal), rest, weights)
    corner = -jnp.diag(system.softness[:kept] + dual[:kept])
    factors = lu_factor(jnp.block([[hessian, A.T], [A, corner]]))

    def solve(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        both = lu_solve(factors, jnp.append(a + (weights * b[kept:]) @ rest, b[:kept]))
        x = both[:size]
        return x, jnp.append(both[size:], weights * (jnp.tensordot(x, rest, (0, 1)) - b[kept:]))

    return solve


_WAYS = {"columns": _by_columns, "rows": _by_rows, "augmented": _augmented}
WAYS = tuple(_WAYS)
