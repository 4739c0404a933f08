"""A function of a linear image of x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.rules.wrapper import Wrapper
from jaxcvx.functions.sets.set import row_sizes
from jaxcvx.linear import as_operator


class Composed(Wrapper):
    """x ↦ f(Ax). Made by `f @ A`; for a set C, it is the constraint Ax ∈ C."""

    def __init__(self, function: Function, A: Any) -> None:
        self.function = function
        self.A = as_operator(A, "A")
        if function.intercept:
            raise TypeError(f"{function.name} has an intercept, so it cannot take Ax.")
        if function.shape is not None and function.shape[0] != self.A.shape[0]:
            raise ValueError(
                f"{function.name} @ A: A has {self.A.shape[0]} rows, but {function.name} needs "
                f"{function.shape[0]}."
            )

    intercept = False

    @property
    def name(self) -> str:
        return f"{self.function.name} @ A"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape[1], *(self.function.shape or ())[1:]

    @property
    def dtype(self) -> Any:
        return self.A.dtype or self.function.dtype

    @property
    def smoothness(self) -> Any:
        outer = self.function.smoothness
        return None if outer is None else outer * self.A.norm_squared()

    @property
    def lipschitz(self) -> Any:
        outer = self.function.lipschitz
        return None if outer is None else outer * jnp.sqrt(self.A.norm_squared())

    def __call__(self, x: Tree) -> jax.Array:
        return self.function(self.A.matvec(x))

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, gradient = self.function.value_and_subgradient(self.A.matvec(x))
        return value, self.A.rmatvec(gradient)

    def cost(self, x: Tree) -> jax.Array:
        return self.function.cost(self.A.matvec(x))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        image = self.A.matvec(x)
        absolute, relative = self.function.violation(image)
        # Ax may be small only because its terms cancel, and those set the scale.
        terms = row_sizes(self.A, x)
        if self.function.separable and self.function.supports("project"):
            nearest = self.function.project(image)
            return absolute, tree.max_abs(tree.ratio(image - nearest, terms + abs(nearest)))
        return absolute, jnp.minimum(relative, tree.ratio(absolute, tree.max_abs(terms), jnp.inf))

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        value, gradient, minorant = self.function.evaluate(self.A.matvec(x), None, hint)
        pulled = self.A.rmatvec(gradient)
        slope = pulled if minorant.slope is gradient else self.A.rmatvec(minorant.slope)
        return Evaluation(value, pulled, minorant._replace(slope=slope))

    def unmapped(self) -> tuple[Any, Callable[[Tree], Tree]]:
        core, image = self.function.unmapped()
        return core, lambda x: image(self.A.matvec(x))

    def zeros(self, dtype: Any) -> Tree:
        return jnp.zeros(self.shape, dtype)

    def inner_point(self, x: Tree) -> Tree:
        return jnp.broadcast_to(tree.number(0, x), (self.A.shape[0], *x.shape[1:]))

    def check_point(self, x: Tree) -> None:
        Function.check_point(self, x)
        super().check_point(x)

    def scaled(self, factor: Scalar) -> Function:
        return self.replace(function=factor * self.function)
