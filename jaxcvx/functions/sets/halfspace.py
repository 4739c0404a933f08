"""One linear inequality or equation."""

from __future__ import annotations

from functools import reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.sets.constraint import Constraint
from jaxcvx.functions.sets.section import Section, is_box
from jaxcvx.functions.sets.set import SLACK, own_sizes


class _OneRow(Constraint):
    def __init__(self, a: Any, b: Scalar) -> None:
        self.a = jax.tree.map(lambda u: arrays.as_array(u, "a"), a, is_leaf=arrays.is_array_like)
        if not jax.tree.leaves(self.a):
            raise TypeError(complaint("a holds no array."))
        self.b = arrays.as_array(b, "b", shape=(), finite=self.equality)
        require(lambda b: b > -np.inf, self.b, message="b is NaN or -inf, so the set is empty.")
        require(
            lambda b, *a: reduce(or_, ((u != 0).any() for u in a), self._holds_at_zero(b)),
            self.b,
            *jax.tree.leaves(self.a),
            message="a is zero and b is out of its reach, so the set is empty.",
        )

    def _holds_at_zero(self, b: Any) -> Any:
        return b == 0 if self.equality else b >= 0

    @property
    def shape(self) -> Any:
        return getattr(self.a, "shape", None)

    def zeros(self, dtype: Any) -> Tree:
        return jax.tree.map(lambda u: jnp.zeros(u.shape, dtype), self.a)

    def check_point(self, x: Tree) -> None:
        wanted, got = (jax.tree.map(lambda u: list(u.shape), t) for t in (self.a, x))
        if wanted != got:
            raise ValueError(f"{self.name} needs x of shape {wanted}, got {got}.")

    def residuals(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return (tree.dot(self.a, x) - self.b)[None]

    def residual_sizes(self, x: Tree) -> jax.Array:
        return (tree.abs_dot(self.a, own_sizes(x)) + abs(self.b))[None]

    def _multiple(self, product: jax.Array) -> jax.Array:
        """The multiple of a that has this product with a; for a halfspace, at least 0."""
        length = tree.scaled_norm(self.a)
        product = product if self.equality else jnp.where(product <= 0, 0, product)
        return tree.ratio(tree.ratio(product, length), length)

    def project(self, x: Tree) -> Tree:
        x = tree.move(x, -self._multiple(self.residuals(x)[0]), self.a)
        # A second pass removes the rounding of the first, which is relative to the far point.
        return tree.move(x, -jax.lax.stop_gradient(self._multiple(self.residuals(x)[0])), self.a)

    def conjugate(self, v: Tree) -> jax.Array:
        multiple = self._multiple(tree.dot(self.a, v))
        value = multiple * jnp.where(multiple == 0, 0, self.b)
        return jnp.where(self.dual_scale(v) == 1, value, jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        rest = tree.move(v, -self._multiple(tree.dot(self.a, v)), self.a)
        return tree.number(tree.scaled_norm(rest) <= SLACK * tree.eps(v) * tree.scaled_norm(v), v)

    def merge(self, other: Function) -> Function | None:
        fits = is_box(other) and isinstance(self.a, jax.Array)
        return Section(other, self.a, self.b, self.equality) if fits else None  # type: ignore[arg-type]


class Halfspace(_OneRow):
    """⟨a, x⟩ ≤ b, where a is an array or a pytree like x.

    >>> cx.Halfspace([0.0, 2.0], 2.0).project([3.0, 5.0]).tolist()
    [3.0, 1.0]
    """


class Hyperplane(_OneRow):
    """⟨a, x⟩ = b, where a is an array or a pytree like x.

    >>> cx.Hyperplane([0.0, 2.0], 2.0).project([3.0, -5.0]).tolist()
    [3.0, 1.0]
    """

    equality = True
