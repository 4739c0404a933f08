"""Norms that weigh magnitudes by their rank: those of the entries, or the singular values."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import complaint, require
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.chain import isotonic
from jaxcvx.functions.penalties.entrywise import as_weight
from jaxcvx.functions.penalties.norm import Norm, per_weight
from jaxcvx.functions.spectral import check_matrix, map_singular_values, singular_values


class _Ordered(Norm):
    """Σ weightᵢ·mᵢ, where the magnitudes m descend, and so must the weights."""

    ranked = ""
    """What the magnitudes are called."""

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = as_weight(weight)
        if self.weight.ndim > 1:
            wanted = f"weight must be a number or a vector with one for each {self.ranked}"
            raise ValueError(complaint(f"{wanted}, got shape {self.weight.shape}."))
        if self.weight.ndim:
            message = "weight must not increase from one entry to the next, or it is not convex."
            require(lambda w: w[1:] <= w[:-1], self.weight, message=message)

    def magnitudes(self, x: Tree) -> jax.Array:
        raise NotImplementedError

    def _check_count(self, count: int) -> None:
        if self.weight.shape not in ((), (count,)):
            raise ValueError(
                f"{self.name}: weight has {len(self.weight)} entries, but {count} are needed; give "
                f"one number, or one for each {self.ranked}."
            )

    def __call__(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return jnp.sum(self.weight * self.magnitudes(x))

    def dual_norm(self, v: Tree) -> jax.Array:
        self.check_point(v)
        sizes = self.magnitudes(v)
        weights = jnp.broadcast_to(self.weight, sizes.shape)
        return jnp.max(per_weight(jnp.cumsum(sizes), jnp.cumsum(weights)))


def _shrink_descending(sizes: jax.Array, thresholds: jax.Array) -> jax.Array:
    shrunk = -isotonic(thresholds - sizes) if thresholds.ndim else sizes - thresholds
    return jnp.where(shrunk < 0, 0, shrunk)


class SortedL1(_Ordered):
    """Σ weightᵢ·|x|₍ᵢ₎, with the largest magnitude first (SLOPE). The weights must not increase.

    >>> cx.SortedL1([2.0, 1.0, 1.0]).prox([-3.0, 0.5, 3.5], 1.0).tolist()
    [-1.75, 0.0, 1.75]
    """

    ranked = "entry of x"

    def zeros(self, dtype: Any) -> Tree | None:
        return jnp.zeros(self.weight.shape, dtype) if self.weight.ndim else None

    def check_point(self, x: Tree) -> None:
        self._check_count(tree.size(x))

    def magnitudes(self, x: Tree) -> jax.Array:
        return -jnp.sort(-abs(tree.flat(x)))

    def _by_rank(self, x: Tree, change: Any) -> Tree:
        """x with its signs and ranks kept, and its descending magnitudes changed."""
        self.check_point(x)
        u, restore = tree.ravel(x)
        signs = jnp.where(u < 0, -1, jnp.ones_like(u))  # never 0, which would lose a derivative
        order = jnp.argsort(-abs(u))
        changed = change((signs * u)[order])
        return restore(signs * jnp.zeros_like(u).at[order].set(changed, unique_indices=True))

    def subgradient(self, x: Tree) -> Tree:
        return self._by_rank(x, lambda sizes: self.weight * jnp.sign(sizes))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return self._by_rank(x, lambda sizes: _shrink_descending(sizes, step_size * self.weight))


def _weights_within_rank(values: jax.Array, weight: jax.Array) -> jax.Array:
    return jnp.where(values <= tree.eps(values) * values[0], 0, weight)


class Nuclear(_Ordered):
    """The weighted sum of the singular values of a matrix x.

    The weight is a number, or one for each singular value from the largest down, not increasing.

    >>> cx.Nuclear(1.0).prox([[2.0, 2.0], [2.0, 2.0]], 1.0).round(6).tolist()
    [[1.5, 1.5], [1.5, 1.5]]
    """

    ranked = "singular value"

    def check_point(self, x: Tree) -> None:
        check_matrix(x, self.name)
        self._check_count(min(x.shape))

    def magnitudes(self, x: Tree) -> jax.Array:
        return singular_values(x)

    def subgradient(self, x: Tree) -> Tree:
        self.check_point(x)
        return map_singular_values(_weights_within_rank, x, self.weight)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        self.check_point(x)
        return map_singular_values(_shrink_descending, x, step_size * self.weight)
