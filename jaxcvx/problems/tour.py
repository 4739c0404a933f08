"""The travelling salesman problem as a search tree over 1-trees."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.problems.branching import Branch, SearchTree
from jaxcvx.problems.one_tree import BARRED, FORCED, FREE, HeldKarp


class Tours(SearchTree):
    """A node marks each edge as forced, free or barred."""

    def __init__(self, distances: Any) -> None:
        self.dual = HeldKarp(distances)

    def root(self) -> np.ndarray:
        return BARRED * np.eye(len(self.dual.distances), dtype=np.int8)

    def granularity(self) -> float:
        distances = np.asarray(self.dual.distances)
        exact = abs(distances).max(axis=1).sum() < 1 / tree.eps(distances)
        whole = exact and (distances == np.round(distances)).all()
        return float(np.gcd.reduce(distances.astype(np.int64), axis=None) or 1) if whole else 0.0

    def relax(self, node: jax.Array) -> HeldKarp:
        return self.dual.replace(fixed=node)

    def branch(self, node: jax.Array, multipliers: jax.Array) -> Branch:
        """At a city of degree above 2, with e and f its two longest free edges in the 1-tree.

        The children are: not e; e but not f; e and f. If the city has a forced edge already, e
        fills it, and the third child is not needed.
        """
        distances = self.dual.distances
        edges = self.relax(node).relaxed(multipliers).point > 0
        priced = distances + (multipliers[:, None] + multipliers[None, :])
        degrees = jnp.sum(edges, axis=1, dtype=jnp.int32)
        city = jnp.argmax(degrees)
        free = edges[city] & (node[city] == FREE)
        _, (e, f) = lax.top_k(jnp.where(free, priced[city], -jnp.inf), 2)

        def marked(state: jax.Array, other: jax.Array, mark: int) -> jax.Array:
            return state.at[city, other].set(mark).at[other, city].set(mark)

        with_e, roomy = marked(node, e, FORCED), ~jnp.any(node[city] == FORCED)
        children = marked(node, e, BARRED), marked(with_e, f, BARRED), marked(with_e, f, FORCED)
        # A 1-tree takes a barred edge only if there is no other, and then the node has no tour.
        splits = (degrees[city] > 2) & ~jnp.any(edges & (node == BARRED))
        tour = _improved(distances, _greedy(priced, edges))
        return Branch(
            jax.vmap(_saturated)(jnp.stack(children)),
            splits & jnp.stack([True, True, roomy]),
            jnp.roll(tour, -jnp.argmin(tour)),
            jnp.sum(distances[tour, jnp.roll(tour, -1)]),
        )


def _saturated(node: jax.Array) -> jax.Array:
    """Bar the free edges at each city that has two forced ones."""
    full = jnp.sum(node == FORCED, axis=1) >= 2
    return jnp.where((full[:, None] | full[None, :]) & (node == FREE), BARRED, node)


def _greedy(priced: jax.Array, edges: jax.Array) -> jax.Array:
    """Go to the nearest new city, along the 1-tree where possible. A tour gives itself back."""

    def travel(carry: Any, _: None) -> Any:
        city, new = carry
        new = new.at[city].set(False)
        along = new & edges[city]
        choices = jnp.where(jnp.any(along), along, new)
        return (jnp.argmin(jnp.where(choices, priced[city], jnp.inf)).astype(jnp.int32), new), city

    return lax.scan(travel, (jnp.int32(0), jnp.ones(len(edges), bool)), length=len(edges))[1]


def _improved(distances: jax.Array, tour: jax.Array) -> jax.Array:
    """2-opt: reverse the segment that saves most, while one saves anything."""
    n = len(tour)
    places = jnp.arange(n, dtype=jnp.int32)

    def reverse(carry: Any) -> Any:
        here, there = carry[0], jnp.roll(carry[0], -1)
        legs = distances[here, there]
        old, new = legs[:, None] + legs[None, :], distances[here][:, here]
        saving = jnp.triu(old - (new + jnp.roll(new, (-1, -1), (0, 1))), 2)
        i, j = jnp.divmod(jnp.argmax(saving).astype(jnp.int32), n)
        better = saving[i, j] > 8 * tree.eps(legs) * tree.max_abs(legs)
        inside = better & (places > i) & (places <= j)
        return here[jnp.where(inside, i + 1 + j - places, places)], better

    return lax.while_loop(lambda carry: any_lane(carry[1]), reverse, (tour, jnp.asarray(True)))[0]


def travelling_salesman(distances: Any) -> SearchTree:
    """The symmetric travelling salesman problem, for `branch_and_bound`, on Held–Karp bounds.

    `branch_and_bound(travelling_salesman(distances)).x` is the order of the cities, from city 0.

    Volgenant and Jonker, A branch and bound algorithm for the symmetric traveling salesman problem
    based on the 1-tree relaxation, 1982.
    """
    return Tours(distances)
