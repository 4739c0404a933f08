"""The assignment problem in the prices of its objects, and the auction that finds them."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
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
"""At most this many persons bid in one round. Most rounds have only a few left to bid."""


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

    def preferred_method(self) -> Method:
        """What runs when no method is named."""
        return Auction()

    def choices(self, prices: jax.Array) -> jax.Array:
        return jnp.argmin(self.square + prices[None], axis=1).astype(jnp.int32)

    def paid(self, choices: jax.Array) -> jax.Array:
        return jnp.take_along_axis(self.square, choices[:, None], axis=1)[:, 0]

    def minimise(self, x: jax.Array) -> Relaxed:
        choices = self.choices(x)
        point = jax.nn.one_hot(choices[: len(self.costs)], len(x), dtype=x.dtype)
        relaxed = Relaxed.of(x, point, self.paid(choices), jnp.full_like(x, -1).at[choices].add(1))
        return relaxed._replace(size=relaxed.size + 2 * jnp.sum(abs(x)))


def assignment(costs: Any) -> Assignment:
    """The negated dual of giving each row of `costs` a column of its own, at least total cost.

    x is the prices of the columns. There is no duality gap, so minus the minimum is the least cost.
    An infinite cost forbids a pair. `Auction` solves it and returns the assignment.

    >>> float(-cx.problems.assignment([[1, 2], [1, 5]])([2, 0]))
    3.0
    """
    return Assignment(costs)


class Best(NamedTuple):
    item: jax.Array
    value: jax.Array

    def or_else(self, item: jax.Array, value: jax.Array) -> Best:
        return tree.where(value < self.value, Best(item, value), self)


class AuctionState(Module):
    x: jax.Array
    holding: jax.Array
    """Each person's object, or `NOBODY`."""
    step_size: jax.Array
    """The least rise ε of a bid."""
    spread: jax.Array
    """The range of the finite costs."""
    cheapest: Best
    """The cheapest complete assignment so far, with its cost."""
    tightest: Best
    """The best prices at which an assignment was completed, with the value there."""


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
        spread = jnp.max(_largest_finite(costs) - jnp.min(costs, axis=1))
        spread = jnp.where(
            spread > 0, spread, jnp.maximum(tree.max_abs(_largest_finite(costs)), 1e-30)
        )
        nobody = jnp.full(len(costs), NOBODY, jnp.int32)
        return AuctionState(
            x=x0,
            holding=nobody,
            step_size=spread / self.reduction,
            spread=spread,
            cheapest=Best(nobody, tree.number(jnp.inf, x0)),
            tightest=Best(x0, self.parts(problem)(x0)),
        )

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
        holding = (
            jnp.where(winner[holding] < n, NOBODY, holding).at[winner].set(everyone, mode="drop")
        )

        least = 2 * tree.eps(prices) * (tree.max_abs(prices) + state.spread)
        state = state.replace(x=prices, holding=holding, step_size=jnp.maximum(epsilon, least))
        complete = jnp.all(holding != NOBODY)

        def restarted() -> AuctionState:
            return tree.where(complete, self._restart(self.parts(problem), state, least), state)

        return lax.cond(any_lane(complete), restarted, lambda: state)

    def _restart(self, f: Assignment, state: AuctionState, least: jax.Array) -> AuctionState:
        prices = state.x - jnp.min(state.x)
        return state.replace(
            x=prices,
            holding=jnp.full_like(state.holding, NOBODY),
            step_size=jnp.maximum(state.step_size / self.reduction, least),
            cheapest=state.cheapest.or_else(state.holding, jnp.sum(f.paid(state.holding))),
            tightest=state.tightest.or_else(prices, f(prices)),
        )

    def report(self, problem: Function, state: AuctionState) -> Report:
        f, prices = self.parts(problem), state.tightest.item
        # If all first choices differ they are optimal, which may be so before any bid.
        choices = f.choices(prices)
        differ = jnp.all(jnp.zeros(len(choices), bool).at[choices].set(True))
        holding = jnp.where(differ, choices, state.cheapest.item)
        paid = jnp.where(holding == NOBODY, jnp.inf, f.paid(holding))
        beyond_any = -f(state.x) > jnp.sum(_largest_finite(f.square)) + state.spread
        return Report(
            x=prices,
            lower_bound=-jnp.sum(paid) - 2 * tree.eps(prices) * jnp.sum(abs(paid)),
            residual=tree.number(jnp.inf, prices),
            dual=holding[: len(f.costs)],
            status=choose_status((beyond_any, Status.UNBOUNDED)),
        )


def _largest_finite(costs: jax.Array) -> jax.Array:
    return jnp.max(jnp.where(costs < jnp.inf, costs, -jnp.inf), axis=1)
