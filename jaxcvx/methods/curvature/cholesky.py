"""Solves with the Cholesky factor of a positive definite matrix."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxcvx.methods.curvature.hessian import Map

MOST_UNROLLED = 8
"""Up to this size the formulas are written out entry by entry. Under `vmap` they run across the lanes,
where LAPACK is called once for each lane and spends its time on the call."""


def triangular_solves(matrix: jax.Array) -> tuple[Map, Map]:
    """v ↦ L⁻¹v and v ↦ L⁻ᵀv, where LLᵀ = `matrix`. They are not finite unless it is definite."""
    size = len(matrix)
    if size > MOST_UNROLLED:
        solve = functools.partial(solve_triangular, jnp.linalg.cholesky(matrix), lower=True)
        return solve, functools.partial(solve, trans="T")

    below: dict[tuple[int, int], jax.Array] = {}
    diagonal = []
    for j in range(size):
        column = [
            matrix[i, j] - sum(below[i, k] * below[j, k] for k in range(j)) for i in range(j, size)
        ]
        diagonal.append(jnp.sqrt(column[0]))
        below |= {(i, j): column[i - j] / diagonal[j] for i in range(j + 1, size)}

    def substitute(order: range, v: jax.Array) -> jax.Array:
        found: dict[int, jax.Array] = {}
        for i in order:
            known = sum(below[max(i, k), min(i, k)] * entry for k, entry in found.items())
            found[i] = (v[i] - known) / diagonal[i]
        return jnp.stack([found[i] for i in range(size)])

    rows = range(size)
    return functools.partial(substitute, rows), functools.partial(substitute, rows[::-1])
