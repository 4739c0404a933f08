"""What the methods that keep vertices share: the split, the start and the certificate."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import ROUNDING
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.functions.rules.sum import as_sum, merge_terms, sum_of
from jaxcvx.functions.sets.balls import project_simplex
from jaxcvx.functions.sets.set import Set
from jaxcvx.methods.polyhedral.hull import Hull

MOST_ENTRIES = 2**20
"""By default all the vertices together have at most this many entries."""


class Vertex(NamedTuple):
    """A point of the graph of an inner-linearised function."""

    point: jax.Array
    height: jax.Array


def cost_plus_compact_set(problem: Function, method: str, *, smooth: bool) -> Parts:
    """g is the merged sets, which must be compact and have an lmo; f is everything else."""
    whole = as_sum(problem)
    costs = [term for term in whole.terms if not term.is_set]
    C, rest = merge_terms([term for term in whole.terms if term.is_set])
    if rest or not (C.bounded and C.supports("lmo")):
        found = " + ".join(term.name for term in whole.terms if term.is_set) or "no set"
        raise SplitError(f"{method} needs one compact set with an lmo, and the sum has {found}.")
    for term in costs:
        if smooth and not term.smooth:
            raise SplitError(f"{method} cannot use the term {term.name}: it is not smooth.")
    return Parts(sum_of(costs), C, whole.constant)


def first_point(parts: Parts, x0: Tree) -> Tree:
    """x0 if it is known to lie in the set; else its projection, or the vertex that f points to."""
    f, C, _ = parts
    if C.supports("project") or not C.is_set:
        return parts.feasible(x0)
    vertex = C.lmo(f.subgradient(x0))
    # A set that has only an lmo reports no violation anywhere, so it cannot vouch for x0.
    inside = (type(C).violation is not Set.violation) & (C(x0) == 0)
    return tree.where(inside | ~tree.all_finite(x0), x0, vertex)


def default_capacity(size: int, most: int) -> int:
    return max(min(2 * size + 2, most, MOST_ENTRIES // size), 4)


def with_vertex(hull: Hull, vertices: jax.Array, point: Any, vertex: jax.Array) -> Any:
    """The hull with `point` in it, and its slot. One whose vertex is there already is not added."""
    same = hull.live & jnp.all(vertices == vertex[None], axis=1)
    hull, slot = hull.added(point, ~jnp.any(same))
    return hull, jnp.where(jnp.any(same), jnp.argmax(same), slot)


def bound_at_vertex(minorant: Minorant, vertex: Tree, cost: Any = 0) -> jax.Array:
    """The bound that a cut of f proves, given the point at which the cut plus g is least."""
    size = minorant.size + tree.abs_dot(minorant.slope, vertex) + abs(cost)
    least = minorant.offset(tree.number(1, vertex)) + tree.dot(minorant.slope, vertex) + cost
    bound = least - ROUNDING * tree.eps(vertex) * size
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)


def vertex_for(g: Function, slope: Tree) -> Tree:
    """A minimiser of ⟨slope, ·⟩ + g: the gradient of the conjugate at −slope."""
    return g.lmo(slope) if g.is_set else jax.grad(g.conjugate)(tree.scale(-1, slope))


def has_vertices(g: Function) -> bool:
    """Whether `vertex_for` has an answer for every slope."""
    if g.is_set:
        return bool(g.bounded and g.supports("lmo"))
    return bool(g.supports("conjugate") and (g.bounded or g.strong_convexity is not None))


def linearisation_report(g: Function, x: Tree, value: jax.Array, minorant: Minorant) -> Report:
    """The bound that a cut of f proves, and the same gap as a residual for an f that is not convex."""
    vertex = vertex_for(g, minorant.slope)
    fall = tree.dot(minorant.slope, tree.sub(x, vertex)) + g.cost(x) - g.cost(vertex)
    error = value - tree.dot(minorant.slope, x) - minorant.offset(tree.number(1, x))
    scale = jnp.maximum(abs(value), tree.abs_dot(minorant.slope, vertex))
    residual = tree.ratio(abs(fall) + abs(error), scale)
    return Report(lower_bound=bound_at_vertex(minorant, vertex, g.cost(vertex)), residual=residual)


class InnerModel(Function):
    """β ↦ ⟨heights, β⟩ on the simplex of the `live` slots: an inner model, in its weights."""

    heights: jax.Array
    live: jax.Array

    def cost(self, x: Tree) -> jax.Array:
        return self.heights @ x

    def prox(self, x: Tree, step_size: Any) -> Tree:
        moved = x - step_size * self.heights
        below_all = lax.stop_gradient(jnp.min(moved) - 2 - abs(jnp.min(moved)))
        return project_simplex(jnp.where(self.live, moved, below_all), tree.number(1, x))

    def conjugate(self, v: Tree) -> jax.Array:
        return jnp.max(jnp.where(self.live, v - self.heights, -jnp.inf))
