"""Any function with a prox, plus a ridge."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.rules.wrapper import Wrapper, inherited


class WithRidge(Wrapper):
    """g(x) + weight/2·‖x‖². Its prox and its conjugate both come from the prox of g."""

    weight: Scalar

    is_set = False
    linear = False
    polyhedral = False
    lipschitz = None
    smoothness = None
    separable = inherited("separable")
    groups = inherited("groups")
    bounded = inherited("bounded")

    @property
    def strong_convexity(self) -> Any:
        return self.weight

    def supports(self, operation: str) -> bool:
        return Function.supports(self, operation)

    def __call__(self, x: Tree) -> jax.Array:
        return self.function(x) + self.weight / 2 * tree.dot(x, x)

    def subgradient(self, x: Tree) -> Tree:
        return tree.move(self.function.subgradient(x), self.weight, x)

    def cost(self, x: Tree) -> jax.Array:
        return self.function.cost(x) + self.weight / 2 * tree.dot(x, x)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        return self.function.violation(x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        def shrunk(u: jax.Array, step: jax.Array) -> jax.Array:
            return u / (1 + step * self.weight)

        structure: Any = jax.tree.structure(x)
        if structure == jax.tree.structure(step_size):
            point = jax.tree.map(shrunk, x, step_size)
        else:
            point = jax.tree.map(lambda u: shrunk(u, step_size), x)
        return self.function.prox(point, jax.tree.map(shrunk, step_size, step_size))

    def conjugate(self, v: Tree) -> jax.Array:
        reach = tree.ratio(1, self.weight, 1)
        peak = self.function.prox(tree.scale(reach, v), reach)
        known = self.function.supports("conjugate")
        without = self.function.conjugate(v) if known else jnp.inf
        return jnp.where(self.weight > 0, tree.dot(v, peak) - self.cost(peak), without)

    def dual_scale(self, v: Tree) -> Scalar:
        return jnp.where(self.weight > 0, 1, self.function.dual_scale(v))

    def on_rows(self, index: jax.Array, shape: tuple[int, ...]) -> Function | None:
        inner = self.function.on_rows(index, shape)
        return None if inner is None else WithRidge(inner, self.weight)

    def merge(self, other: Function) -> Function | None:
        merged = self.function.merge(other) or other.merge(self.function)
        return None if merged is None else WithRidge(merged, self.weight)
