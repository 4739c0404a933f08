"""A function moved to another centre."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.autodiff import as_function
from jaxcvx.functions.penalties.entrywise import check_broadcast
from jaxcvx.functions.penalties.weighted import spread
from jaxcvx.functions.rules.wrapper import Wrapper, inherited
from jaxcvx.functions.sets.set import indicator


class Translated(Wrapper):
    """x ↦ f(x − centre). The centre is a number, an array that broadcasts to x, or a pytree like x.

    >>> cx.Translated(cx.L2Ball(1.0), [5.0, 0.0]).project([0.0, 0.0]).tolist()
    [4.0, 0.0]
    """

    strong_convexity = inherited("strong_convexity")
    separable = inherited("separable")
    bounded = inherited("bounded")
    linear = False  # affine: the rules that ask for linearity rely on f(0) = 0

    def __init__(self, function: Any, centre: Any) -> None:
        self.function = as_function(function, "function")
        self.centre = jax.tree.map(
            lambda c: arrays.as_array(c, "centre"), centre, is_leaf=arrays.is_array_like
        )
        if not jax.tree.leaves(self.centre):
            raise TypeError("Translated: centre holds no array.")

    def _centre(self, x: Tree) -> Tree:
        """The centre in the shape of x."""
        if isinstance(self.centre, jax.Array):
            check_broadcast("Translated", "centre", self.centre.shape, x)
            return tree.ravel(x)[1](spread(self.centre, x))
        wanted, got = (jax.tree.map(lambda u: list(u.shape), t) for t in (self.centre, x))
        if wanted != got:
            raise ValueError(f"Translated: centre has shape {wanted}, but x has shape {got}.")
        return arrays.cast(self.centre, tree.dtype(x))

    def inner_point(self, x: Tree) -> Tree:
        return tree.sub(x, self._centre(x))

    def zeros(self, dtype: Any) -> Tree | None:
        known = self.function.zeros(dtype)
        if known is not None or getattr(self.centre, "shape", None) == ():
            return known
        return jax.tree.map(lambda c: jnp.zeros(c.shape, dtype), self.centre)

    def __call__(self, x: Tree) -> jax.Array:
        return self.cost(x) + indicator(self.violation(x)[1])

    def cost(self, x: Tree) -> jax.Array:
        return self.function.cost(self.inner_point(x))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        absolute, relative = self.function.violation(self.inner_point(x))
        # x − centre carries the rounding of the centre.
        size = tree.scaled_norm(self._centre(x))
        return absolute, jnp.minimum(relative, tree.ratio(absolute, size, jnp.inf))

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, slope = self.function.value_and_subgradient(self.inner_point(x))
        return jnp.where(value == jnp.inf, self(x), value), slope

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return tree.add(self.function.prox(self.inner_point(x), step_size), self._centre(x))

    def project(self, x: Tree) -> Tree:
        return tree.add(self.function.project(self.inner_point(x)), self._centre(x))

    def lmo(self, direction: Tree) -> Tree:
        return tree.add(self.function.lmo(direction), self._centre(direction))

    def conjugate(self, v: Tree) -> jax.Array:
        return self.function.conjugate(v) + tree.dot(v, self._centre(v))

    def dual_scale(self, v: Tree) -> Scalar:
        return self.function.dual_scale(v)

    def unpenalised(self, x: Tree) -> Tree | None:
        return self.function.unpenalised(x)

    def diagonal(self, x: Tree) -> Tree | None:
        return self.function.diagonal(self.inner_point(x))

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        value, gradient, (slope, offset, size) = self.function.evaluate(
            self.inner_point(x), free, hint
        )
        centre = self._centre(x)
        shift, size = tree.dot(slope, centre), size + tree.abs_dot(slope, centre)
        return Evaluation(value, gradient, Minorant(slope, lambda s: offset(s) - s * shift, size))

    def scaled(self, factor: Scalar) -> Function:
        return self.replace(function=factor * self.function)
