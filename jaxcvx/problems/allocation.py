"""Lagrangian bounds on the generalised assignment problem."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require, static
from jaxcvx.functions.sets.box import NonNegative
from jaxcvx.problems.relaxation import Relaxation, Relaxed, as_matrix

MOST_TABLE_ENTRIES = 2**28
"""The knapsack tables hold agents × jobs × largest capacity entries."""


class GeneralisedAssignment(Relaxation):
    """Capacities are priced, so each job goes to the agent for whom it is cheapest."""

    def __init__(self, costs: Any, weights: Any, capacities: Any) -> None:
        self.dtype = arrays.declared_dtype(costs)
        self.costs = as_matrix(costs, "costs")
        self.weights = arrays.as_array(weights, "weights", shape=self.costs.shape)
        self.capacities = arrays.as_array(capacities, "capacities", shape=self.costs.shape[:1])
        require(lambda w: w >= 0, self.weights, message="weights must be non-negative.")
        require(lambda b: b >= 0, self.capacities, message="capacities must be non-negative.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.costs.shape[:1]

    def minimise(self, x: jax.Array) -> Relaxed:
        cheapest = jnp.argmin(self.costs + x[:, None] * self.weights, axis=0)
        point = jax.nn.one_hot(cheapest, len(x), dtype=x.dtype, axis=0)
        loads = jnp.sum(self.weights * point, axis=1)
        return Relaxed.of(x, point, self.costs * point, loads - self.capacities)


class Knapsacks(GeneralisedAssignment):
    """Jobs are priced, so each agent fills a knapsack of its own."""

    room: int = static()

    def __init__(self, costs: Any, weights: Any, capacities: Any) -> None:
        if arrays.is_traced(capacities):
            raise TypeError(complaint("capacities size the knapsack tables, so cannot be traced."))
        super().__init__(costs, weights, capacities)
        require(lambda w: w == w // 1, self.weights, message="weights must be integers.")
        self.room = int(np.max(capacities))
        if self.costs.size * (self.room + 1) > MOST_TABLE_ENTRIES:
            raise ValueError(
                complaint(
                    f"capacities up to {self.room:,} make the knapsack tables too large; divide "
                    'weights and capacities by a common factor, or use relax="capacities".'
                )
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.costs.shape[1:]

    def minimise(self, x: jax.Array) -> Relaxed:
        profits = lax.stop_gradient(-self.costs - x[None])
        weights = jnp.minimum(self.weights, self.room + 1).astype(jnp.int32)
        taken = jax.vmap(self._fill)(profits, weights, self.capacities.astype(jnp.int32))
        point = taken.astype(x.dtype)
        return Relaxed.of(x, point, self.costs * point, jnp.sum(point, axis=0) - 1)

    def _fill(self, profits: jax.Array, weights: jax.Array, capacity: jax.Array) -> jax.Array:
        """The best items for one knapsack, by dynamic programming over the room used."""
        room = jnp.arange(self.room + 1, dtype=jnp.int32)

        def offer(best: jax.Array, item: Any) -> Any:
            profit, weight = item
            with_item = best[jnp.maximum(room - weight, 0)] + profit
            better = (room >= weight) & (with_item > best)
            return jnp.where(better, with_item, best), better

        def retrace(left: jax.Array, item: Any) -> Any:
            better, weight = item
            return jnp.where(better[left], left - weight, left), better[left]

        _, choices = lax.scan(offer, jnp.zeros(len(room), profits.dtype), (profits, weights))
        return lax.scan(retrace, capacity, (choices, weights), reverse=True)[1]


def generalised_assignment(
    costs: Any, weights: Any, capacities: Any, *, relax: str = "capacities"
) -> Function:
    """The negated dual of: give each job to one agent at least cost, within the agents' capacities.

    `costs` and `weights` have a row for each agent and a column for each job, and so has the primal
    point. Minus the value is a lower bound on the least cost.

    Args:
        relax: "capacities" has a multiplier x ≥ 0 for each agent, and gives the bound of the linear
            program. "jobs" has a free one for each job and solves a 0-1 knapsack for each agent,
            which needs integer weights and gives a bound at least as high.

    >>> f = cx.problems.generalised_assignment([[1, 1], [3, 4]], [[2, 2], [1, 1]], [2, 2])
    >>> float(-f([0, 0])), float(-f([1, 0]))
    (2.0, 4.0)

    Fisher, The Lagrangian relaxation method for solving integer programming problems, 1981.
    """
    if arrays.as_choice(relax, "relax", ("capacities", "jobs")) == "jobs":
        return Knapsacks(costs, weights, capacities)
    return GeneralisedAssignment(costs, weights, capacities) + NonNegative()
