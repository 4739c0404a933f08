"""The pointwise maximum of affine functions."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Tree
from jaxcvx.functions.affine_map import OfAffineMap


class MaxAffine(OfAffineMap):
    """The largest entry of Ax + b.

    >>> cx.MaxAffine([[1, 0], [0, 2]], [0, 1]).subgradient([1, 1]).tolist()
    [0.0, 2.0]
    """

    convex = True

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__(A, b)
        if not self.A.shape[0]:
            raise ValueError(
                complaint("A has no rows, so there is nothing to take the largest of.")
            )

    @property
    def lipschitz(self) -> Any:
        norms = self.A.squared_norms(1)
        return jnp.sqrt(self.A.norm_squared() if norms is None else jnp.max(norms))

    def __call__(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return jnp.max(self.A.matvec(x) + self.b)

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        self.check_point(x)
        pieces = self.A.matvec(x) + self.b
        value = jnp.max(pieces)
        # Two plain reductions are much faster over a batch than one argmax.
        index = jnp.arange(len(pieces), dtype=jnp.int32)
        first = jnp.min(jnp.where(pieces == value, index, len(pieces) - 1))
        return value, self.A.row(first, x.dtype)
