"""A box cut by a hyperplane or a halfspace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.entrywise import Entrywise, check_broadcast
from jaxcvx.functions.penalties.weighted import spread
from jaxcvx.functions.sets.box import Box
from jaxcvx.functions.sets.set import SLACK, Set, own_sizes


class Section(Set):
    """x lies in `box`, and ⟨a, x⟩ = b, or ⟨a, x⟩ ≤ b unless `equality`. `a` broadcasts to x."""

    box: Entrywise
    a: jax.Array
    b: Scalar
    equality: bool = static(default=True)

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return self.box.bounded

    def supports(self, operation: str) -> bool:
        return self.bounded if operation in ("lmo", "conjugate") else super().supports(operation)

    def zeros(self, dtype: Any) -> Tree | None:
        shape = np.broadcast_shapes(self.a.shape, self.box.lower.shape, self.box.upper.shape)
        return jnp.zeros(shape, dtype) if shape else None

    def check_point(self, x: Tree) -> None:
        self.box.check_point(x)
        check_broadcast(self.name, "a", self.a.shape, x)

    def _vectors(self, x: Tree) -> tuple[Any, Callable[[jax.Array], Tree]]:
        """x, a and the bounds as vectors, and the way back.

        Where a is not 0, the bounds come in the order that makes a·x ascend.
        """
        self.check_point(x)
        u, restore = tree.ravel(x)
        a, lower, upper = (spread(part, x) for part in (self.a, self.box.lower, self.box.upper))
        return (u, a, jnp.where(a < 0, upper, lower), jnp.where(a < 0, lower, upper)), restore

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        (u, a, *_), _ = self._vectors(x)
        over = jnp.vdot(a, u) - self.b
        over = abs(over) if self.equality else jnp.maximum(over, 0)
        size = tree.abs_dot(a, own_sizes(u)) + abs(self.b)
        absolute, relative = self.box.violation(x)
        return jnp.maximum(absolute, over), jnp.maximum(relative, tree.ratio(over, size))

    def empty(self, x: Tree = None) -> Any:
        if (like := self.zeros(arrays.point_dtype(self)) if x is None else x) is None:
            return self.box.empty()  # the rest depends on the size of x
        own = arrays.cast(self, tree.dtype(like))
        (_, a, first, last), _ = own._vectors(like)

        def beyond(terms: jax.Array, b: Scalar) -> jax.Array:
            terms = jnp.where(a == 0, 0, terms)
            return jnp.sum(terms) - b > SLACK * tree.eps(a) * jnp.sum(abs(terms))

        return (
            own.box.empty() | beyond(a * first, own.b) | (self.equality & beyond(-a * last, -own.b))
        )

    def project(self, x: Tree) -> Tree:
        (u, a, first, last), restore = self._vectors(x)
        clipped = tree.flat(self.box.project(x))
        unit = lax.stop_gradient(tree.ratio(1, tree.max_abs(a), 1))
        a, b = unit * a, unit * self.b
        at_first, at_last = _held(*lax.stop_gradient((u, a, first, last, b)))
        point = jnp.where(at_first, first, jnp.where(at_last, last, u))
        point = jnp.where(a == 0, clipped, point)
        normal = jnp.where(at_first | at_last, 0, a)
        for _ in range(2):  # the second pass removes the rounding of the first
            point -= tree.ratio(jnp.vdot(a, point) - b, jnp.vdot(normal, normal)) * normal
        if not self.equality:
            point = jnp.where(jnp.vdot(a, clipped) <= b, clipped, point)
        return self.box.project(restore(point))

    def _knapsack(self, direction: Tree) -> tuple[Tree, jax.Array]:
        """The minimiser, which raises the cheapest terms of ⟨a, x⟩ first; and the last one's price."""
        (d, a, first, last), restore = self._vectors(direction)
        prices, widths = tree.ratio(d, a), a * (last - first)
        if not self.equality:
            widths = jnp.where(prices < 0, widths, 0)
        order = jnp.argsort(prices)
        short = jnp.cumsum(widths[order]) < self.b - jnp.vdot(a, first)
        pivot = order[jnp.minimum(jnp.sum(short), len(d) - 1)]
        raised = jnp.zeros_like(short).at[order].set(short) & (widths > 0)
        point = jnp.where(
            a == 0, tree.flat(self.box.lmo(direction)), jnp.where(raised, last, first)
        )
        missing = jnp.where(widths[pivot] > 0, self.b - jnp.vdot(a, point), 0)
        point = self.box.project(restore(point.at[pivot].add(tree.ratio(missing, a[pivot]))))
        binds = self.equality | ~short[-1]
        return point, jnp.where(
            binds, prices[pivot] if self.equality else jnp.minimum(prices[pivot], 0), 0
        )

    def lmo(self, direction: Tree) -> Tree:
        if not self.bounded:
            raise self._lacks("lmo")
        return self._knapsack(direction)[0]

    def conjugate(self, v: Tree) -> jax.Array:
        if not self.bounded:
            raise self._lacks("conjugate")
        # The dual of the knapsack, which rounding can only make too large.
        price = self._knapsack(tree.scale(-1, v))[1]
        (u, a, *_), restore = self._vectors(v)
        return self.box.conjugate(restore(u + price * a)) - price * self.b

    def merge(self, other: Function) -> Function | None:
        if not is_box(other):
            return None
        return Section(self.box.merge(other), self.a, self.b, self.equality)  # type: ignore[arg-type]


def is_box(function: Function) -> bool:
    return isinstance(function, Entrywise) and function.is_set


def _held(u: jax.Array, a: jax.Array, first: jax.Array, last: jax.Array, b: Scalar) -> Any:
    """The entries of clip(u − λa) that sit at each bound, at the λ that makes ⟨a, ·⟩ equal b.

    That product is linear in λ between the points at which an entry meets a bound, and these are
    searched by bisection.
    """
    leaves, arrives = tree.ratio(u - last, a), tree.ratio(u - first, a)
    knots = jnp.concatenate([leaves, arrives])
    knots = jnp.pad(
        jnp.sort(jnp.where(jnp.isfinite(knots), knots, 0)), 1, constant_values=(-jnp.inf, jnp.inf)
    )

    def halve(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) // 2
        knot = knots[middle]
        point = jnp.where(knot <= leaves, last, jnp.where(knot >= arrives, first, u - knot * a))
        above = (jnp.sum(jnp.where(a == 0, 0, a * point)) > b) | (middle == 0)
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    ends = jnp.int32(0), jnp.int32(len(knots) - 1)
    low, high = lax.fori_loop(0, len(knots).bit_length(), halve, ends)
    return arrives <= knots[low], leaves >= knots[high]


class BoxSection(Section):
    """lower ≤ x ≤ upper and ⟨a, x⟩ = b. `Box(lower, upper) + Hyperplane(a, b)` is the same set.

    The bounds and `a` are numbers or arrays that broadcast to x.

    >>> cx.BoxSection(0, 1, 1, 2).project([3.0, 0.5, 0.0]).tolist()
    [1.0, 0.75, 0.25]
    """

    def __init__(self, lower: Any, upper: Any, a: Any, b: Scalar) -> None:
        box = Box(lower, upper)
        a, b = arrays.as_array(a, "a"), arrays.as_array(b, "b", shape=())
        try:
            np.broadcast_shapes(a.shape, box.lower.shape, box.upper.shape)
        except ValueError:
            shapes = f"but lower has {box.lower.shape} and upper has {box.upper.shape}."
            raise ValueError(complaint(f"a has shape {a.shape}, {shapes}")) from None
        super().__init__(box, a, b)
        with jax.ensure_compile_time_eval():
            empty = arrays.cast((box, a, b), arrays.default_dtype())
            empty = Section(*empty).empty()
        message = "no point between lower and upper has ⟨a, x⟩ = b, so the set is empty."
        require(
            lambda empty: ~empty,
            jnp.asarray(empty) if arrays.is_traced(empty) else empty,
            message=message,
        )
