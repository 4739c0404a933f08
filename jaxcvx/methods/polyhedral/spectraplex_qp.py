"""The master of the spectral bundle method: a small quadratic semidefinite program."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane

MOST_ROUNDS = 40
TO_BOUNDARY = 0.95
ACCURACY = 1e-3
"""The duality gap at which the master counts as solved, relative to its value."""


class Packing(NamedTuple):
    """Symmetric matrices with a block of order `rank` and one of order 1, as vectors.

    Entries off the diagonal are scaled by √2, which preserves inner products.
    """

    rank: int

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        i, j = np.triu_indices(self.rank)
        return np.append(i, self.rank), np.append(j, self.rank)

    def scales(self, dtype: Any) -> np.ndarray:
        return np.where(np.equal(*self.entries), 1, 2**0.5).astype(dtype)

    def of_blocks(self, block: jax.Array, corner: jax.Array) -> jax.Array:
        """Packed along the last axis."""
        packed = jnp.concatenate([block[(..., *np.triu_indices(self.rank))], corner[..., None]], -1)
        return packed * jnp.broadcast_to(self.scales(block.dtype), packed.shape)

    def pack(self, matrix: jax.Array) -> jax.Array:
        return (matrix + matrix.T)[self.entries] * self.scales(matrix.dtype) / 2

    def unpack(self, vector: jax.Array) -> jax.Array:
        (i, j), vector = self.entries, vector / self.scales(vector.dtype)
        return (
            jnp.zeros((self.rank + 1,) * 2, vector.dtype).at[i, j].set(vector).at[j, i].set(vector)
        )

    def product(self, A: jax.Array, B: jax.Array) -> jax.Array:
        """The matrix of D ↦ (ADB + BDA)/2."""
        (i, j), scales = self.entries, self.scales(A.dtype)
        pairs = ((i, i, j, j), (i, j, j, i), (j, i, i, j), (j, j, i, i))
        total = sum(A[a][:, b] * B[c][:, d] for a, b, c, d in pairs)
        return total * np.outer(scales, scales) / 4


def best_weights(packing: Packing, hessian: jax.Array, cost: jax.Array, noise: Any) -> jax.Array:
    """The matrix W ⪰ 0 of trace 1 that minimises ½⟨W, H·W⟩ + ⟨cost, W⟩, for a cost ⪰ 0.

    A predictor-corrector interior point method with the direction of Helmberg, Rendl, Vanderbei and
    Wolkowicz (1996). Every iterate is feasible, so a failed factorisation only ends it early.
    """
    order, eps = packing.rank + 1, tree.eps(cost)
    identity = jnp.eye(order, dtype=cost.dtype)
    trace = packing.pack(identity)

    def value(W: jax.Array) -> jax.Array:
        w = packing.pack(W)
        return w @ (hessian @ w / 2 + cost)

    def advance(old: Any) -> Any:
        W, Z, shift, done, rounds = old
        roots = jnp.linalg.cholesky(jnp.stack([W, Z]))
        inverse_roots = solve_triangular(roots, jnp.stack([identity] * 2), lower=True)
        inverse = inverse_roots[0].T @ inverse_roots[0]
        system = hessian + packing.product(inverse, Z)
        factor = jnp.linalg.cholesky(system + 4 * eps * jnp.diag(jnp.diagonal(system))), True
        along_trace = cho_solve(factor, trace)
        gradient = hessian @ packing.pack(W) + cost + shift * trace

        def direction(target: jax.Array) -> Any:
            way = cho_solve(factor, packing.pack(target) - gradient)
            rise = (trace @ way) / (trace @ along_trace)
            dW = packing.unpack(way - rise * along_trace)
            dZ = packing.unpack(packing.pack(target - Z - inverse @ dW @ Z))
            scaled = inverse_roots @ jnp.stack([dW, dZ]) @ inverse_roots.mT
            length = TO_BOUNDARY / jnp.maximum(-jnp.min(jnp.linalg.eigvalsh(scaled)), TO_BOUNDARY)
            return dW, dZ, rise, length

        gap = jnp.vdot(W, Z)
        dW, dZ, _, length = direction(0 * identity)
        centring = (jnp.vdot(W + length * dW, Z + length * dZ) / gap) ** 2
        dW, dZ, rise, length = direction(centring * gap / order * inverse - inverse @ dW @ dZ)
        new = W + length * dW, Z + length * dZ, shift + length * rise
        done |= ~tree.all_finite(new)
        W, Z, shift = tree.where(done, old[:3], new)
        return W, Z, shift, done | (jnp.vdot(W, Z) <= ACCURACY * value(W) + noise), rounds + 1

    gradient = packing.unpack(hessian @ trace / order + cost)
    shift = 2 * jnp.linalg.norm(gradient) + noise
    start = identity / order, gradient + shift * identity, shift, jnp.asarray(False), jnp.int32(0)
    W = lax.while_loop(lambda c: any_lane(~c[3] & (c[4] < MOST_ROUNDS)), advance, start)[0]
    return W / jnp.trace(W)
