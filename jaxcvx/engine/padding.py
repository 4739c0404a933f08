"""Small data padded to one of a few shapes, so that similar problems share a compiled program.

The added rows have weight 0, the added columns are 0, and the added lanes repeat the last. So no
answer changes. It is done on the host, because each new shape on the device would compile something.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcvx.core import sharding
from jaxcvx.core.carry import LoopLimits
from jaxcvx.core.module import map_modules
from jaxcvx.core.solution import Solution
from jaxcvx.core.tree import Tree
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear import Dense
from jaxcvx.methods.curvature.proximal_newton import ProximalNewton

MOST_ENTRIES = 2**19
"""Larger data is not copied."""
ROWS, COLUMNS, LANES = (32, 1024), (8, 128), (1, 8)
"""The least size, and the largest up to which the sizes double. Below that, arithmetic is free."""


def padded_size(count: int, sizes: tuple[int, int]) -> int:
    """The next power of two; or past `sizes[1]` the next size with three significant bits."""
    bits = (count - 1).bit_length()
    unit = 1 << (bits if count <= sizes[1] else bits - 3)
    return max(sizes[0], -(-count // unit) * unit)


def _grown(array: Any, *shape: int, mode: Any = "constant") -> jax.Array:
    array = np.asarray(array)
    shape += array.shape[len(shape) :]
    return jax.device_put(
        np.pad(array, [(0, n - m) for n, m in zip(shape, array.shape, strict=True)], mode)
    )


class Padding(NamedTuple):
    """The padded shape of X, and the features that are real."""

    rows: int
    columns: int
    features: int
    intercept: bool

    @staticmethod
    def of(call: Call, limits: LoopLimits) -> Padding | None:
        """For a concrete call in which the library chose `ProximalNewton`, if its data is small."""
        if call.named or not isinstance(call.method, ProximalNewton) or limits.metrics is not None:
            return None
        _, loss, penalty, _ = call.method.parts(call.problem)
        (rows, features), leaves = loss.X.shape, jax.tree.leaves((call, limits))
        if type(loss.X) is not Dense or rows * features > MOST_ENTRIES:
            return None
        others = jax.tree.leaves(loss.replace(X=None, **dict.fromkeys(loss.row_data)))
        if any(getattr(u, "committed", False) for u in leaves) or any(
            np.shape(u)[:1] == (rows,)
            for u in others  # a subclass's own data for each row
        ):
            return None
        # A zero column keeps the coefficient 0 under a sum of like terms that is least there.
        alike = penalty.supports("on_rows") and not any(map(np.ndim, jax.tree.leaves(penalty)))
        alike &= bool(jax.tree.leaves(penalty)) and not any(t.is_set for t in call.problem.terms)
        columns = padded_size(features, COLUMNS) if alike else features
        return Padding(padded_size(rows, ROWS), columns, features, loss.intercept)

    def _loss(self, loss: Loss) -> Loss:
        real, X = loss.n_terms, loss.X
        weights = np.ones(real, loss.y.dtype) if loss.weights is None else np.asarray(loss.weights)
        data = jax.tree.map(lambda u: _grown(u, self.rows, mode="edge"), loss.row_data)
        data["weights"] = _grown(weights * (self.rows / real), self.rows)
        return loss.replace(
            X=X.replace(matrix=_grown(X.dense(X.work_dtype), self.rows, self.columns)), **data
        )

    def _start(self, x0: Tree) -> Tree:
        return (_grown(x0[0], self.columns), x0[1]) if self.intercept else _grown(x0, self.columns)

    def call(self, call: Call) -> Call:
        return map_modules(self._loss, call, Loss).replace(x0=self._start(call.x0))

    def family(self, family: Family) -> Family:
        """For lanes that all have one loss and one start."""
        family, grid = family.rewritten(self._loss, Loss), family.grid
        if len(grid.shape) == 1 and sum(u.size for u in jax.tree.leaves(grid)) <= MOST_ENTRIES:
            count = padded_size(grid.size, LANES)
            values = jax.tree.map(lambda u: _grown(u, count, mode="edge"), grid.values)
            grid = grid.replace(values=values, shape=(count,))
        return family.replace(
            template=family.template.replace(x0=self._start(family.template.x0)), grid=grid
        )

    def removed(self, found: Solution, lanes: int | None = None) -> Solution:
        """Without the added features, and with only the first `lanes` if it has lanes."""
        real = () if lanes is None else (slice(lanes),)
        w = np.asarray(found.x[0] if self.intercept else found.x)[*real, : self.features]
        if lanes not in (None, len(found.status) if found.shape else None):
            found = jax.device_put(jax.tree.map(lambda u: u[:lanes], sharding.to_host(found)))
        return found.replace(
            x=(jax.device_put(w), found.x[1]) if self.intercept else jax.device_put(w)
        )
