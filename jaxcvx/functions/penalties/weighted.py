"""What penalties with a weight for each coordinate share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.entrywise import as_weight, check_broadcast
from jaxcvx.functions.penalties.norm import times


def spread(part: Any, x: Tree) -> jax.Array:
    """A number, an array that broadcasts to x or a pytree like x, as a vector like `flat(x)`."""
    part = part if isinstance(part, int | float | jax.Array) else tree.flat(part)
    return jnp.broadcast_to(tree.number(part, x), getattr(x, "shape", (tree.size(x),))).ravel()


class Weighted(Function):
    """The weight is a number, or an array that broadcasts to x or to all entries of a pytree."""

    convex = True

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = as_weight(weight)

    def zeros(self, dtype: Any) -> Tree | None:
        return jnp.zeros(self.weight.shape, dtype) if self.weight.ndim else None

    def check_point(self, x: Tree) -> None:
        check_broadcast(self.name, "weight", self.weight.shape, x)

    def entries(self, x: Tree) -> tuple[jax.Array, jax.Array, Callable[[jax.Array], Tree]]:
        """x as a vector, the weight of each entry, and the way back."""
        self.check_point(x)
        flat, restore = tree.ravel(x)
        return flat, spread(self.weight, x), restore

    def scaled(self, factor: Scalar) -> Function:
        return self.replace(weight=times(factor, self.weight))
