"""Non-negative matrices with given sums of rows and columns."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.module import require
from jaxcvx.core.tree import Tree
from jaxcvx.functions.sets.set import Set
from jaxcvx.functions.sets.transport_plan import balancer, best_plan, shortfall
from jaxcvx.functions.spectral import staged

TOTALS_AGREE = 1e-5
"""Totals this close, as after rounding to float32, count as equal."""


class TransportPolytope(Set):
    """x ≥ 0, its rows sum to `rows`, and its columns sum to `columns`.

    With all sums 1 these are the doubly stochastic matrices.

    >>> cx.TransportPolytope([1, 1], [1, 1]).project([[1.0, 0.0], [0.0, 0.0]]).round(6).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """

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
        worst = jnp.maximum(tree.max_abs(shortfall(x, self._sums())), -jnp.min(x))
        return worst, tree.ratio(worst, jnp.maximum(tree.max_abs(self._sums()), tree.max_abs(x)))

    def _turned(self) -> TransportPolytope:
        """The transposes. The linear systems are smaller with fewer columns than rows."""
        rows, columns = self._sums()
        return self.replace(rows=columns, columns=rows)

    def project(self, x: Tree) -> Tree:
        self.check_point(x)
        if x.shape[0] < x.shape[1]:
            return self._turned().project(x.T).T
        return _project(*staged(x, self._sums()))

    def lmo(self, direction: Tree) -> Tree:
        """An optimal transport plan for this cost."""
        self.check_point(direction)
        if direction.shape[0] < direction.shape[1]:
            return self._turned().lmo(direction.T).T
        return best_plan(lax.stop_gradient(-direction), 0, lax.stop_gradient(self._sums()))[0]

    def conjugate(self, v: Tree) -> jax.Array:
        """From the dual potentials, so that an inexact plan can only make it too large."""
        self.check_point(v)
        if v.shape[0] < v.shape[1]:
            return self._turned().conjugate(v.T)
        rows, columns = self._sums()
        _, slack = best_plan(lax.stop_gradient(v), 0, lax.stop_gradient((rows, columns)))
        beta = lax.stop_gradient(tree.ratio(rows, jnp.sum(rows)) @ (v + slack))
        return rows @ jnp.max(v - beta[None], axis=1) + columns @ beta


@jax.custom_jvp
def _project(x: jax.Array, sums: Any) -> jax.Array:
    return best_plan(x, 1, sums)[0]


@_project.defjvp
def _on_the_face(primals: Any, tangents: Any) -> Any:
    """The derivative is the projection onto the face that holds the answer."""
    (x, sums), (dx, dsums) = primals, tangents
    answer = _project(x, sums)
    # What rounding the plan adds off its support is far smaller than this.
    least = tree.eps(x) ** 0.75 * jnp.minimum(sums[0][:, None], sums[1][None])
    support = (answer > least).astype(answer.dtype)

    def invert(laplacian: jax.Array) -> Any:
        inverse = jnp.linalg.pinv(laplacian, hermitian=True)
        return lambda target: inverse @ target

    return answer, support * (dx + balancer(support, invert)(shortfall(support * dx, dsums)))
