"""What the methods that keep vertices share: the split, the start and the certificate."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function, Minorant
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import ROUNDING
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.functions.rules.sum import as_sum, merge_terms, sum_of
from jaxcvx.functions.sets.set import Set
from jaxcvx.methods.polyhedral.hull import Hull

MOST_ENTRIES = 2**20
"""By default, of all the vertices together."""


def cost_plus_compact_set(problem: Function, method: str, *, smooth: bool) -> Parts:
    """g is the merged sets, which must be compact and have an lmo; f is everything else."""
    whole = as_sum(problem)
    costs = [term for term in whole.terms if not term.is_set]
    C, rest = merge_terms([term for term in whole.terms if term.is_set])
    if rest or not (C.bounded and C.supports("lmo")):
        found = " + ".join(term.name for term in whole.terms if term.is_set) or "no set"
        raise SplitError(f"{method} needs one compact set with an lmo, and the sum has {found}.")
    if smooth and (rough := next((term for term in costs if not term.smooth), None)) is not None:
        raise SplitError(f"{method} cannot use the term {rough.name}: it is not smooth.")
    return Parts(sum_of(costs), C, whole.constant)


def first_point(parts: Parts, x0: Tree) -> Tree:
    """x0 if it is known to lie in the set; else its projection, or the vertex that f points to."""
    f, C, _ = parts
    if C.supports("project") or not C.is_set:
        return parts.feasible(x0)
    vertex = C.lmo(f.subgradient(x0))
    if type(C).violation in (Function.violation, Set.violation):
        inside = jnp.asarray(False)
    else:
        inside = C(x0) == 0
    return tree.where(inside | ~tree.all_finite(x0), x0, vertex)


def default_capacity(size: int, most: int) -> int:
    return max(min(2 * size + 2, most, MOST_ENTRIES // size), 4)


def with_vertex(hull: Hull, vertices: jax.Array, point: Any, vertex: jax.Array) -> Any:
    """The hull with `point` in it, and its slot. One whose vertex is there already is not added."""
    same = hull.live & jnp.all(vertices == vertex, axis=1)
    hull, slot = hull.added(point, ~jnp.any(same))
    return hull, jnp.where(jnp.any(same), jnp.argmax(same), slot)


def bound_at_vertex(minorant: Minorant, vertex: Tree, cost: Any = 0) -> jax.Array:
    """The bound that a cut of f proves, given the point at which the cut plus g is least."""
    size = minorant.size + tree.abs_dot(minorant.slope, vertex) + abs(cost)
    least = minorant.offset(tree.number(1, vertex)) + tree.dot(minorant.slope, vertex) + cost
    bound = least - ROUNDING * tree.eps(vertex) * size
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)
