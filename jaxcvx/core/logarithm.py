"""Logarithms from arithmetic alone, accurate to a few eps.

On a CPU, XLA calls the C library for each entry of a float64 logarithm, which costs more than the
matrix products of a logistic loss. These series are vectorised.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np


def _twice_atanh(s: jax.Array, terms: int) -> jax.Array:
    """log((1 + s)/(1 − s)) = 2·(s + s³/3 + s⁵/5 + …)."""
    square, total = s * s, jnp.full_like(s, 2 / (2 * terms - 1))
    for k in range(terms - 2, -1, -1):
        total = total * square + 2 / (2 * k + 1)
    return s * total


def log1p_unit(u: jax.Array) -> jax.Array:
    """log(1 + u) for u in [−½, 1], where |s| ≤ ⅓."""
    return _twice_atanh(u / (2 + u), 16) if u.dtype == np.float64 else jnp.log1p(u)


def log_positive(u: jax.Array) -> jax.Array:
    """log(u) for a positive, finite and normal u."""
    if u.dtype != np.float64:
        return jnp.log(u)
    # With the exponent rounded to the nearest, the rest lies between √½ and √2, and |s| < 0.172.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(u) * math.sqrt(2), jnp.int64) >> 52
    rest = u * jax.lax.bitcast_convert_type((2046 - bits) << 52, jnp.float64)
    exponent = (bits - 1023).astype(jnp.int32).astype(u.dtype)
    return exponent * math.log(2) + _twice_atanh((rest - 1) / (rest + 1), 10)
