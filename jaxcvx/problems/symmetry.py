"""The most symmetric point of a polytope."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import require
from jaxcvx.engine.solve import solve
from jaxcvx.functions import Linear, MaxAffine, Polyhedron
from jaxcvx.methods.constrained import InteriorPoint
from jaxcvx.problems.relaxation import as_matrix


@jax.jit
def _widths(A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest slack of each row over the polytope, and whether it is known to be positive."""
    norms = jnp.linalg.norm(A, axis=1)
    A, b = A / norms[:, None], b / norms
    # A tolerance is relative to the objective, so a polytope far from the origin is moved there.
    moved = b - A @ jnp.linalg.lstsq(A, b)[0]
    b = jnp.where(jnp.median(abs(moved)) < jnp.median(abs(b)), moved, b)
    polytope, tol = Polyhedron(A, b), tree.eps(A) ** 0.6

    def least(row: jax.Array) -> jax.Array:
        sol = solve(Linear(row) + polytope, InteriorPoint(), tol=tol)
        return jnp.where(sol.converged, sol.value, jnp.nan)

    lows = jax.vmap(least)(A)
    return norms * (b - lows), b - lows > 30 * tol * (abs(b) + abs(lows) + jnp.median(abs(b)))


class RelativeSlack(MaxAffine):
    """Minus the least over the rows of: the slack at x, over the largest slack in the polytope."""

    def __init__(self, A: Any, b: Any) -> None:
        dtype = arrays.declared_dtype(A)
        A = as_matrix(A, "A")
        b = arrays.as_array(b, "b", shape=A.shape[:1], dtype=A.dtype)
        require(lambda a: (a != 0).any(1), A, message="A has a row of zeros; leave it out.")
        widths, positive = _widths(A, b)
        unsolved = "Ax ≤ b is empty or unbounded, or too badly scaled for its widths to be found."
        require(lambda w: w == w, widths, message=unsolved)
        require(lambda ok: ok, positive, message="Ax ≤ b has no interior.")
        super().__init__(A / widths[:, None], -b / widths)
        self.A = self.A.replace(dtype=dtype)


def polytope_symmetry(A: Any, b: Any) -> Function:
    """A convex function whose minimiser is a most symmetric point of the polytope Ax ≤ b.

    The symmetry about x is the largest α such that x + α(x − y) lies in the polytope whenever y does.
    It is only quasiconcave, but equals −f(x)/(1 + f(x)) for this f: minus the least slack of any
    row, each measured against the polytope's width across that row. The widths take one linear
    program for each row, solved here in one `vmap`. A simplex in n dimensions has symmetry 1/n, and a
    centrally symmetric polytope 1.

    Belloni, Introduction to Bundle Methods, §12.4.
    """
    return RelativeSlack(A, b)
