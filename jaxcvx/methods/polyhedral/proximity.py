"""Serious and null steps, and the proximal weight that follows them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module

GOOD = 0.5
"""A step that gains this share of the prediction shows that the model can be trusted further."""
RUN = 3
"""t changes after more than this many serious steps, or null steps, in a row."""
MOST_CHANGE = 10
HELD_BACK_GROWTH = 1.5
"""The factor on t after a serious step that the proximal term, and not the model, kept short."""


class Proximity(Module):
    """Kiwiel's rule (Proximity Control in Bundle Methods, 1990), in terms of t = 1/weight.

    `run` counts serious steps upwards and null steps downwards since t last changed.
    """

    run: jax.Array

    @staticmethod
    def start() -> Proximity:
        return Proximity(jnp.int32(0))

    def update(
        self,
        t: jax.Array,
        serious: jax.Array,
        predicted: jax.Array,
        decrease: jax.Array,
        cut_error: jax.Array,
        unresolved: jax.Array,
        held_back: Any = False,
    ) -> tuple[jax.Array, Proximity]:
        """The next t. `cut_error` is how far the new cut passes below the centre.

        A step is `unresolved` if the model has a slope, but the prediction is lost in rounding.
        It was `held_back` if the aggregate's slope made up most of the prediction. With many kinks
        no step gains half of that, and Kiwiel's rule alone would never raise a t that is too short.
        """
        share = tree.ratio(decrease, predicted)
        # The minimum of the parabola with the predicted slope and the value that was found.
        fitted = t / jnp.clip(2 * (1 - share), 1 / MOST_CHANGE, MOST_CHANGE)
        longer = jnp.where(
            (share >= GOOD) & (self.run > 0), fitted, jnp.where(self.run > RUN, 2 * t, t)
        )
        longer = jnp.where(held_back, jnp.maximum(longer, HELD_BACK_GROWTH * t), longer)
        useless = (cut_error > 10 * predicted) & (self.run < -RUN)
        new = jnp.where(serious, longer, jnp.where(useless, fitted, t))
        # An unresolved step was too short, and one to a point outside the domain too long.
        new = jnp.where(unresolved, MOST_CHANGE * t, new)
        new = jnp.where(decrease == -jnp.inf, t / MOST_CHANGE, new)
        sign = jnp.where(serious, jnp.int32(1), -1)
        run = jnp.where((new == t) & (self.run * sign > 0), self.run + sign, sign)
        return new, Proximity(run)


def lost_in_rounding(
    predicted: jax.Array, move: jax.Array, t: jax.Array, steepness: jax.Array, noise: jax.Array
) -> jax.Array:
    """Whether the aggregate still has a slope, but the step is too short to show what it gains."""
    return (predicted <= 32 * noise) & (tree.norm(move) > 8 * tree.eps(t) * t * steepness)
