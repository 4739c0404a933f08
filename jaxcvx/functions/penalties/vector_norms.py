"""The 2-norm and the ∞-norm. All entries of x count as one vector."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.norm import Norm, mask_like, per_weight
from jaxcvx.functions.penalties.weighted import Weighted
from jaxcvx.functions.roots import climb


class _WeightedNorm(Weighted, Norm):
    def unpenalised(self, x: Tree) -> Tree | None:
        return mask_like(x, self.entries(x)[1] == 0) if self.weight.ndim else None

    def _dual_entries(self, v: Tree) -> jax.Array:
        v, weight, _ = self.entries(v)
        return per_weight(abs(v), weight)


class L2(_WeightedNorm):
    """‖weight·x‖₂, not squared. The weight is a number, or one for each coordinate.

    >>> cx.L2(2.5).prox([3.0, 4.0], 1.0).tolist()
    [1.5, 2.0]
    """

    @property
    def lipschitz(self) -> Any:
        return jnp.max(self.weight)

    def __call__(self, x: Tree) -> jax.Array:
        u, weight, _ = self.entries(x)
        return tree.scaled_norm(weight * u)

    def subgradient(self, x: Tree) -> Tree:
        u, weight, restore = self.entries(x)
        return restore(weight * tree.ratio(weight * u, self(x)))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        if not self.weight.ndim:
            length, threshold = tree.scaled_norm(x), step_size * self.weight
            return tree.scale(
                jnp.where(length < threshold, 0, 1 - tree.ratio(threshold, length)), x
            )
        u, weight, restore = self.entries(x)
        weight, step = _normalised(weight, step_size)
        pull, stiffness = weight * u, step * weight**2

        def newton(length: jax.Array, pull: jax.Array, stiffness: jax.Array) -> jax.Array:
            # The answer's own norm solves 1 / ‖pull / (length + stiffness)‖ = 1, which is concave.
            direction = tree.ratio(pull, length + stiffness)
            size = tree.scaled_norm(direction)
            slope = jnp.sum(tree.ratio(tree.ratio(direction, size) ** 2, length + stiffness))
            return length + tree.ratio(size - 1, slope)

        start = jnp.maximum(tree.scaled_norm(pull) - step, 0)
        length = newton(climb(newton, start, pull, stiffness), pull, stiffness)
        length = jnp.where(length <= 0, 0, length)
        return restore(u * tree.ratio(length, length + stiffness, 1))

    def dual_norm(self, v: Tree) -> jax.Array:
        entries = self._dual_entries(v)
        return jnp.where(jnp.max(entries) == jnp.inf, jnp.inf, tree.scaled_norm(entries))


class LInf(_WeightedNorm):
    """The largest weightᵢ·|xᵢ|. The weight is a number, or one for each coordinate.

    >>> cx.LInf(2.0).prox([3.0, -2.0, 0.5], 1.0).tolist()
    [1.5, -1.5, 0.5]
    """

    @property
    def lipschitz(self) -> Any:
        return jnp.max(self.weight)

    def __call__(self, x: Tree) -> jax.Array:
        u, weight, _ = self.entries(x)
        return jnp.max(weight * abs(u))

    def subgradient(self, x: Tree) -> Tree:
        u, weight, restore = self.entries(x)
        first = jax.nn.one_hot(jnp.argmax(weight * abs(u)), len(u), dtype=u.dtype)
        return restore(first * weight * jnp.sign(u))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        u, weight, restore = self.entries(x)
        weight, step = _normalised(weight, step_size)
        heights, widths = weight * abs(u), tree.ratio(1, weight**2)

        def newton(cap: jax.Array, heights: jax.Array, widths: jax.Array, step: Any) -> jax.Array:
            # What is cut off above the cap has the area `step`.
            cut = jnp.where(heights >= jnp.minimum(cap, jnp.max(heights)), widths, 0)
            return tree.ratio(jnp.sum(cut * heights) - step, jnp.sum(cut))

        data = heights, widths, step
        cap = newton(climb(newton, tree.number(0, u), *data), *data)
        capped = jnp.sign(u) * tree.ratio(jnp.where(cap < 0, 0, cap), weight)
        return restore(jnp.where((heights > cap) & (weight > 0), capped, u))

    def dual_norm(self, v: Tree) -> jax.Array:
        return jnp.sum(self._dual_entries(v))


def _normalised(weight: jax.Array, step_size: Scalar) -> tuple[jax.Array, jax.Array]:
    """Weights of at most 1, whose squares are safe, and the step size that goes with them."""
    largest = jnp.max(weight)
    return tree.ratio(weight, largest, 1), step_size * largest
