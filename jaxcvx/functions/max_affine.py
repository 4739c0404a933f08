"""The pointwise maximum of affine functions, and its smoothed form."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.affine_map import OfAffineMap


class _Pieces(OfAffineMap):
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


class MaxAffine(_Pieces):
    """The largest entry of Ax + b.

    >>> cx.MaxAffine([[1, 0], [0, 2]], [0, 1]).subgradient([1, 1]).tolist()
    [0.0, 2.0]
    """

    polyhedral = True

    def __call__(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return jnp.max(self.A.matvec(x) + self.b)

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        self.check_point(x)
        pieces = self.A.matvec(x) + self.b
        index = _a_largest(lax.stop_gradient(pieces))
        return pieces.at[index].get(mode="clip"), self.A.row(index, x.dtype)


def _a_largest(values: jax.Array) -> jax.Array:
    """The index of any largest entry. `argmax` also orders ties and NaN, which is slower."""

    def larger(one: Any, other: Any) -> Any:
        wins = other[0] > one[0]
        return lax.select(wins, other[0], one[0]), lax.select(wins, other[1], one[1])

    entries = values, jnp.arange(len(values), dtype=jnp.int32)
    return lax.reduce(entries, (np.array(-np.inf, values.dtype), np.int32(0)), larger, (0,))[1]


class SmoothMaxAffine(_Pieces):
    """μ·log Σ exp((Ax + b)ᵢ / μ), with μ = `smoothing`.

    It exceeds `MaxAffine` by at most μ·log(rows), and its gradient is Lipschitz with a constant
    that goes as 1/μ. With μ = ε / (2·log(rows)), `Nesterov` minimises `MaxAffine` to within ε in
    O(1/ε) steps (Nesterov, "Smooth minimization of non-smooth functions", 2005).

    >>> cx.SmoothMaxAffine([[1], [-1]], [0, 0], 0.1).subgradient([0]).tolist()
    [0.0]
    """

    smooth = True

    def __init__(self, A: Any, b: Any, smoothing: Scalar = 1.0) -> None:
        super().__init__(A, b)
        self.smoothing = as_number(smoothing, "smoothing", positive=True)

    @property
    def smoothness(self) -> Any:
        return self.lipschitz**2 / tree.number(self.smoothing, self.lipschitz)

    def __call__(self, x: Tree) -> jax.Array:
        return self._value_and_shares(x)[0]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, shares = self._value_and_shares(x)
        return value, self.A.rmatvec(shares)

    def _value_and_shares(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        self.check_point(x)
        pieces = self.A.matvec(x) + self.b
        top = lax.stop_gradient(jnp.max(pieces))
        odds = jnp.exp((pieces - top) / self.smoothing)
        return top + self.smoothing * jnp.log(jnp.sum(odds)), odds / jnp.sum(odds)
