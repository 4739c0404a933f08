"""The largest eigenvalue of a symmetric matrix: from below by Lanczos, from above by Cholesky."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.linear.krylov import arbitrary_vector

GROWTH = 16
"""A margin that a factorisation refutes is widened by this factor."""


def leading_eigenpairs(
    apply: Callable[[jax.Array], jax.Array], start: jax.Array, steps: int, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The `count` largest Ritz values, their vectors as columns, and the first one's residual norm.

    The basis is kept orthonormal, so each value is a Rayleigh quotient and lies below λ_max.
    """
    steps = min(max(steps, count), len(start))
    spare = arbitrary_vector(jnp.zeros((steps, len(start)), start.dtype))

    def extend(k: Any, carry: Any) -> Any:
        basis, images, vector = carry
        # Where the Krylov space ends, as for a complete graph, the spare vector starts another.
        length = tree.scaled_norm(vector)
        vector = tree.ratio(vector, length) + tree.eps(start) ** 0.75 * spare[k]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
            vector /= tree.norm(vector)
        image = apply(vector)
        return basis.at[k].set(vector), images.at[k].set(image), image

    with jax.default_matmul_precision("highest"):
        empty = jnp.zeros_like(spare)
        basis, images, _ = lax.fori_loop(0, steps, extend, (empty, empty, start))
        values, mix = jnp.linalg.eigh(basis @ images.T)
        values, mix = values[::-1][:count], mix[:, ::-1][:, :count]
        vectors = (mix.T @ basis).T
        return values, vectors, tree.scaled_norm(mix[:, 0] @ images - values[0] * vectors[:, 0])


def leading_eigenvector(
    apply: Callable[[jax.Array], jax.Array], start: jax.Array, steps: int
) -> jax.Array:
    """The first Ritz vector alone, by the three-term recurrence.

    Lost orthogonality only repeats a Ritz value that has converged, so for one vector the basis can
    be left as it comes, and a step costs little more than its product.
    """
    if len(start) <= steps:
        return leading_eigenpairs(apply, start, steps, 1)[1][:, 0]

    def extend(carry: Any, _: None) -> Any:
        last, vector, coupling = carry
        image = apply(vector) - coupling * last
        diagonal = jnp.sum(vector * image)
        rest = image - diagonal * vector
        length = tree.norm(rest)
        following = jnp.where(length > 0, tree.ratio(rest, length), vector)
        return (vector, following, length), (vector, diagonal, length)

    first = jnp.zeros_like(start), start / tree.norm(start), tree.number(0, start)
    basis, diagonal, couplings = lax.scan(extend, first, length=steps)[1]
    lower = jnp.diag(diagonal) + jnp.diag(couplings[:-1], -1)
    mix = jnp.linalg.eigh(lower, UPLO="L", symmetrize_input=False)[1][:, -1]
    vector = jnp.matmul(mix, basis, precision="highest")
    return vector / tree.norm(vector)


def verified_ceiling(
    exceeds_spectrum: Callable[[jax.Array], jax.Array],
    estimate: jax.Array,
    residual: jax.Array,
    rounding: jax.Array,
    ceiling: jax.Array,
) -> jax.Array:
    """A number above λ_max, near a Ritz value `estimate` whose vector has this `residual`.

    `exceeds_spectrum(μ)` says whether μI − M has a Cholesky factor, which proves λ_max ≤ μ up to
    `rounding`. `ceiling` is a bound that needs no proof.
    """

    def widen(carry: Any) -> Any:
        margin, proved = carry
        margin = jnp.where(proved, margin, GROWTH * margin)
        trial = estimate + margin
        return margin, proved | ~(trial < ceiling) | ~(margin > 0) | exceeds_spectrum(trial)

    start = jnp.maximum(rounding, residual / 4) / GROWTH, jnp.asarray(False)
    margin, _ = lax.while_loop(lambda carry: any_lane(~carry[1]), widen, start)
    return jnp.where(margin > 0, jnp.minimum(estimate + margin, ceiling), ceiling) + rounding
