"""Outer models: what an oracle's answers say about a function, and whether they agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.capabilities import DualFunction
from jaxcvx.core.evaluation import Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.functions.oracle import linearise
from jaxcvx.functions.rules.sum import as_sum

MOST_REMEMBERED = 2**17
"""The earlier points that new cuts are tested against have at most this many entries in all."""


class Cut(NamedTuple):
    """f(u) ≥ offset + ⟨slope, u⟩.

    `size` and `norm` are the magnitudes that set the rounding of the offset and of the slope.
    `primal` is the solution of the subproblem that gave it.
    """

    slope: jax.Array
    offset: jax.Array
    size: jax.Array
    norm: jax.Array
    primal: Any = ()

    def total(self) -> Cut:
        """The sum of cuts that are stacked along a leading axis."""
        return jax.tree.map(lambda u: jnp.sum(u, axis=0), self)

    def minorant(self, x: Tree) -> Minorant:
        slope = tree.ravel(x)[1](self.slope)
        return Minorant(slope, lambda s: jnp.where(s == 1, self.offset, -jnp.inf), self.size)


class Reply(NamedTuple):
    """One call of the oracle, with a leading axis over the models: low ≤ f(x) ≤ high."""

    cut: Cut
    low: jax.Array
    value: jax.Array
    high: jax.Array

    @property
    def finite(self) -> jax.Array:
        return tree.all_finite((self.cut.slope, self.cut.offset))

    @property
    def slope(self) -> jax.Array:
        return jnp.sum(self.cut.slope, axis=0)


def _ask_term(term: Function, x: Tree) -> tuple[tuple[jax.Array, ...], Tree]:
    """The slope, the three values of `Reply` and the size; and a Lagrangian term's primal point."""
    if isinstance(term, DualFunction):
        value, slope, point, size, error = term.relaxed(x)
        high = value if error is None else value + error
        return (tree.flat(slope), value, value, high, size), point
    value, slope, error = linearise(term, x)
    size = abs(value) + tree.abs_dot(slope, x)
    return (tree.flat(slope), value - error, value, value + error, size), None


def ask(models: Sequence[Function], x: Tree, primal: bool = False) -> Reply:
    """Call each model's terms at x."""
    replies, points = [], []
    for number, model in enumerate(models):
        answers = [_ask_term(term, x) for term in as_sum(model).terms]
        replies.append(tree.total(numbers for numbers, _ in answers))
        points += [(number, point) for _, point in answers if primal and point is not None]
    slopes, low, value, high, size = (jnp.stack(column) for column in zip(*replies, strict=True))
    u = tree.flat(x)

    def in_its_model(number: int, point: Tree) -> Tree:
        def stacked(leaf: jax.Array) -> jax.Array:
            return (
                jnp.zeros((len(models), *leaf.shape), u.dtype).at[number].set(leaf.astype(u.dtype))
            )

        return jax.tree.map(stacked, point)

    norms = jnp.sqrt(jnp.sum(slopes * slopes, axis=1))
    cut = Cut(slopes, low - slopes @ u, size, norms, tuple(in_its_model(*pair) for pair in points))
    return Reply(cut, low, value, high)


class Witnesses(Module):
    """The latest points and upper bounds on f there, against which new cuts are tested."""

    points: jax.Array
    values: jax.Array
    sizes: jax.Array

    @staticmethod
    def of(u: jax.Array, reply: Reply, most: int) -> Witnesses:
        count = max(1, min(most, MOST_REMEMBERED // len(u)))
        entries = u, reply.high, reply.cut.size
        return Witnesses(*(jnp.broadcast_to(e, (count, len(e))) for e in entries))

    def joined(self, u: jax.Array, reply: Reply, count: jax.Array) -> Witnesses:
        slot = count % len(self.points)
        high = jnp.where(reply.finite, reply.high, jnp.inf)
        new = Witnesses(u, high, reply.cut.size)
        return jax.tree.map(lambda stack, entry: stack.at[slot].set(entry), self, new)

    def refute(self, cut: Cut, scale: jax.Array) -> jax.Array:
        """Whether a new cut passes above the value at one of these points."""
        heights = cut.offset[None] + self.points @ cut.slope.T
        sizes = self.sizes + cut.size[None] + abs(self.points) @ abs(cut.slope).T
        return lies_above(heights, self.values, sizes + scale)


def lies_above(heights: jax.Array, values: jax.Array, sizes: jax.Array) -> jax.Array:
    """Whether a cut exceeds a known value by more than the oracle's own sums can have rounded."""
    return jnp.any(heights - values > tree.eps(heights) ** (2 / 3) * sizes)
