"""Traffic equilibrium: a smooth cost over flows, a set that is known by its shortest paths."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import require, static
from jaxcvx.core.tree import Tree
from jaxcvx.functions.sets.set import Set
from jaxcvx.problems.network import as_arcs, per_arc
from jaxcvx.problems.relaxation import as_matrix


class Beckmann(Function):
    """Σ over links of the integral of the travel time from 0 to the link's flow."""

    dtype: Any = static()

    convex = True
    smooth = True

    def __init__(self, links: int, **curve: Any) -> None:
        self.dtype = arrays.declared_dtype(*curve.values())
        curve = {name: per_arc(value, name, links) for name, value in curve.items()}
        for name, value in curve.items():
            require(lambda u: u >= 0, value, message=f"{name} must be non-negative.")
        self.free_flow_time, self.capacity = curve["free_flow_time"], curve["capacity"]
        self.b, self.power, self.fixed_cost = curve["b"], curve["power"], curve["fixed_cost"]
        require(
            lambda capacity, b, power: (capacity > 0) | (b == 0) | (power == 0),
            *(self.capacity, self.b, self.power),
            message="capacity must be positive on links that can be congested.",
        )

    def __call__(self, x: Tree) -> jax.Array:
        return self.value_and_subgradient(x)[0]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        flow = jnp.sum(x, axis=0)
        used = flow > 0
        load = tree.ratio(jnp.where(used, flow, self.capacity), self.capacity, 1) ** self.power
        delay = self.free_flow_time * self.b * jnp.where(used | (self.power == 0), load, 0)
        base = self.free_flow_time + self.fixed_cost
        value = jnp.vdot(flow, base + delay / (self.power + 1))
        return value, jnp.broadcast_to(base + delay, x.shape)


class Routings(Set):
    """The ways to carry the demand without cycles. Entry (o, a) is zone o's flow on link a."""

    bounded = True

    def __init__(self, tails: Any, heads: Any, demand: Any, first_thru_node: int) -> None:
        tails, heads = as_arcs(tails, heads)
        demand = as_matrix(demand, "demand", square=True)
        require(lambda d: d >= 0, demand, message="demand must be non-negative.")
        zones = np.arange(len(demand))[:, None]
        nodes = max(len(demand), tails.max() + 1, heads.max() + 1)
        first = arrays.as_count(first_thru_node, "first_thru_node", least=0)
        allowed = ((tails >= first) | (tails == zones)) & (heads != zones)
        cut_off = ~_reachable(tails, heads, allowed, nodes)[:, : len(demand)]
        message = "there is demand between two zones that no route joins."
        require(lambda d: (d == 0) | ~cut_off, demand, message=message)
        self.tails, self.heads, self.allowed = map(arrays.on_device, (tails, heads, allowed))
        with jax.ensure_compile_time_eval():
            demand = jnp.where(zones == zones.T, 0, demand)
            self.demand = jnp.pad(demand, ((0, 0), (0, nodes - len(demand))))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.allowed.shape

    def lmo(self, direction: Tree) -> Tree:
        """All-or-nothing: each trip takes a shortest route. `direction` must be non-negative."""
        origins = jnp.arange(len(self.demand), dtype=jnp.int32)
        times = jnp.where(self.allowed, lax.stop_gradient(direction), jnp.inf)
        flows = jax.vmap(self._load)(jax.vmap(self._shortest_tree)(origins, times), self.demand)
        # Bellman–Ford cannot tell the least acyclic flow once a cycle pays.
        return jnp.where(jnp.any(times < 0), jnp.nan, flows)

    def _shortest_tree(self, origin: jax.Array, times: jax.Array) -> jax.Array:
        """By Bellman–Ford, the link by which each node is reached; the number of links for none."""
        nodes, links = self.demand.shape[1], jnp.arange(len(times), dtype=jnp.int32)
        times = jnp.maximum(times, 0)

        def relax(carry: Any) -> Any:
            distance, entry, _ = carry
            offers = distance[self.tails] + times
            best = distance.at[self.heads].min(offers)
            # Only a strict gain changes the tree, so links of no length make no cycle.
            wins = (offers == best[self.heads]) & (offers < distance[self.heads])
            winner = none.at[self.heads].min(jnp.where(wins, links, len(links)))
            return best, jnp.where(best < distance, winner, entry), jnp.any(best < distance)

        none = jnp.full(nodes, len(links), jnp.int32)
        start = jnp.full(nodes, jnp.inf, times.dtype).at[origin].set(0), none, jnp.asarray(True)
        return lax.while_loop(lambda carry: any_lane(carry[2]), relax, start)[1]

    def _load(self, entry: jax.Array, demand: jax.Array) -> jax.Array:
        """Link flows on a tree: each node passes on its subtree's demand, found by path doubling."""
        nodes = len(demand)
        above = self.tails.at[entry].get(mode="fill", fill_value=nodes)

        def double(_: Any, carry: Any) -> Any:
            through, above = carry
            farther = above.at[above].get(mode="fill", fill_value=nodes)
            return through.at[above].add(through, mode="drop"), farther

        through, _ = lax.fori_loop(0, nodes.bit_length(), double, (demand, above))
        return jnp.zeros(len(self.tails), demand.dtype).at[entry].add(through, mode="drop")

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        leaving = jnp.sum(self.demand, axis=1)
        balance = self.demand.at[:, self.heads].add(-x).at[:, self.tails].add(x)
        balance = balance.at[np.diag_indices(len(x))].add(-leaving)
        worst = jnp.maximum(tree.max_abs(balance), jnp.max(jnp.where(self.allowed, -x, abs(x))))
        return worst, tree.ratio(worst, jnp.maximum(jnp.max(leaving), tree.max_abs(x)))


def _reachable(tails: Any, heads: Any, allowed: np.ndarray, nodes: int) -> np.ndarray:
    from scipy.sparse.csgraph import breadth_first_order

    reached = np.zeros((len(allowed), nodes), bool)
    for origin, usable in enumerate(allowed):
        links = np.ones(usable.sum()), (tails[usable], heads[usable])
        graph = scipy.sparse.csr_array(links, shape=(nodes, nodes))
        reached[origin, breadth_first_order(graph, origin, return_predecessors=False)] = True
    return reached


def traffic_equilibrium(
    tails: Any,
    heads: Any,
    demand: Any,
    free_flow_time: Any,
    capacity: Any,
    b: Any = 0.15,
    power: Any = 4.0,
    fixed_cost: Any = 0.0,
    first_thru_node: int = 0,
) -> Function:
    """Beckmann's problem, whose solution leaves no driver a quicker route.

    Link a leads from node tails[a] to heads[a], and with flow v it takes the time
    free_flow_time·(1 + b·(v/capacity)^power) + fixed_cost. The first nodes are the zones, between
    which `demand` counts trips. No route passes through a node below `first_thru_node`. x has a row
    for each zone of origin, so the link flows are `x.sum(axis=0)`. The set has a linear oracle and no
    projection: use `SimplicialDecomposition` or `FrankWolfe`.

    >>> two_roads = cx.problems.traffic_equilibrium([0, 0], [1, 1], [[0, 3], [0, 0]], [1, 2], 1, 1, 1)
    >>> sol = cx.solve(two_roads, cx.SimplicialDecomposition())
    >>> sol.x.sum(axis=0).round(3).tolist()
    [2.333, 0.667]

    Bertsekas, Nonlinear Programming, §3.8.
    """
    routings = Routings(tails, heads, demand, first_thru_node)
    curve = {"free_flow_time": free_flow_time, "capacity": capacity, "b": b, "power": power}
    return Beckmann(routings.shape[1], **curve, fixed_cost=fixed_cost) + routings
