"""The master without a proximal term: Kelley's linear program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.methods.polyhedral.master import Answer, Master, minimise_model

LEFT_OVER = 1e-3
"""The linear master is solved once its gap is this share of the most that the model can fall."""


def least_of_mean(master: Master, g: Function, restore: Any, weights: jax.Array) -> jax.Array:
    """The least value of the weighted rows plus g, or −∞."""
    if not g.supports("conjugate"):
        return tree.number(-jnp.inf, weights)
    slope = weights @ master.rows
    least = weights @ master.levels - slope @ master.centre - g.conjugate(restore(-slope))
    return jnp.where(jnp.isfinite(least), least, -jnp.inf)


def lowest_point(
    master: Master,
    g: Function,
    restore: Callable[[jax.Array], Any],
    weights: jax.Array,
    t: jax.Array,
    reach: tree.Scalar,
    longest: jax.Array,
) -> tuple[Answer, jax.Array]:
    """The minimum of the model plus g. If it is unbounded, a low point a little beyond `reach`."""

    def height(answer: Answer) -> jax.Array:
        return master.height(answer.values) + g.cost(restore(answer.x))

    top = master.height(master.levels) + g.cost(restore(master.centre))

    def finished(before: Answer, after: Answer, t: jax.Array) -> jax.Array:
        bound, now = least_of_mean(master, g, restore, after.weights), height(after)
        proved = (
            now - bound <= LEFT_OVER * (g.cost(restore(master.centre)) - bound) + 4 * master.noise
        )
        move, norms = after.x - before.x, jnp.sqrt(jnp.sum(master.rows**2, axis=1))
        at_rest = tree.norm(move) <= 8 * tree.eps(t) * t * (after.weights @ norms)
        far = (tree.norm(after.x - master.centre) >= reach) & (now < top)
        return jnp.where(bound > -jnp.inf, proved, at_rest | far) | (t >= longest)

    return minimise_model(master, weights, t, longest, finished)
