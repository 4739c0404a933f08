"""The negative entropy, alone and on a simplex."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.weighted import Weighted, spread
from jaxcvx.functions.roots import omega_shares, wright_omega
from jaxcvx.functions.sets.balls import Simplex
from jaxcvx.functions.sets.box import NonNegative
from jaxcvx.functions.sets.set import indicator


def x_log_x(u: jax.Array) -> jax.Array:
    """u·log u, and 0 where u ≤ 0, with finite derivatives."""
    return u * jnp.log(jnp.where(u <= 0, 1, u))


class NegativeEntropy(Weighted):
    """Σ weightᵢ·xᵢ·log xᵢ on x ≥ 0. With one weight it also has a prox together with `Simplex`.

    At xᵢ = 0 the slope is −∞; `subgradient` gives that at the least positive number.

    >>> problem = cx.Linear([0.0, np.log(3)]) + cx.NegativeEntropy() + cx.Simplex()
    >>> cx.solve(problem).x.round(2).tolist()
    [0.75, 0.25]
    """

    separable = True

    def cost(self, x: Tree) -> jax.Array:
        u, weight, _ = self.entries(x)
        return jnp.sum(weight * x_log_x(u))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        below = tree.max_of(jnp.negative, x)
        return below, tree.ratio(below, tree.max_abs(x))

    def __call__(self, x: Tree) -> jax.Array:
        return self.cost(x) + indicator(self.violation(x)[1])

    def subgradient(self, x: Tree) -> Tree:
        u, weight, restore = self.entries(x)
        least = jnp.finfo(u.dtype).tiny
        return restore(weight * (1 + jnp.log(jnp.where(u < least, least, u))))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        u, weight, restore = self.entries(x)
        reach = spread(step_size, x) * weight
        safe = jnp.where(reach == 0, 1, reach)
        inside = safe * wright_omega(u / safe - 1 - jnp.log(safe))
        return restore(jnp.where(reach == 0, jnp.where(u < 0, 0, u), inside))

    def conjugate(self, v: Tree) -> jax.Array:
        v, weight, _ = self.entries(v)
        terms = weight * jnp.exp(tree.ratio(v, weight) - 1)
        return jnp.sum(jnp.where((weight == 0) & (v > 0), jnp.inf, terms))

    def merge(self, other: Function) -> Function | None:
        if isinstance(other, NonNegative):
            return self
        on_simplex = isinstance(other, Simplex) and not self.weight.ndim
        return _EntropyOnSimplex(self, other) if on_simplex else None  # type: ignore[arg-type]


class _EntropyOnSimplex(Function):
    entropy: NegativeEntropy
    simplex: Simplex

    convex = True
    bounded = True

    @property
    def name(self) -> str:
        return "NegativeEntropy + Simplex"

    def cost(self, x: Tree) -> jax.Array:
        return self.entropy.cost(x)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        return self.simplex.violation(x)

    def __call__(self, x: Tree) -> jax.Array:
        return self.cost(x) + self.simplex(x)

    def subgradient(self, x: Tree) -> Tree:
        return self.entropy.subgradient(x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        u, restore = tree.ravel(x)
        reach, radius = step_size * self.entropy.weight, self.simplex.radius
        negligible = (reach <= tree.eps(u) ** 2 * radius) | (radius == 0)
        reach, total = (jnp.where(negligible, 1, a) for a in (reach, radius))
        shares = omega_shares((u - jnp.max(u)) / reach, total / reach)
        inside = shares * (total / jnp.sum(shares))
        return restore(jnp.where(negligible, self.simplex.project(u), inside))

    def conjugate(self, v: Tree) -> jax.Array:
        v, weight = tree.flat(v), self.entropy.weight
        radius: Any = tree.number(self.simplex.radius, v)
        soft = jnp.max(v) + weight * jax.nn.logsumexp(tree.ratio(v - jnp.max(v), weight))
        return radius * soft - weight * x_log_x(radius)
