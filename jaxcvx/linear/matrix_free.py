"""A matrix that is given by the user's own products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core.arrays import as_count, default_dtype
from jaxcvx.core.closure import Closure
from jaxcvx.core.module import static
from jaxcvx.linear.operator import Operator

Product = Callable[[jax.Array], jax.Array]


class LinearOperator(Operator):
    """A matrix-free operator, usable wherever a matrix is.

    `matvec` maps a vector of length `shape[1]` to one of length `shape[0]` with JAX operations. The
    transposed product is derived from it unless `rmatvec` is given. `dtype` defaults to JAX's
    default float.

    >>> differences = cx.LinearOperator((2, 3), jnp.diff)
    >>> differences.rmatvec(jnp.array([1.0, 2.0])).tolist()
    [-1.0, -1.0, 2.0]
    """

    shape: tuple[int, int] = static()
    dtype: Any = static()

    resident = False

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Product,
        rmatvec: Product | None = None,
        dtype: Any = None,
    ) -> None:
        if not callable(matvec) or np.shape(shape) != (2,):
            raise TypeError("LinearOperator takes (shape, matvec), where shape is (rows, columns).")
        self.shape = as_count(shape[0], "shape[0]"), as_count(shape[1], "shape[1]")
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype or default_dtype()))
        y, x = (jax.ShapeDtypeStruct((n,), self.dtype) for n in self.shape)

        def checked(product: Product, name: str, wanted: Any) -> Product:
            def apply(vector: jax.Array) -> jax.Array:
                result = product(vector)
                if jnp.shape(result) != wanted.shape:
                    raise ValueError(
                        f"LinearOperator: {name} returned shape {jnp.shape(result)}, but "
                        f"shape={self.shape} needs {wanted.shape}."
                    )
                return result.astype(self.dtype)

            return apply

        def transposed(vector: jax.Array) -> jax.Array:
            return jax.vjp(self.forward, jnp.zeros(x.shape, x.dtype))[1](vector)[0]

        self.forward = Closure.of(checked(matvec, "matvec", y), x)
        self.backward = Closure.of(checked(rmatvec or transposed, "rmatvec", x), y)

    @property
    def work_dtype(self) -> Any:
        return self.dtype

    def matvec(self, x: jax.Array) -> jax.Array:
        return self._apply(self.forward, x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._apply(self.backward, y)

    def _apply(self, product: Closure, x: jax.Array) -> jax.Array:
        apply = product if x.ndim == 1 else jax.vmap(lambda column: product(column), 1, 1)
        return apply(x.astype(self.dtype)).astype(x.dtype)
