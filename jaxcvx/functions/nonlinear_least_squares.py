"""Half the sum of the squares of the user's own residuals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.capabilities import Batch
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Tree
from jaxcvx.functions.autodiff import FiniteSum, UserFunction


class NonlinearLeastSquares(UserFunction):
    """½‖r(x)‖² with r(x) = fn(x, *args), an array or a pytree of residuals. It is a sum, not a mean.

    With `data`, an array or a pytree of arrays, r(x) holds fn(x, row, *args) for every row along the
    leading axis, and incremental methods can draw the rows. Say `convex=True` only if the sum is.

    >>> float(cx.NonlinearLeastSquares(lambda x, y: x**2 - y, [1.0, 2.0])([2.0, 0.0]))
    6.5
    """

    floor = 0.0

    def __init__(
        self, fn: Callable[..., Any], *args: Any, data: Any = None, convex: bool = False
    ) -> None:
        super().__init__(fn, (data, *args), convex, smooth=True)
        self.data, self.args = self.args[0], self.args[1:]
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(self.data)]
        lengths = {shape[:1] for shape in shapes}
        if data is not None and (len(lengths) != 1 or lengths & {(), (0,)}):
            message = "every array in data needs the same number of rows, at least one"
            raise ValueError(complaint(f"{message}; got shapes {shapes}."))

    @property
    def n_terms(self) -> int | None:
        return None if self.data is None else len(jax.tree.leaves(self.data)[0])

    def _flat(self, x: Tree, *row: Any) -> jax.Array:
        """`fn`, with its result checked and as one vector in the dtype of x."""
        leaves = jax.tree.leaves(self.fn(x, *row, *self.args))
        if not leaves:
            raise TypeError(f"{self.name}: fn must return the residuals, but returned none.")
        name = f"{self.name}: what fn returns"
        return jnp.concatenate([tree.number(arrays.numeric(u, name), x).ravel() for u in leaves])

    def residuals(self, x: Tree) -> jax.Array:
        """r(x), as one vector."""
        x = arrays.as_point(x, arrays.point_dtype(x) or self.dtype)
        fit = arrays.cast(self, tree.dtype(x))
        if self.data is None:
            return fit._flat(x)
        return jax.vmap(fit._flat, (None, 0))(x, fit.data).ravel()

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.sum(self.residuals(x) ** 2) / 2

    def hoisted(self, x: Tree) -> Function:
        if isinstance(self.fn, Closure):
            return self
        fit = arrays.cast(self, tree.dtype(x))
        row = jax.tree.map(lambda u: jax.ShapeDtypeStruct(u.shape[1:], u.dtype), fit.data)
        return self.replace(fn=Closure.of(fit._flat, x, *([] if row is None else [row])), args=())

    def rows(self, index: jax.Array) -> NonlinearLeastSquares:
        """The part of the sum that some rows of `data` make."""
        return self.replace(data=jax.tree.map(lambda u: u[index], self.data))

    def batch(self, index: jax.Array | None) -> Batch:
        if self.data is None:
            return super().batch(index)

        def term(x: Tree, row: Any) -> jax.Array:
            return (self.n_terms or 1) * jnp.sum(self._flat(x, row) ** 2) / 2

        return FiniteSum(term, self.data).batch(index)
