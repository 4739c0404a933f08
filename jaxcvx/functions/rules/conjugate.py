"""The convex conjugate, as a function of its own."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.entrywise import L1
from jaxcvx.functions.penalties.norm import Norm
from jaxcvx.functions.rules.wrapper import Derived
from jaxcvx.functions.sets.box import NonNegative
from jaxcvx.functions.sets.cones import Cone


class Conjugate(Derived):
    """v ↦ sup over x of ⟨v, x⟩ − f(x), for a convex f that has `conjugate`.

    For a set this is its support function. For a norm it is a set, the ball of the dual norm, and
    for a cone it is the polar cone.

    >>> cx.Conjugate(cx.L1(2.0)).project([3.0, -1.0]).tolist()
    [2.0, -1.0]
    """

    needs = "conjugate"

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return isinstance(self.function, Norm | L1)

    @property
    def is_set(self) -> bool:  # type: ignore[override]
        return self.bounded or isinstance(self.function, Cone | NonNegative)

    def supports(self, operation: str) -> bool:
        if operation == "lmo":
            return self.bounded
        if operation in ("prox", "project"):
            return self.function.supports("prox") and (operation == "prox" or self.is_set)
        return super().supports(operation)

    def __call__(self, x: Tree) -> jax.Array:
        return self.function.conjugate(x)

    def _pulled_in(self, x: Tree) -> Tree:
        """x, moved into the domain if a slight scaling does that."""
        scale = tree.number(self.function.dual_scale(lax.stop_gradient(x)), x)
        return tree.scale(lax.stop_gradient(jnp.where(scale > 0.5, scale, 1)), x)

    def cost(self, x: Tree) -> jax.Array:
        return tree.number(0, x) if self.is_set else self(self._pulled_in(x))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        if self.is_set and self.function.supports("prox"):
            distance = tree.max_abs(self.function.prox(x, 1.0))
            return distance, tree.ratio(distance, tree.scaled_norm(x))
        relative = 1 - tree.number(self.function.dual_scale(x), x)
        return relative * tree.max_abs(x), relative

    def subgradient(self, x: Tree) -> Tree:
        if self.is_set:
            return tree.zeros_like(x)
        if self.function.is_set and self.function.supports("lmo"):
            return self.function.lmo(tree.scale(-1, x))
        return jax.grad(self.function.conjugate)(x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        if self.is_set:
            return self.project(x)
        # Moreau's decomposition.
        inner = self.function.prox(tree.scale(1 / step_size, x), 1 / step_size)
        return self._pulled_in(tree.move(x, -step_size, inner))

    def project(self, x: Tree) -> Tree:
        if not self.is_set:
            raise self._lacks("project")
        x = tree.sub(x, self.function.prox(x, 1.0))
        # A second pass removes the rounding of the first, which is relative to the far point.
        return self._pulled_in(tree.sub(x, lax.stop_gradient(self.function.prox(x, 1.0))))

    def lmo(self, direction: Tree) -> Tree:
        if not self.bounded:
            raise self._lacks("lmo")
        return self.function.subgradient(tree.scale(-1, direction))

    def conjugate(self, v: Tree) -> jax.Array:
        return self.function(v)

    def dual_scale(self, v: Tree) -> Scalar:
        """By bisection on the domain of f."""
        if self.bounded:
            return 1.0

        def inside(s: Scalar) -> jax.Array:
            return self.function(tree.scale(s, v)) < jnp.inf

        def halve(k: Any, s: jax.Array) -> jax.Array:
            trial = s + jnp.exp2(-tree.number(k, v))
            return jnp.where(inside(trial), trial, s)

        found = lax.fori_loop(1, jnp.finfo(tree.dtype(v)).nmant, halve, tree.number(0, v))
        return jnp.where(inside(1), 1, found * (1 - 4 * tree.eps(v)))
