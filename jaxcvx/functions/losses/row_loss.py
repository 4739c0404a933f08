"""A loss from the user's formula for one row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Tree
from jaxcvx.functions.losses.loss import Loss


class RowLoss(Loss):
    """The weighted mean of fn(z, y) over the rows, for a JAX function that is convex in z.

    `fn` takes one row's prediction, a number, and that row of y, which may be a number or an array.
    It may go below zero. Say `smooth=False` if it has a kink. The loss gets what a built-in one gets,
    a certificate included; that is only as true as the convexity of `fn`, which is not checked.

    >>> log_cosh = cx.RowLoss(lambda z, y: jnp.logaddexp(z - y, y - z), [[1], [1]], [1, 3])
    >>> sol = cx.solve(log_cosh + cx.L1(1e-6), tol=1e-10)
    >>> round(sol.x.item(), 3), bool(sol.certified)
    (2.0, True)
    """

    def __init__(
        self,
        fn: Callable[[jax.Array, jax.Array], Any],
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
        smooth: bool = True,
    ) -> None:
        if not callable(fn):
            raise TypeError(complaint(f"fn must be a function of (z, y), got {type(fn).__name__}."))
        super().__init__(X, y, weights=weights, intercept=intercept, offset=offset)
        self.fn: Any = jax.tree_util.Partial(fn)
        self.smooth = self.strictly_convex = arrays.as_flag(smooth, "smooth")

    def read_targets(self, y: Any) -> jax.Array:
        return arrays.as_array(y, "y")

    def _one_row(self, z: jax.Array, y: jax.Array) -> jax.Array:
        value = self.fn(z, y)
        if jnp.shape(value):
            raise ValueError(f"RowLoss: fn must give one number for a row, got {jnp.shape(value)}.")
        return tree.number(value, z)

    def row_value(self, z: jax.Array) -> jax.Array:
        return jax.vmap(self._one_row)(z, self.y)

    def hoisted(self, x: Tree) -> Function:
        if isinstance(self.fn, Closure):
            return self
        row = (jax.ShapeDtypeStruct(shape, tree.dtype(x)) for shape in ((), self.y.shape[1:]))
        return self.replace(fn=Closure.of(self._one_row, *row))
