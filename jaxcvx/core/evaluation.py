"""What a certificate learns of a function at a point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree


class Minorant(NamedTuple):
    """Affine functions below f: f(u) ≥ offset(s) + s·⟨slope, u⟩ for all u, and each s in [0, 1].

    `offset` is −∞ at an s for which nothing is known. `size` is the magnitude of the numbers that
    the offset was computed from, which sets its rounding error.
    """

    slope: Tree
    offset: Callable[[Scalar], jax.Array]
    size: Scalar


class Evaluation(NamedTuple):
    """The value of f, a subgradient, and what they prove."""

    value: jax.Array
    gradient: Tree
    minorant: Minorant

    @staticmethod
    def by_tangent(x: Tree, value: jax.Array, slope: Tree, floor: Any, size: Scalar) -> Evaluation:
        """With the tangent at x as the minorant, and its blends with a `floor` if there is one."""
        offset = value - tree.dot(slope, x)

        def blend(s: Scalar) -> jax.Array:
            if floor is None:
                return jnp.where(s == 1, offset, -jnp.inf)
            return s * offset + (1 - s) * floor

        return Evaluation(value, slope, Minorant(slope, blend, size + tree.abs_dot(slope, x)))

    def times(self, factor: Scalar) -> Evaluation:
        """The same of factor·f."""
        slope, offset, size = self.minorant
        below = Minorant(
            tree.scale(factor, slope), lambda s: factor * offset(s), abs(factor) * size
        )
        return Evaluation(factor * self.value, tree.scale(factor, self.gradient), below)
