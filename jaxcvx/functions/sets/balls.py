"""The simplex and the balls of the 1-norm and the 2-norm. All entries of x count as one vector."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.entrywise import Entrywise
from jaxcvx.functions.roots import climb
from jaxcvx.functions.sets.box import NonNegative
from jaxcvx.functions.sets.section import Section, is_box
from jaxcvx.functions.sets.set import Set, excess


def project_simplex(v: jax.Array, radius: Scalar) -> jax.Array:
    """max(v − θ, 0) with the θ that makes it sum to `radius`.

    Michelot's iteration, which is Newton's method on the sum, finds the support in a few passes and
    without a sort. θ is then taken from the support, so the derivative is exact.
    """
    top = lax.stop_gradient(jnp.max(v))
    below = v - top  # or a large entry would swallow the radius
    # Where v is a product, a fused multiply-add leaves its rounding in the largest entry.
    v = below - lax.stop_gradient(jnp.where(v == top, below, 0))
    fixed, size = lax.stop_gradient((v, radius))

    def level(values: jax.Array, support: jax.Array, total: Scalar) -> jax.Array:
        count = jnp.sum(support, dtype=v.dtype)
        return (jnp.sum(jnp.where(support, values, 0)) - total) / count

    def raise_level(carry: Any) -> Any:
        theta = carry[0]
        return jnp.clip(level(fixed, fixed >= theta, size), theta, 0), theta

    theta, _ = lax.while_loop(
        lambda carry: any_lane(carry[0] > carry[1]), raise_level, (-size, tree.number(-jnp.inf, v))
    )
    support = fixed >= theta
    u = jnp.where(support, v - level(v, support, radius), 0)
    # Each entry carries the rounding of θ, and many entries add that up.
    u = jnp.where(u < 0, 0, u)
    return u * lax.stop_gradient(tree.ratio(radius, jnp.sum(u), 1))


def _scaled_simplex(v: jax.Array, steps: jax.Array, radius: Scalar) -> jax.Array:
    """max(v − θ·steps, 0) with the θ that makes it sum to `radius`, by the same iteration."""

    def raise_level(carry: Any) -> Any:
        support = v / steps >= jnp.minimum(carry[0], jnp.max(v / steps))
        theta = (jnp.sum(v, where=support) - radius) / jnp.sum(steps, where=support)
        return jnp.maximum(theta, carry[0]), carry[0]

    start = raise_level((tree.number(-jnp.inf, v),))
    theta, _ = lax.while_loop(lambda carry: any_lane(carry[0] > carry[1]), raise_level, start)
    u = jnp.maximum(v - theta * steps, 0)
    # The entry with the longest step has the most rounding, and costs the least to move.
    longest = jnp.where(u > 0, steps, 0) / jnp.sum(steps, where=u > 0)
    u = jnp.maximum(u + jnp.nan_to_num(longest) * (radius - jnp.sum(u)), 0)
    return u * tree.ratio(radius, jnp.sum(u), 1)


def _vertex(index: jax.Array, height: Scalar, like: jax.Array) -> jax.Array:
    return jnp.where(
        jnp.arange(len(like), dtype=index.dtype) == index, height, jnp.zeros_like(like)
    )


class Ball(Set):
    """A compact set whose size is `radius`."""

    bounded = True

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = as_number(radius, "radius")


class Simplex(Ball):
    """x ≥ 0 with Σxᵢ = radius.

    >>> cx.Simplex().project([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]
    """

    def project(self, x: Tree) -> Tree:
        v, restore = tree.ravel(x)
        return restore(project_simplex(v, self.radius))

    def scaled_prox(self, x: jax.Array, step_sizes: jax.Array) -> jax.Array:
        return _scaled_simplex(x, step_sizes, self.radius)

    def lmo(self, direction: Tree) -> Tree:
        d, restore = tree.ravel(direction)
        return restore(_vertex(jnp.argmin(d), self.radius, d))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        v = tree.flat(x)
        worst = jnp.maximum(abs(jnp.sum(v) - self.radius), -jnp.min(v))
        return worst, tree.ratio(worst, jnp.maximum(self.radius, jnp.sum(abs(v))))

    def merge(self, other: Function) -> Function | None:
        if isinstance(other, NonNegative):
            return self
        if not is_box(other):
            return None
        box: Any = other
        lower, upper = jnp.maximum(box.lower, 0), jnp.minimum(box.upper, self.radius)
        capped = Entrywise(lower=lower, upper=upper, bounded=True)
        return Section(capped, jnp.ones((), lower.dtype), self.radius)


class L1Ball(Ball):
    """‖x‖₁ ≤ radius.

    >>> cx.L1Ball(2.0).project([3.0, -2.0, 0.5]).tolist()
    [1.5, -0.5, 0.0]
    """

    def project(self, x: Tree) -> Tree:
        v, restore = tree.ravel(x)
        surface = jnp.sign(v) * project_simplex(abs(v), self.radius)
        return restore(jnp.where(jnp.sum(abs(v)) <= self.radius, v, surface))

    def scaled_prox(self, x: jax.Array, step_sizes: jax.Array) -> jax.Array:
        on_sphere = jnp.sign(x) * _scaled_simplex(abs(x), step_sizes, self.radius)
        return jnp.where(jnp.sum(abs(x)) > self.radius, on_sphere, x)

    def lmo(self, direction: Tree) -> Tree:
        d, restore = tree.ravel(direction)
        return restore(_vertex(jnp.argmax(abs(d)), -self.radius * jnp.sign(d), d))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        return excess(tree.sum_of(jnp.abs, x), self.radius)


class L2Ball(Ball):
    """‖x‖₂ ≤ radius.

    >>> cx.L2Ball(5.0).project([6.0, 8.0]).tolist()
    [3.0, 4.0]
    """

    def project(self, x: Tree) -> Tree:
        length = tree.scaled_norm(x)
        return tree.scale(jnp.where(length <= self.radius, 1, tree.ratio(self.radius, length)), x)

    def scaled_prox(self, x: jax.Array, step_sizes: jax.Array) -> jax.Array:
        def newton(theta: jax.Array, x: jax.Array, steps: jax.Array) -> jax.Array:
            # The multiplier solves 1/‖x / (1 + θ·steps)‖ = 1/radius, whose left side is concave.
            size = tree.scaled_norm(u := x / (1 + theta * steps))
            slope = jnp.sum(tree.ratio(u, size) ** 2 * steps / (1 + theta * steps))
            return theta + tree.ratio(tree.ratio(size, self.radius) - 1, slope)

        theta = climb(newton, tree.number(0, x), x, step_sizes)
        return self.project(x / (1 + jnp.maximum(theta, 0) * step_sizes))

    def lmo(self, direction: Tree) -> Tree:
        return tree.scale(-tree.ratio(self.radius, tree.scaled_norm(direction)), direction)

    def conjugate(self, v: Tree) -> jax.Array:
        # In ⟨v, lmo(−v)⟩ the compiler may multiply v by v first, which can underflow.
        return self.radius * tree.scaled_norm(v)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        return excess(tree.scaled_norm(x), self.radius)
