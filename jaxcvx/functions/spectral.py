"""Maps of a matrix that change only its eigenvalues or singular values.

JAX's own derivatives of `eigh` and `svd` are NaN where values repeat, although these maps are
differentiable there. The rules here use divided differences (Daleckii and Krein; Lewis and Sendov,
"Twice differentiable spectral functions", 2001). `change(values, parameters)` must treat equal
values alike, and must get every traced number through `parameters`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.tree import Tree

Change = Callable[[jax.Array, Any], jax.Array]


def check_matrix(x: Tree, name: str, *, square: bool = False) -> None:
    shape: tuple[int, ...] = getattr(x, "shape", ())
    if len(shape) != 2 or (square and shape[0] != shape[1]):
        got = jax.tree.map(lambda leaf: list(leaf.shape), x)
        raise ValueError(f"{name} needs x to be a {'square ' * square}matrix, got shape {got}.")


def symmetric(x: jax.Array) -> jax.Array:
    return (x + x.T) / 2


def _quotients(values: jax.Array, new: jax.Array, slopes: jax.Array) -> jax.Array:
    """(newᵢ − newⱼ) / (valuesᵢ − valuesⱼ), its limit where the values tie, and 0 for i = j."""
    apart = values[:, None] - values[None]
    tied = abs(apart) <= tree.eps(values) ** 0.75 * tree.max_abs(values)
    limit = symmetric(jnp.diag(slopes)[:, None] - slopes)
    return jnp.where(tied, limit, (new[:, None] - new[None]) / jnp.where(tied, 1, apart))


def staged(*arguments: Any) -> Any:
    """Copies. Under `jit`, a `custom_jvp` fails on a NumPy array that comes straight from `vmap`."""
    return jax.tree.map(jnp.copy, arguments)


def map_eigenvalues(change: Change, x: jax.Array, parameters: Any) -> jax.Array:
    """V·diag(change(λ))·Vᵀ, where V·diag(λ)·Vᵀ is the symmetric part of x and λ ascends."""
    return _map_eigenvalues(change, *staged(x, parameters))


def map_singular_values(change: Change, x: jax.Array, parameters: Any) -> jax.Array:
    """U·diag(change(σ))·Vᵀ, where x = U·diag(σ)·Vᵀ and σ descends. A zero must stay zero."""
    return _map_singular_values(change, *staged(x, parameters))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_eigenvalues(change: Change, x: jax.Array, parameters: Any) -> jax.Array:
    values, vectors = jnp.linalg.eigh(x)
    return symmetric((vectors * change(values, parameters)[None]) @ vectors.T)


@_map_eigenvalues.defjvp
def _eigenvalue_rule(change: Change, primals: Any, tangents: Any) -> Any:
    (x, parameters), (dx, dparameters) = primals, tangents
    values, vectors = jnp.linalg.eigh(x)
    turned = vectors.T @ symmetric(dx) @ vectors
    new, dnew = jax.jvp(change, (values, parameters), (jnp.diag(turned), dparameters))
    inner = (
        jnp.diag(dnew) + _quotients(values, new, jax.jacfwd(change)(values, parameters)) * turned
    )
    return symmetric((vectors * new[None]) @ vectors.T), vectors @ inner @ vectors.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_singular_values(change: Change, x: jax.Array, parameters: Any) -> jax.Array:
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    return (left * change(values, parameters)[None]) @ right


@_map_singular_values.defjvp
def _singular_value_rule(change: Change, primals: Any, tangents: Any) -> Any:
    (x, parameters), (dx, dparameters) = primals, tangents
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    turned = left.T @ dx @ right.T
    new, dnew = jax.jvp(change, (values, parameters), (jnp.diag(turned), dparameters))
    slopes = jax.jacfwd(change)(values, parameters)
    sums = values[:, None] + values[None]
    vanishes = sums <= tree.eps(values) ** 0.75 * tree.max_abs(values)
    gains = (new[:, None] + new[None]) / jnp.where(vanishes, 1, sums)
    gains = jnp.where(vanishes, symmetric(jnp.broadcast_to(jnp.diag(slopes), sums.shape)), gains)
    inner = jnp.diag(dnew) + _quotients(values, new, slopes) * symmetric(turned)
    inner += gains * (turned - turned.T) / 2
    # What dx has outside the span of the singular vectors is scaled by change(σ)/σ.
    gain = jnp.diag(gains)
    outside = ((dx @ right.T - left @ turned) * gain[None]) @ right
    outside += (left * gain[None]) @ (left.T @ dx - turned @ right)
    return (left * new[None]) @ right, left @ inner @ right + outside


def singular_values(x: jax.Array) -> jax.Array:
    return jnp.linalg.svd(x, compute_uv=False)
