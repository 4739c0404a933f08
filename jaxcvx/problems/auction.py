"""The assignment problem in the prices of its objects, and the auction that finds them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, complaint, require
from jaxcvx.core.solution import Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.problems.relaxation import Relaxation, Relaxed, as_matrix

NOBODY = -1
MOST_BIDDERS = 16
"""In one round. Most rounds of an auction have only a few persons left to bid."""


class Assignment(Relaxation):
    """Objects are priced, so each person takes the one for which cost plus price is least."""

    def __init__(self, costs: Any) -> None:
        self.dtype = arrays.declared_dtype(costs)
        self.costs = as_matrix(costs, "costs", finite=False)
        persons, objects = self.costs.shape
        if persons > objects:
            cause = f"costs has {persons} rows for {objects} columns; pass its transpose."
            raise ValueError(complaint(cause))
        require(lambda c: c > -np.inf, self.costs, message="costs contains minus infinity.")
        require(lambda c: c.min(1) < np.inf, self.costs, message="a row of costs is all infinite.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.costs.shape[1:]

    @property
    def square(self) -> jax.Array:
        """The costs with persons added who take the spare objects for nothing."""
        return jnp.pad(self.costs, ((0, self.shape[0] - len(self.costs)), (0, 0)))

    def minimise(self, x: jax.Array) -> Relaxed:
        costs = self.square
        choice = jnp.argmin(costs + x[None], axis=1)
        point = jax.nn.one_hot(choice, len(x), dtype=x.dtype)
        paid = jnp.take_along_axis(costs, choice[:, None], axis=1)
        relaxed = Relaxed.of(x, point[: len(self.costs)], paid, jnp.sum(point, axis=0) - 1)
        return relaxed._replace(size=relaxed.size + 2 * jnp.sum(abs(x)))


def assignment(costs: Any) -> Assignment:
    """The negated dual of giving each row of `costs` a column of its own, at least total cost.

    x is the prices of the columns. There is no duality gap, so minus the minimum is the least cost.
    An infinite cost forbids a pair. `Auction` solves it and returns the assignment.

    >>> float(-cx.problems.assignment([[1, 2], [1, 5]])([2, 0]))
    3.0
    """
    return Assignment(costs)


class AuctionState(Module):
    x: jax.Array
    holding: jax.Array
    """Each person's object, or `NOBODY`."""
    step_size: jax.Array
    """ε."""
    spread: jax.Array
    """The range of the finite costs."""
    best: jax.Array
    best_cost: jax.Array


class Auction(Method):
    """For `assignment`: each person without an object bids for the best, and top bids win.

    A bid raises the price until the second best is better by ε, so a complete assignment is within
    nε of the optimum. ε is then divided by `reduction` and the auction starts again at those prices.
    A step is one round of bids. `Solution.dual` is each row's column in the best assignment, or −1
    before there is one, and `gap` bounds its excess cost: with integer costs, under 1 proves it
    optimal. `UNBOUNDED` means that no complete assignment exists.

    >>> sol = cx.solve(cx.problems.assignment([[1, 2], [1, 5]]), cx.problems.Auction())
    >>> sol.dual.tolist(), bool(sol.certified)
    ([1, 0], True)

    Bertsekas, Nonlinear Programming, §7.5.4.
    """

    check_every = 50
    default_max_steps = 1_000_000
    patience = 100

    def __init__(self, reduction: Scalar = 8.0) -> None:
        self.reduction = arrays.as_number(reduction, "reduction")
        require(lambda r: r > 1, self.reduction, message="reduction must exceed 1.")

    def parts(self, problem: Function) -> Assignment:
        whole = as_sum(problem)
        if len(whole.terms) > 1 or not isinstance(whole.terms[0], Assignment):
            raise SplitError(f"Auction needs cx.problems.assignment alone, got {whole.name}.")
        return whole.terms[0]

    def init(self, problem: Function, x0: Tree) -> AuctionState:
        costs = self.parts(problem).square
        spread = jnp.max(_dearest(costs) - jnp.min(costs, axis=1))
        spread = jnp.where(spread > 0, spread, jnp.maximum(tree.max_abs(_dearest(costs)), 1e-30))
        nobody = jnp.full(len(costs), NOBODY, jnp.int32)
        epsilon, unknown = spread / self.reduction, tree.number(jnp.inf, x0)
        return AuctionState(x0, nobody, epsilon, spread, nobody, unknown)

    def step(self, problem: Function, state: AuctionState) -> AuctionState:
        costs, prices, holding = self.parts(problem).square, state.x, state.holding
        n, epsilon = len(costs), state.step_size
        everyone = jnp.arange(n, dtype=jnp.int32)

        count = min(n, MOST_BIDDERS)
        bidders = jnp.nonzero(holding == NOBODY, size=count, fill_value=n)[0].astype(jnp.int32)
        totals = costs.at[bidders].get(mode="clip") + prices[None]
        first = jnp.min(totals, axis=1, keepdims=True)
        # Among equals each person prefers another, or they would all bid for the same object.
        turn = jnp.where(totals == first, (everyone[None] - bidders[:, None]) % n, n)
        wanted = (jnp.min(turn, axis=1) + bidders) % n
        second = jnp.min(jnp.where(everyone[None] == wanted[:, None], jnp.inf, totals), axis=1)
        bids = prices[wanted] + jnp.minimum(second - first[:, 0], state.spread) + epsilon
        wanted = jnp.where(bidders < n, wanted, n)

        prices = prices.at[wanted].max(bids, mode="drop")
        top = jnp.where(bids == prices.at[wanted].get(mode="clip"), bidders, n)
        winner = jnp.full(n, n, jnp.int32).at[wanted].min(top, mode="drop")
        holding = jnp.where(winner[holding] < n, NOBODY, holding).at[winner].set(everyone, mode="drop")

        complete = jnp.all(holding != NOBODY)
        cost = jnp.where(complete, jnp.sum(costs[everyone, holding]), jnp.inf)
        best = tree.where(cost < state.best_cost, (holding, cost), (state.best, state.best_cost))
        prices = jnp.where(complete, prices - jnp.min(prices), prices)
        least = 2 * tree.eps(prices) * (tree.max_abs(prices) + state.spread)
        epsilon = jnp.maximum(jnp.where(complete, epsilon / self.reduction, epsilon), least)
        return AuctionState(prices, jnp.where(complete, NOBODY, holding), epsilon, state.spread, *best)

    def report(self, problem: Function, state: AuctionState) -> Report:
        f = self.parts(problem)
        costs, relaxed = f.square, f.relaxed(state.x)
        paid = jnp.take_along_axis(costs, state.best[:, None], axis=1)
        bound = -state.best_cost - 2 * tree.eps(state.x) * jnp.sum(abs(paid))
        beyond_any = -relaxed.value > jnp.sum(_dearest(costs)) + state.spread
        return Report(
            lower_bound=bound,
            residual=tree.number(jnp.inf, state.x),
            dual=state.best[: len(f.costs)],
            status=choose_status((beyond_any, Status.UNBOUNDED)),
        )


def _dearest(costs: jax.Array) -> jax.Array:
    return jnp.max(jnp.where(costs < jnp.inf, costs, -jnp.inf), axis=1)
