"""The optimality condition, as equations in a flat v and the multipliers y.

With x = prox_{t·g}(v), they are

    (v − x)/t + ∇f(x) + c′(x)ᵀy = 0,        c(x) − prox_{s·h}(c(x) + s·y) = 0.

The first is Robinson's normal map: its left side is a subgradient of the Lagrangian at x. Any
positive t and s give the same roots, so they are chosen to put all entries in like units.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.differentiation.couplings import Form
from jaxcvx.duality.conic.rows import Layout
from jaxcvx.functions.rules.sum import Sum, sum_of
from jaxcvx.linear.krylov import arbitrary_vector

PROBES = 4
"""Products from which the length of each row of c′ is estimated. A factor of 10 does no harm."""


class Pair(NamedTuple):
    """Values of the unknowns, or of the two left sides."""

    v: jax.Array
    y: jax.Array


class Condition(Module):
    """`t` is about the inverse curvature along each entry, and `rows` the diagonal of c′·t·c′ᵀ."""

    problem: Sum
    t: Any
    rows: Any
    multipliers: bool
    layout: Layout = static()
    images: Layout = static()
    warns: bool = static(default=True)
    """Whether a derivative may call the host to warn."""

    @staticmethod
    def at(problem: Sum, x: Tree, multipliers: bool) -> Condition:
        form = Form.of(problem, multipliers)
        images = Layout.of(jax.eval_shape(lambda: [c(x) for c, _ in form.couplings]))
        bare = Condition(problem, None, None, multipliers, Layout.of(x), images)
        t = _steps(form, x)
        return bare.replace(t=t, rows=bare._row_sizes(tree.flat(x), t))

    @property
    def form(self) -> Form:
        return Form.of(self.problem, self.multipliers)

    def point(self, v: jax.Array) -> jax.Array:
        """x."""
        g, restore = self.form.g, self.layout.restore
        return tree.flat(g.prox(restore(v), restore(self.t) if g.separable else self.t[0]))

    def image(self, x: jax.Array) -> jax.Array:
        """c(x)."""
        return self.joined([c(self.layout.restore(x)) for c, _ in self.form.couplings], x)

    def nearest(self, w: jax.Array, s: jax.Array) -> jax.Array:
        """prox_{s·h}(w)."""
        parts = zip(
            self.form.couplings, self.images.restore(w), self.images.restore(s), strict=True
        )
        return self.joined(
            [h.prox(u, step if h.separable else tree.max_abs(step)) for (_, h), u, step in parts], w
        )

    @staticmethod
    def joined(parts: Tree, like: jax.Array) -> jax.Array:
        return jnp.concatenate([like[:0], *map(jnp.ravel, jax.tree.leaves(parts))])

    def force(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """∇f(x) + c′(x)ᵀy."""
        gradient = tree.flat(sum_of(self.form.smooth).subgradient(self.layout.restore(x)))
        return gradient + jax.vjp(self.image, x)[1](y)[0] if y.size else gradient

    def sides(self, z: Pair, s: jax.Array) -> Pair:
        """The two left sides."""
        x = self.point(z.v)
        image = self.image(x)
        return Pair(
            (z.v - x) / self.t + self.force(x, z.y), image - self.nearest(image + s * z.y, s)
        )

    def lengths(self, sides: Pair) -> tuple[jax.Array, jax.Array]:
        """The norm of each left side, in one unit: the square root of the objective's."""
        return (
            tree.scaled_norm(sides.v * jnp.sqrt(self.t)),
            tree.scaled_norm(sides.y / jnp.sqrt(self.rows)),
        )

    def lagrangian(self, problem: Sum, z: Pair) -> jax.Array:
        """A function of `problem` that has the derivative of the optimal value at `self.problem`.

        g and h enter by their Moreau envelopes, through which the parameters of a set act.
        """
        moved, x = self.replace(problem=problem), self.point(z.v)
        total = sum_of(moved.form.smooth)(self.layout.restore(x)) + problem.constant
        here, there = map(self.layout.restore, (x, moved.point(z.v)))
        total += _envelope(moved.form.g, here, there, self.layout.restore((z.v - x) / self.t))
        w = self.image(x) + self.rows * z.y
        vectors = self.nearest(w, self.rows), moved.nearest(w, self.rows), z.y
        parts = zip(moved.form.couplings, *map(self.images.restore, vectors), strict=True)
        total += sum(_envelope(h, *points) for (_, h), *points in parts)
        return total + jnp.vdot(z.y, moved.image(x))

    def _row_sizes(self, x: jax.Array, t: jax.Array) -> jax.Array:
        if not self.images.size:
            return x[:0]
        probes = probe(jnp.zeros((PROBES, len(x)), x.dtype)) * jnp.sqrt(t)[None]
        slopes = jax.vmap(lambda p: jax.jvp(self.image, (x,), (p,))[1])(probes)
        squares = jnp.mean(slopes**2, axis=0)
        sizes = []
        for (_, h), part in zip(self.form.couplings, self.images.restore(squares), strict=True):
            largest = tree.max_abs(part)
            largest = jnp.where(largest > 0, largest, 1)
            sizes.append(
                jax.tree.map(lambda u, h=h, m=largest: jnp.where((u > 0) & h.separable, u, m), part)
            )
        return self.joined(sizes, x)


def _envelope(h: Function, here: Tree, there: Tree, multiplier: Tree) -> Scalar:
    """The terms of h's envelope that change, to first order, as its prox goes `here` to `there`."""
    return h.cost(here) + tree.dot(tree.sub(h.subgradient(here), multiplier), tree.sub(there, here))


def probe(like: jax.Array) -> jax.Array:
    """A fixed array with no structure and no small entry."""
    values = arbitrary_vector(like)
    return jnp.where(values > 0.1, 0.6 + values, values - 0.8)


def _steps(form: Form, x: Tree) -> jax.Array:
    flat = tree.flat(x)
    curvature = sum((_diagonal(term, x) for term in form.smooth), jnp.zeros_like(flat))
    typical = jnp.max(curvature)
    curvature = jnp.where((curvature > 0) & form.g.separable, curvature, typical)
    # With little or no curvature, a step may be some ten times as long as x.
    slopes = [term.subgradient(x) for term in form.smooth] + [form.g.subgradient(x)]
    for c, h in form.couplings:
        image, pull_back = jax.vjp(c, x)
        slopes.append(pull_back(h.subgradient(image))[0])
    units = jnp.sqrt(tree.ratio(curvature, typical, 1))
    pull = sum(tree.scaled_norm(tree.flat(slope) / units) for slope in slopes)
    length = tree.scaled_norm(flat * units)
    least = 0.1 * tree.ratio(pull, length, jnp.where(typical > 0, 0, pull))
    return tree.ratio(1, units**2 * jnp.maximum(typical, least), 1)


def _diagonal(term: Function, x: Tree) -> jax.Array:
    """That of the term's Hessian, to within a modest factor, from one product."""
    flat, restore = tree.ravel(x)

    def bend(direction: jax.Array) -> jax.Array:
        return tree.flat(jax.jvp(term.subgradient, (x,), (restore(direction),))[1])

    if term.separable:
        return abs(bend(jnp.ones_like(flat)))
    shape = term.diagonal(x)
    shape = jnp.ones_like(flat) if shape is None else tree.flat(shape)
    units = tree.ratio(1, jnp.sqrt(shape))
    return shape * tree.scaled_norm(units * bend(units * probe(flat))) / float(np.sqrt(len(flat)))
