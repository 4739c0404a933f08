"""A function times a number."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_array, as_number
from jaxcvx.core.capabilities import Batch
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.rules.wrapper import Wrapper, inherited


def _times_factor(name: str) -> Any:
    def declared(self: Scaled) -> Any:
        value = getattr(self.function, name)
        return None if value is None else abs(self.factor) * value

    return property(declared)


class Scaled(Wrapper):
    """c·f. Where c < 0 would turn a convex function concave, it is refused."""

    smoothness = _times_factor("smoothness")
    lipschitz = _times_factor("lipschitz")
    strong_convexity = _times_factor("strong_convexity")
    floor = _times_factor("floor")
    separable = inherited("separable")
    bounded = inherited("bounded")
    n_terms = inherited("n_terms")

    def __init__(self, factor: Scalar, function: Function) -> None:
        name = f"the factor of {function.name}"
        signed = function.linear or not function.convex
        self.factor = as_array(factor, name, shape=()) if signed else as_number(factor, name)
        self.function = function

    def __call__(self, x: Tree) -> jax.Array:
        value = self.function(x)
        return jnp.where(value == jnp.inf, value, self.factor * value)

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        return tree.scale(self.factor, self.function.value_and_subgradient(x))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return self.function.prox(x, tree.scale(self.factor, step_size))

    def conjugate(self, v: Tree) -> jax.Array:
        inner = self.factor * self.function.conjugate(self._unscaled(v))
        return jnp.where(self.factor > 0, inner, jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        return self.function.dual_scale(self._unscaled(v))

    def _unscaled(self, v: Tree) -> Tree:
        return jax.tree.map(lambda u: tree.ratio(u, self.factor), v)

    def interior(self, origin: Tree) -> Tree:
        return self.function.interior(origin)

    def cost(self, x: Tree) -> jax.Array:
        return self.factor * self.function.cost(x)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        return self.function.violation(x)

    def unpenalised(self, x: Tree) -> Tree | None:
        return self.function.unpenalised(x)

    def diagonal(self, x: Tree) -> Tree | None:
        return self.function.diagonal(x)

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        return self.function.evaluate(x, free, hint).times(self.factor)

    def unscaled(self) -> tuple[Scalar, Any]:
        factor, function = self.function.unscaled()
        return self.factor * factor, function

    def typical_value(self, x: Tree) -> Scalar | None:
        inner = self.function.typical_value(x)
        return None if inner is None else abs(self.factor) * inner

    def as_loss(self) -> tuple[Scalar, Any] | None:
        inner = self.function.as_loss()
        return inner and (self.factor * inner[0], inner[1])

    def batch(self, index: jax.Array | None) -> Batch:
        return _ScaledBatch(self.factor, self.function.batch(index))

    def term_smoothness(self) -> jax.Array | None:
        inner = self.function.term_smoothness()
        return None if inner is None else abs(self.factor) * inner


class _ScaledBatch(Module):
    factor: Scalar
    terms: Batch

    def __call__(self, x: Tree) -> jax.Array:
        return self.factor * self.terms(x)

    @property
    def smoothness(self) -> Any:
        inner = self.terms.smoothness
        return None if inner is None else abs(self.factor) * inner

    def slopes(self, x: Tree, step_size: Scalar | None = None) -> Tree:
        return self.terms.slopes(x, None if step_size is None else self.factor * step_size)

    def gradient(self, slopes: Tree) -> Tree:
        return tree.scale(self.factor, self.terms.gradient(slopes))


def scale(factor: Any, function: Function) -> Function:
    """`factor * function`. A set stays as it is."""
    if callable(factor):
        raise TypeError("A function can only be multiplied by a number.")
    checked = Scaled(factor, function)
    folded = function if function.is_set else function.scaled(checked.factor)
    return checked if folded is None else folded.with_checks_of(checked)
