"""The order in which a pass visits the terms."""

from __future__ import annotations

import jax
import jax.numpy as jnp

ORDERS = ("cyclic", "reshuffled", "random")
LARGEST_DEFAULT = 64
"""Up to this many rows a batch costs little more than one row does."""
FEWEST_BATCHES = 64
"""A default pass has at least this many updates, or it would be little more than a gradient step."""


def default_size(count: int) -> int:
    return max(1, min(LARGEST_DEFAULT, count // FEWEST_BATCHES))


def draw(key: jax.Array, count: int, size: int, order: str) -> jax.Array:
    """One pass, as indices with a row for each batch. An index of `count` or more is padding.

    Cyclic batches are runs of neighbouring terms. The other orders cut the terms into `size` runs
    and give each batch one term from each run: a batch then holds no term twice, is a fair sample
    even of sorted data, and no sort of all the terms is needed.
    """
    batches = -(-count // size)
    if order == "cyclic":
        return jnp.arange(batches * size, dtype=jnp.int32).reshape(batches, size)
    if order == "random":
        place = jax.random.randint(key, (batches, size), 0, batches, jnp.int32)
    else:
        shuffle, shift = jax.random.split(key)
        turn = jax.random.permutation(shuffle, jnp.arange(batches, dtype=jnp.int32))
        place = (
            turn[:, None] + jax.random.randint(shift, (1, size), 0, batches, jnp.int32)
        ) % batches
    return place + batches * jnp.arange(size, dtype=jnp.int32)[None]
