"""The exact prox of a penalty on the jumps of a sequence: total variation and isotonic regression.

The solution is constant on runs. Each round takes the mean of every run as a level, finds the
entries that end up above it by one pass each way, and cuts the run where that changes (the
decomposition of Hochbaum, "An efficient algorithm for image segmentation, Markov random fields and
related problems", 2001). When no run is cut, the means are the solution.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core.lanes import any_lane


def prox_of_jumps(y: jax.Array, down: jax.Array, up: jax.Array) -> jax.Array:
    """argmin of ½‖u − y‖² + Σ upᵢ·max(Δᵢ, 0) + downᵢ·max(−Δᵢ, 0), where Δᵢ = uᵢ₊₁ − uᵢ.

    `down` and `up` have the length of y, and end in 0. They may be infinite.
    """
    jumps, level = _find_jumps(*lax.stop_gradient((y, down, up)))
    return _run_means(y, down, up, jumps, level)


def isotonic(y: jax.Array) -> jax.Array:
    """The nearest vector whose entries do not decrease."""
    return prox_of_jumps(y, jnp.full_like(y, jnp.inf).at[-1].set(0), jnp.zeros_like(y))


def _pulls(down: jax.Array, up: jax.Array, jumps: jax.Array) -> jax.Array:
    """The dual variable of each jump, and 0 inside a run."""
    return jnp.where(jumps > 0, up, jnp.where(jumps < 0, -down, 0))


def _run_means(
    y: jax.Array, down: jax.Array, up: jax.Array, jumps: jax.Array, near: jax.Array
) -> jax.Array:
    """The best u with these signs of its jumps. `near` is close to it, and constant on each run."""
    pulls, ends = _pulls(down, up, jumps), (jumps != 0).astype(jnp.int32)
    run = jnp.cumsum(ends, dtype=jnp.int32) - ends
    rest = (y - near) + (pulls - jnp.roll(pulls, 1))
    sums, counts = (
        jax.ops.segment_sum(u, run, len(y), indices_are_sorted=True)
        for u in (rest, jnp.ones_like(run))
    )
    return near + sums[run] / counts[run].astype(y.dtype)


def _clipped_sums(steps: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """dᵢ = clip(dᵢ₋₁, lowᵢ₋₁, highᵢ₋₁) + stepsᵢ."""

    def advance(carried: jax.Array, entry: Any) -> Any:
        total = carried + entry[0]
        return jnp.clip(total, entry[1], entry[2]), total

    return lax.scan(advance, jnp.zeros_like(steps[0]), (steps, low, high))[1]


def _find_jumps(y: jax.Array, down: jax.Array, up: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sign of each jump of the solution, with the last entry counted as one; and the solution."""
    index = jnp.arange(len(y), dtype=jnp.int32)

    def cut(carry: Any) -> Any:
        jumps, level, _ = carry
        level = _run_means(y, down, up, jumps, level)
        pulls, inside = _pulls(down, up, jumps), jumps == 0
        low, high = jnp.where(inside, -down, pulls), jnp.where(inside, up, pulls)
        # The slope at `level` of the least cost of the entries so far. Where it lies between the
        # bounds, an entry is on the same side of the level as the next one.
        slope = _clipped_sums(level - y, low, high)
        marks = 2 * index + (slope < low).astype(jnp.int32)
        marks = jnp.where((slope >= low) & (slope < high), 2 * len(y), marks)
        above = lax.cummin(marks, reverse=True) & 1
        found = jnp.where(inside, jnp.roll(above, -1) - above, 0)
        return jumps + found, level, any_lane(jnp.any(found != 0))

    free = (down == 0) & (up == 0)
    jumps = jnp.where(free, jnp.where(jnp.roll(y, -1) < y, jnp.int32(-1), 1), 0)
    start = jumps, jnp.zeros_like(y), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[2], cut, start)[:2]
