"""The Held–Karp bound on the symmetric travelling salesman problem."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.module import require
from jaxcvx.problems.relaxation import Relaxation, Relaxed, as_matrix

FORCED, FREE, BARRED = 1, 0, -1


def one_tree(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both ends of the n edges of the least 1-tree. Weights may be infinite.

    A 1-tree is a spanning tree of the cities 1, …, n − 1, here by Prim's method, and two edges at
    city 0. Every tour is one.
    """
    n = len(weights)
    cities, largest = jnp.arange(n, dtype=jnp.int32), jnp.finfo(weights.dtype).max
    weights = jnp.clip(lax.stop_gradient(weights), -largest, largest)

    def nearest(distance: jax.Array, among: jax.Array) -> jax.Array:
        # Two plain reductions are much faster over a batch than one argmin.
        distance = jnp.where(among, distance, jnp.inf)
        return jnp.min(jnp.where(distance == jnp.min(distance), cities, n - 1))

    def grow(_: Any, carry: Any) -> Any:
        outside, distance, parent = carry
        city = nearest(distance, outside)
        outside &= cities != city
        closer = outside & (weights[city] < distance)
        return outside, jnp.where(closer, weights[city], distance), jnp.where(closer, city, parent)

    *_, parent = lax.fori_loop(2, n, grow, (cities > 1, weights[1], jnp.ones_like(cities)))
    first = nearest(weights[0], cities > 0)
    second = nearest(weights[0], (cities > 0) & (cities != first))
    return cities.at[1].set(0), parent.at[0].set(first).at[1].set(second)


class HeldKarp(Relaxation):
    """Minus the length of the least 1-tree, with a price on each city's degree above 2.

    `fixed` marks each edge as `FORCED`, `FREE` or `BARRED`; None leaves them all free.
    """

    def __init__(self, distances: Any, directed: bool = False) -> None:
        self.dtype = arrays.declared_dtype(distances)
        matrix = as_matrix(distances, "distances", least=3, square=True, finite=False)
        same = np.eye(len(matrix), dtype=bool)
        with jax.ensure_compile_time_eval():
            matrix = jnp.where(same, 0, matrix)
            require(lambda d: abs(d) < np.inf, matrix, message="distances contains infinity.")
            self.fixed = None
            if directed:
                # City i is left from node i and entered at node n + i, and the two are tied.
                none, tied = jnp.zeros_like(matrix), np.where(same, FORCED, FREE)
                barred = np.full_like(tied, BARRED)
                matrix = jnp.block([[none, matrix], [matrix.T, none]])
                self.fixed = jnp.asarray(np.block([[barred, tied], [tied, barred]]), np.int8)
            require(
                lambda d: abs(d - d.T) <= 64 * tree.eps(matrix) * abs(d).max(),
                matrix,
                message="distances must be symmetric; held_karp takes others with directed=True.",
            )
            self.distances = jnp.minimum(matrix, matrix.T)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distances.shape[:1]

    def minimise(self, x: jax.Array) -> Relaxed:
        # A price common to all cities changes no 1-tree, but would round the distances away.
        x = x - lax.stop_gradient(jnp.clip(0, jnp.min(x), jnp.max(x)))
        weights = self.distances + (x[:, None] + x[None, :])
        if self.fixed is not None:
            weights = jnp.where(self.fixed == BARRED, jnp.inf, weights)
            weights = jnp.where(self.fixed == FORCED, -jnp.inf, weights)
        u, v = one_tree(weights)
        degrees = jnp.zeros_like(x).at[jnp.concatenate([u, v])].add(1)
        edges = jnp.zeros_like(weights).at[u, v].set(1).at[v, u].set(1)
        return Relaxed.of(x, edges, self.distances[u, v], degrees - 2)


def held_karp(distances: Any, *, directed: bool = False) -> HeldKarp:
    """The negated Lagrangian dual of the travelling salesman problem, one multiplier for each city.

    Minus its value, anywhere, is a lower bound on the shortest tour; minus its minimum is the
    Held–Karp bound, which equals that of the subtour linear program. The diagonal of `distances` is
    ignored, and the primal point is the 1-tree's adjacency matrix. With `directed`, distances need
    not be symmetric, and each city becomes two nodes with a multiplier each. The distances are kept
    as a dense matrix.

    >>> f = cx.problems.held_karp([[0, 1, 5, 2], [1, 0, 1, 1], [5, 1, 0, 3], [2, 1, 3, 0]])
    >>> float(-f([0, 0, 0, 0])), float(-f([0, 2, 0, 0]))
    (5.0, 7.0)

    Held and Karp, The traveling-salesman problem and minimum spanning trees, 1970.
    """
    return HeldKarp(distances, directed)
