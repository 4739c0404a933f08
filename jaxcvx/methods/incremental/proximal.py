"""The prox of a batch of terms where it has no closed form, found by an inner method."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree, Vector
from jaxcvx.functions.rules.sum import Sum
from jaxcvx.methods.gradient.nesterov import Nesterov
from jaxcvx.methods.incremental.base import Draw
from jaxcvx.methods.polyhedral.bundle import Bundle

MOST_STEPS = 500
"""An inner solve ends after this many steps, if it has not reached the rounding level before."""
ROUNDING = 16
"""An inner solve ends when its move or its gap is this many eps of the numbers in it."""


def has_row_prox(draw: Draw, x: Vector) -> bool:
    """Whether the terms know their own proxes. Those that do not say so with a `TypeError`."""
    try:
        jax.eval_shape(draw.slopes, x, draw.step_size)
    except TypeError:
        return False
    return True


def batch_prox(draw: Draw, x: Vector, g: Function) -> Vector:
    """The u that minimises the mean of the batch + g(u) + ‖u − x‖²/2α."""
    terms, alpha = draw.parts.terms, draw.step_size
    shares = tree.number(draw.real, x) * (draw.batches / terms.n_terms)
    f = _BatchMean(terms, jnp.minimum(draw.rows, terms.n_terms - 1), shares)
    problem, start = Sum((f, _Anchored(g, x, alpha))), g.prox(x.tree, alpha)
    method: Any = Nesterov() if f.smooth else Bundle(alpha)
    level = ROUNDING * tree.eps(x)

    def advance(carry: Any) -> Any:
        old, count, _ = carry
        new = method.step(problem, old)
        if f.smooth:
            size = tree.max_abs(new.x) + tree.max_abs(x)
            done = new.accepted & (tree.max_abs(tree.sub(new.x, old.x)) <= level * size)
        else:
            gap = new.value - method.report(problem, new).lower_bound
            done = gap <= level * (abs(new.value) + jnp.sum(new.at_centre.cut.size))
        return new, count + 1, carry[2] | done | ~tree.all_finite(x)

    first = method.init(problem, start), jnp.int32(0), jnp.asarray(False)
    last = lax.while_loop(lambda c: any_lane(~c[2]) & (c[1] < MOST_STEPS), advance, first)
    return Vector(last[0].x)


class _BatchMean(Function):
    """The sum of the terms at `rows`, each times its share."""

    terms: Function
    rows: jax.Array
    shares: jax.Array

    smooth = property(lambda self: self.terms.smooth)
    convex = property(lambda self: self.terms.convex)

    def __call__(self, x: Tree) -> jax.Array:
        return self.shares @ jax.vmap(lambda row: self.terms.batch(row[None])(x))(self.rows)


class _Anchored(Function):
    """g(u) + ‖u − centre‖²/(2·step_size), as one term with a prox."""

    g: Function
    centre: Vector
    step_size: Scalar

    convex = True
    strong_convexity = property(lambda self: 1 / self.step_size)

    def __call__(self, x: Tree) -> jax.Array:
        away = tree.sub(x, self.centre.tree)
        return self.g.cost(x) + tree.dot(away, away) / (2 * self.step_size)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        share = step_size / (step_size + self.step_size)
        between = Vector(x) + share * (self.centre - Vector(x))
        return self.g.prox(between.tree, share * self.step_size)

    def conjugate(self, v: Tree) -> jax.Array:
        u = self.g.prox((self.centre + self.step_size * Vector(v)).tree, self.step_size)
        return tree.dot(v, u) - self(u)
