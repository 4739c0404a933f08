"""Functions made from the prox of another: its Moreau envelope, and the distance to a set."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.rules.wrapper import Derived, inherited
from jaxcvx.functions.sets.set import SLACK


class _FromProx(Derived):
    def supports(self, operation: str) -> bool:
        if operation == "conjugate":
            return self.function.supports(operation)
        return super().supports(operation)

    def _divisor(self, x: Tree, value: jax.Array) -> Scalar:
        """The slope is x − prox(x) over this, and so is its rounding error."""
        raise NotImplementedError

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        value, slope, minorant = super().evaluate(x)
        moved = tree.sum_of(lambda u, g: jnp.where(g == 0, 0, u * u), x, slope)
        size = minorant.size + tree.ratio(moved, self._divisor(x, value))
        return Evaluation(value, slope, minorant._replace(size=size))


class MoreauEnvelope(_FromProx):
    """x ↦ min over u of f(u) + ‖u − x‖² / (2μ), with μ = `smoothing`, for a convex f with a prox.

    It has the minimisers of f and a gradient that is Lipschitz with constant 1/μ. It lies below f
    by at most μG²/2, where G is the Lipschitz constant of f. For a set it is the squared distance
    over 2μ.

    >>> float(cx.MoreauEnvelope(cx.L1(), 1.0)([0.5, 3.0]))
    2.625
    """

    needs = "prox"
    smooth = True
    floor = inherited("floor")
    lipschitz = inherited("lipschitz")

    def __init__(self, function: Any, smoothing: Scalar = 1.0) -> None:
        super().__init__(function)
        self.smoothing = as_number(smoothing, "smoothing", positive=True)

    @property
    def smoothness(self) -> Any:
        return 1 / self.smoothing

    def __call__(self, x: Tree) -> jax.Array:
        return self.value_and_subgradient(x)[0]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        nearest = self.function.prox(x, self.smoothing)
        way = tree.sub(x, nearest)
        slope = tree.scale(1 / self.smoothing, way)
        return self.function.cost(nearest) + tree.dot(way, slope) / 2, slope

    def _divisor(self, x: Tree, value: jax.Array) -> Scalar:
        return self.smoothing

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        reach = step_size + self.smoothing
        return tree.move(x, step_size / reach, tree.sub(self.function.prox(x, reach), x))

    def conjugate(self, v: Tree) -> jax.Array:
        return self.function.conjugate(v) + self.smoothing / 2 * tree.dot(v, v)

    def dual_scale(self, v: Tree) -> Scalar:
        return self.function.dual_scale(v)


class Distance(_FromProx):
    """The Euclidean distance from x to a set that has a projection.

    >>> float(cx.Distance(cx.Box(0, 1))([4.0, -4.0]))
    5.0
    """

    needs = "project"
    floor = 0.0
    lipschitz = 1.0

    def _way(self, x: Tree) -> tuple[Tree, jax.Array]:
        """The way from the set to x, and its length. Rounding alone has no direction."""
        way = tree.sub(x, self.function.project(x))
        inside = tree.scaled_norm(way) <= SLACK * tree.eps(x) * tree.scaled_norm(x)
        way = tree.where(inside, tree.zeros_like(x), way)
        return way, tree.scaled_norm(way)

    def __call__(self, x: Tree) -> jax.Array:
        return self._way(x)[1]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        way, length = self._way(x)
        return length, jax.tree.map(lambda u: tree.ratio(u, length), way)

    def _divisor(self, x: Tree, value: jax.Array) -> Scalar:
        return value

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        nearest = self.function.project(x)
        way = tree.sub(x, nearest)
        length = tree.scaled_norm(way)
        left = jnp.where(length < step_size, 0, 1 - tree.ratio(step_size, length))
        return tree.move(nearest, left, way)

    def conjugate(self, v: Tree) -> jax.Array:
        short = tree.scaled_norm(v) <= 1 + SLACK * tree.eps(v)
        return jnp.where(short, self.function.conjugate(v), jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        return jnp.minimum(self.function.dual_scale(v), 1 / jnp.maximum(tree.scaled_norm(v), 1))
