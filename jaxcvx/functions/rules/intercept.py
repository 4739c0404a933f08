"""A term beside a loss with an intercept, which it does not touch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.rules.wrapper import Wrapper, inherited


def check_pair(x: Tree, name: str) -> None:
    if not (isinstance(x, tuple) and len(x) == 2):
        raise ValueError(f"{name}: with an intercept, x is the tuple (coefficients, intercept).")


class OnCoefficients(Wrapper):
    """(coefficients, intercept) ↦ f(coefficients)."""

    intercept = True
    separable = inherited("separable")

    def __call__(self, x: Tree) -> jax.Array:
        return self.function(x[0])

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, gradient = self.function.value_and_subgradient(x[0])
        return value, (gradient, jnp.zeros_like(x[1]))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        step_size = step_size[0] if isinstance(step_size, tuple) else step_size
        return self.function.prox(x[0], step_size), x[1]

    def project(self, x: Tree) -> Tree:
        return self.function.project(x[0]), x[1]

    def conjugate(self, v: Tree) -> jax.Array:
        return jnp.where(tree.max_abs(v[1]) == 0, self.function.conjugate(v[0]), jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        return jnp.where(tree.max_abs(v[1]) == 0, self.function.dual_scale(v[0]), 0)

    def unpenalised(self, x: Tree) -> Tree:
        return self.function.unpenalised(x[0]), jnp.ones(x[1].shape, bool)

    def cost(self, x: Tree) -> jax.Array:
        return self.function.cost(x[0])

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        return self.function.violation(x[0])

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        value, gradient, minorant = self.function.evaluate(x[0], None, hint)
        zero = jnp.zeros_like(x[1])
        return Evaluation(value, (gradient, zero), minorant._replace(slope=(minorant.slope, zero)))

    def on_coefficients(self) -> Function:
        return self.function

    def unmapped(self) -> tuple[Any, Callable[[Tree], Tree]]:
        core, image = self.function.unmapped()
        return core, lambda x: image(x[0])

    def zeros(self, dtype: Any) -> None:
        return None

    def interior(self, origin: Tree) -> Tree:
        return self.function.interior(origin[0]), origin[1]

    def inner_point(self, x: Tree) -> Tree:
        check_pair(x, self.name)
        return x[0]

    def merge(self, other: Function) -> Function | None:
        if not isinstance(other, OnCoefficients):
            return None
        merged = self.function.merge(other.function)
        return None if merged is None else OnCoefficients(merged)

    def scaled(self, factor: Scalar) -> Function:
        return OnCoefficients(factor * self.function)

    def __repr__(self) -> str:
        return repr(self.function)
