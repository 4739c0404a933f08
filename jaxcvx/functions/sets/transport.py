"""Non-negative matrices with given sums of rows and columns."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import require
from jaxcvx.core.tree import Tree
from jaxcvx.functions.sets.set import Set

MOST_STEPS = 500
"""Of Newton's method. A projection that is cut short shows as a violation."""
SHRINKAGE = 4
"""By how much the mass falls between stages. With more, the support changes faster than it is found."""
TOTALS_AGREE = 1e-5
"""Totals this close, as after rounding to float32, count as equal."""


class TransportPolytope(Set):
    """x ≥ 0, its rows sum to `rows`, and its columns sum to `columns`.

    With all sums 1 these are the doubly stochastic matrices.

    >>> cx.TransportPolytope([1, 1], [1, 1]).project([[1.0, 0.0], [0.0, 0.0]]).round(6).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """

    bounded = True

    def __init__(self, rows: Any, columns: Any) -> None:
        self.rows, self.columns = (
            arrays.as_array(sums, name, shape=(None,), dtype=arrays.default_dtype())
            for sums, name in ((rows, "rows"), (columns, "columns"))
        )
        for sums, name in ((self.rows, "rows"), (self.columns, "columns")):
            if not len(sums):
                raise ValueError(f"TransportPolytope: {name} has no entries.")
            require(lambda s: s >= 0, sums, message=f"{name} must be non-negative.")
        require(
            lambda r, c: abs(r.sum() - c.sum()) <= TOTALS_AGREE * r.sum(),
            self.rows,
            self.columns,
            message="rows and columns have different totals, so the set is empty.",
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), len(self.columns)

    def _sums(self) -> tuple[jax.Array, jax.Array]:
        return self.rows, self.columns * tree.ratio(jnp.sum(self.rows), jnp.sum(self.columns))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        self.check_point(x)
        worst = jnp.maximum(tree.max_abs(_shortfall(x, self._sums())), -jnp.min(x))
        return worst, tree.ratio(worst, jnp.maximum(tree.max_abs(self._sums()), tree.max_abs(x)))

    def project(self, x: Tree) -> Tree:
        self.check_point(x)
        rows, columns = self._sums()
        if len(rows) < len(columns):  # the linear systems have one unknown for each column
            return _project(x.T, (columns, rows)).T
        return _project(x, (rows, columns))


def _shortfall(plan: jax.Array, sums: Any) -> Any:
    return sums[0] - jnp.sum(plan, axis=1), sums[1] - jnp.sum(plan, axis=0)


def _potentials(support: jax.Array, target: Any, damping: Any, solve: Any) -> Any:
    """α and β for which αᵢ + βⱼ, summed over the support by rows and by columns, gives `target`."""
    per_row = tree.ratio(1, jnp.sum(support, axis=1) + damping)
    shares = support * per_row[:, None]
    schur = jnp.diag(jnp.sum(support, axis=0) + damping) - support.T @ shares
    beta = solve(schur, target[1] - target[0] @ shares)
    return per_row * (target[0] - support @ beta), beta


@jax.custom_jvp
def _project(x: jax.Array, sums: Any) -> jax.Array:
    """max(xᵢⱼ + αᵢ + βⱼ, 0), by a damped semismooth Newton method on the dual.

    A far point has a sparse projection, whose support Newton's method finds only slowly. So the
    mass starts large enough to fill the matrix, and falls in stages.
    """
    eps, unit = tree.eps(x), tree.max_abs(sums)
    sums = jax.tree.map(lambda s: tree.ratio(s, unit), sums)
    usable = (sums[0][:, None] > 0) & (sums[1][None] > 0)
    x = x - jnp.max(x, axis=1, keepdims=True)
    x = tree.ratio(x - jnp.max(x, axis=0, keepdims=True), unit)

    def plan(z: jax.Array) -> jax.Array:
        return jnp.where(usable & ~(z <= 0), z, 0)

    def step(carry: Any) -> Any:
        z, mass, count, running = carry
        wanted = tree.scale(mass, sums)
        short = _shortfall(plan(z), wanted)
        error = tree.max_abs(short) / mass
        support = (usable & (z >= 0)).astype(z.dtype)
        damping = error + 8 * eps * tree.max_abs(jnp.sum(support, axis=0))
        potentials = _potentials(support, short, damping, jnp.linalg.solve)
        direction = potentials[0][:, None] + potentials[1][None]
        slope = tree.dot(potentials, short)

        def overshoots(length: jax.Array) -> jax.Array:
            there = tree.dot(potentials, _shortfall(plan(z + length * direction), wanted))
            return (there < -slope / 100) & (length > eps)

        length = lax.while_loop(overshoots, lambda length: length / 2, tree.number(1, z))
        running &= ((mass > 1) | (error > 8 * eps)) & (count < MOST_STEPS)
        mass = jnp.where(error < 0.25, jnp.maximum(mass / SHRINKAGE, 1), mass)
        return jnp.where(running, z + length * direction, z), mass, count + 1, running

    start = x, jnp.maximum(tree.max_abs(x), 1), np.int32(0), jnp.asarray(True)
    return unit * plan(lax.while_loop(lambda carry: any_lane(carry[3]), step, start)[0])


@_project.defjvp
def _on_the_face(primals: Any, tangents: Any) -> Any:
    """The derivative is the projection onto the face that holds the answer."""
    answer, (dx, dsums) = _project(*primals), tangents
    support = (answer > 0).astype(answer.dtype)

    def least_squares(matrix: jax.Array, target: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(matrix)
        kept = values > 8 * tree.eps(values) * jnp.max(jnp.sum(support, axis=0))
        return vectors @ (tree.ratio(1, jnp.where(kept, values, 0)) * (target @ vectors))

    alpha, beta = _potentials(support, _shortfall(support * dx, dsums), 0, least_squares)
    return answer, support * (dx + alpha[:, None] + beta[None])
