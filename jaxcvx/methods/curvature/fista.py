"""The subproblem of the proximal Newton methods: a quadratic model plus a term with a prox."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane

LONG_STEP = 1.2
"""The longest step, in 1/curvature along the move. Up to 4/3 it is stable at any momentum."""
MOST_STEPS = 1536
"""Rounding may keep a subproblem from its goal, and only a new gradient can tell."""
SPIKE_ERROR, MOST_SPIKE_STEPS = 0.1, 24
"""For a prox in a metric with a spike: its error beside the move, and the limit of its search."""


class Goal(NamedTuple):
    """Stop once the residual is `reduction` times its first value, or below `residual`."""

    reduction: jax.Array
    residual: jax.Array
    steps_between_tests: int = 8
    most_steps: int = MOST_STEPS


class Minimiser(NamedTuple):
    """The point, the change of the model's gradient on the way there, and the first residual."""

    x: jax.Array
    change: jax.Array
    first_residual: jax.Array


class _Iterate(NamedTuple):
    """`move` is the last step and `turn` its change of the gradient, so a step takes one product."""

    x: jax.Array
    move: jax.Array
    change: jax.Array
    turn: jax.Array
    t: jax.Array
    curvature: jax.Array
    residual: jax.Array
    first_residual: jax.Array


def fista(
    times: Callable[[jax.Array], jax.Array],
    gradient: jax.Array,
    prox: Callable[[jax.Array, jax.Array], jax.Array],
    x: jax.Array,
    metric: jax.Array,
    goal: Goal,
    spike: jax.Array | None = None,
) -> Minimiser:
    """Minimise ⟨gradient, u − x⟩ + ½⟨u − x, times(u − x)⟩ + g(u) by FISTA with restarts.

    The step of each entry is 1/(curvature·metric). `metric` is about the model's diagonal, and the
    curvature is found by backtracking from 1. With a `spike` s, the steps are taken in the metric
    curvature·diag(metric) + ssᵀ, so that one dominant direction of the model does not shorten them.
    """
    inverse = 1 / metric

    def step(old: _Iterate, _: None) -> tuple[_Iterate, None]:
        beta, step_size = (old.t - 1) / old.t, inverse * (1 / old.curvature)
        y, at_y = old.x + beta * old.move, old.change + beta * old.turn
        ahead = y - step_size * (gradient + at_y)
        if spike is None:
            u = prox(ahead, step_size)
            mapping = metric * (u - y)
        else:
            u = _spiked_prox(prox, ahead, step_size, spike, y)
            mapping = metric * (u - y) + spike * _along(spike, u - y) / old.curvature
        image = times(d := u - y)
        length, bend, uphill = (
            tree.dot(*p) for p in ((mapping, d), (image, d), (mapping, old.x - u))
        )
        seen, residual = tree.ratio(bend, length), old.curvature * jnp.sqrt(length)
        first = jnp.where(old.first_residual > 0, old.first_residual, residual)
        t = jnp.where(uphill > 0, 1, old.t + 1)
        turn = beta * old.turn + image
        new = _Iterate(u, u - old.x, at_y + image, turn, t, old.curvature, residual, first)
        shorter = old._replace(curvature=jnp.fmin(seen, 100 * old.curvature))
        return tree.where(seen <= LONG_STEP * old.curvature, new, shorter), None

    def block(carry: tuple[_Iterate, jax.Array, Any]) -> tuple[_Iterate, jax.Array, Any]:
        # A lane at its goal steps on, at no cost, for as long as another is short of its own.
        new, short = lax.scan(step, carry[0], length=goal.steps_between_tests)[0], carry[1]
        rounding = tree.eps(x) * new.curvature * jnp.sqrt(tree.dot(new.x, metric * new.x))
        enough = jnp.maximum(goal.reduction * new.first_residual, goal.residual)
        short &= (new.residual > jnp.maximum(enough, rounding)) & (new.curvature < jnp.inf)
        return new, short, carry[2] + goal.steps_between_tests

    still, one = jnp.zeros_like(x), tree.number(1, x)
    start = _Iterate(x, still, still, still, one, one, one * jnp.inf, 0 * one)
    found = lax.while_loop(
        lambda carry: any_lane(carry[1]) & (carry[2] < goal.most_steps),
        block,
        (start, goal.reduction < 1, jnp.int32(0)),
    )[0]
    return Minimiser(found.x, found.change, found.first_residual)


def _along(spike: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.sum(spike * u, 0, keepdims=True)


def _spiked_prox(
    prox: Callable[[jax.Array, jax.Array], jax.Array],
    ahead: jax.Array,
    steps: jax.Array,
    spike: jax.Array,
    y: jax.Array,
) -> jax.Array:
    """u = prox(ahead − steps·ν·spike) where ν = ⟨spike, u − y⟩, for each column of y.

    ν comes from secant steps in a bracket. The first takes the entries at 0 to stay there, and the
    rest to be free. Becker and Fadili, A Quasi-Newton Proximal Splitting Method (2012).
    """

    def at(nu: jax.Array, last: Any, low: jax.Array, high: jax.Array, count: jax.Array) -> Any:
        u = prox(ahead - steps * nu * spike, steps)
        excess = _along(spike, u - y) - nu
        # It falls with a slope of at least 1, so the root is no further from ν than this.
        low = jnp.maximum(low, nu + jnp.minimum(excess, 0))
        high = jnp.minimum(high, nu + jnp.maximum(excess, 0))
        assumed = 1 + _along(spike, jnp.where(u != 0, steps * spike, 0))
        new = nu + excess / jnp.maximum(tree.ratio(last[1] - excess, nu - last[0], assumed), 1)
        new = jnp.where((low <= new) & (new <= high), new, (low + high) / 2)
        off = jnp.sum(excess**2) > SPIKE_ERROR**2 * tree.dot(u - y, (u - y) / steps)
        again = any_lane(off) & (count < MOST_SPIKE_STEPS)
        return again, u, (new, (nu, excess), low, high, count + 1)

    zero = jnp.zeros((1, *y.shape[1:]), y.dtype)
    start = True, y, (zero, (zero, zero), zero - jnp.inf, zero + jnp.inf, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0], lambda carry: at(*carry[2]), start)[1]
