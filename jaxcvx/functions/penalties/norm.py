"""What all norms share. A new one gives its value, a subgradient, its prox and its dual norm."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.sets.set import SLACK


@dataclasses.dataclass(frozen=True)
class Subspace:
    """What `unpenalised` gives in the place of a mask where the directions are not entries."""

    project: Callable[[Tree], Tree]
    dimension: Scalar


class Norm(Function):
    """A norm or seminorm, proportional to `weight`. Its conjugate is the indicator of a ball."""

    convex = True
    floor = 0.0

    def dual_norm(self, v: Tree) -> jax.Array:
        """The largest ⟨v, x⟩ at which the value is at most 1. It may be infinite."""
        raise NotImplementedError

    def conjugate(self, v: Tree) -> jax.Array:
        return jnp.where(self.dual_norm(v) <= 1 + SLACK * tree.eps(v), tree.number(0, v), jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        return 1 / jnp.maximum(self.dual_norm(v), 1)

    def scaled(self, factor: Scalar) -> Function:
        return self.replace(weight=times(factor, self.weight))  # type: ignore[attr-defined]


def times(factor: Scalar, weight: jax.Array) -> jax.Array:
    """The product, concrete if both are."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(factor, weight.dtype) * weight


def per_weight(amount: jax.Array, weight: jax.Array) -> jax.Array:
    """amount / weight for an amount ≥ 0, where 0 / 0 is 0."""
    return tree.ratio(amount, weight, jnp.where(amount == 0, amount, jnp.inf))


def shrink(u: jax.Array, threshold: Scalar) -> jax.Array:
    """Soft thresholding, with derivative 1 at a threshold of 0."""
    return jnp.where(abs(u) < threshold, 0, u - jnp.sign(u) * threshold)


def mask_like(x: Tree, flat: jax.Array) -> Tree:
    """A flat mask in the shape of x."""
    return jax.tree.map(lambda u: u > 0, tree.ravel(x)[1](flat.ravel().astype(tree.dtype(x))))
