"""The quadratic program in the weights, which every polyhedral method solves.

It is an active-set method (Belloni, Introduction to Bundle Methods, §11; Frangioni, Solving
Semidefinite Quadratic Problems within Nonsmooth Optimization Algorithms, 1996) that starts from the
last weights, so a new cut costs a few small Cholesky factorisations.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane

DAMPING = 8
"""This many eps·√rows are added to the unit diagonal, so that a singular face has a factor."""


class WeightLayout(NamedTuple):
    """The weights: `models` simplices of `capacity` each, then `equations` of any sign."""

    models: int
    capacity: int
    equations: int = 0

    @property
    def cuts(self) -> int:
        return self.models * self.capacity

    @property
    def signed(self) -> np.ndarray:
        return np.arange(self.cuts + self.equations) >= self.cuts

    def blocks(self, entries: jax.Array) -> jax.Array:
        return entries[: self.cuts].reshape(self.models, self.capacity)

    def spread(self, per_model: jax.Array) -> jax.Array:
        """One entry for each weight: that of its simplex, or 0 for an equation."""
        return jnp.pad(jnp.repeat(per_model, self.capacity), (0, self.equations))

    def heaviest(self, weights: jax.Array) -> jax.Array:
        """For each weight, the index of the largest one in its simplex."""
        first = np.arange(self.models, dtype=np.int32) * self.capacity
        return self.spread(jnp.argmax(self.blocks(weights), axis=1).astype(jnp.int32) + first)

    def relative(self, entries: jax.Array, pivot: jax.Array) -> jax.Array:
        """Each entry, or row, less that of its pivot."""
        signed = self.signed.reshape(-1, *[1] * (entries.ndim - 1))
        return entries - jnp.where(signed, 0, entries[pivot])


class _Face(NamedTuple):
    change: jax.Array
    support: jax.Array
    allowed: jax.Array
    settled: jax.Array
    done: jax.Array
    rounds: jax.Array


def improve_weights(
    layout: WeightLayout,
    hessian: jax.Array,
    gradient: jax.Array,
    weights: jax.Array,
    live: jax.Array,
    slack: Any = 0,
    wanted: Any = True,
) -> jax.Array:
    """The change Δ that minimises ⟨gradient, Δ⟩ + ½ΔᵀHΔ and keeps the weights in their simplices.

    Only `live` rows get weight, and a row enters if it gains more than `slack`. The largest weight
    of each simplex is eliminated, which leaves one Cholesky factorisation a round. Along a
    direction in which duplicate or dependent cuts make H singular, the damped Newton step is very
    long, so it ends at a bound and drops one of them. Returning Δ keeps a correction that is below
    the last digit of the weights.
    """
    size, eps, signed = len(weights), tree.eps(weights), layout.signed
    index, lengths = jnp.arange(size, dtype=jnp.int32), tree.safe_sqrt(jnp.diagonal(hessian))
    damping = DAMPING * eps * size**0.5

    def advance(face: _Face) -> _Face:
        now = jnp.where(signed, weights + face.change, jnp.maximum(weights + face.change, 0))
        pivot = layout.heaviest(now)
        slope = layout.relative(gradient + hessian @ face.change, pivot)
        reach = lengths + jnp.where(signed, 0, lengths[pivot])

        noise = slack + 2 * eps * reach * (lengths @ abs(face.change))
        gains = face.settled & face.allowed & ~face.support & (slope < -noise)
        scores = layout.blocks(jnp.where(gains, -slope, 0))
        enters = gains & (index == layout.heaviest(scores.ravel()))
        support = face.support | enters
        done = face.done | (face.settled & ~jnp.any(enters))

        free = support & ((index != pivot) | signed)
        reduced = layout.relative(layout.relative(hessian, pivot).T, pivot)
        flat = jnp.where(signed, 0, abs(slope))
        units = jnp.where(free, tree.ratio(1, jnp.sqrt(reach**2 + flat)), 0)
        system = units[:, None] * reduced * units[None] + jnp.diag(
            jnp.where(free, damping, 1 + 0 * now)
        )
        factor = lax.linalg.cholesky(system, symmetrize_input=False)
        way = -units * cho_solve((factor, True), units * slope)
        balance = layout.spread(jnp.sum(layout.blocks(way), axis=1))
        way = jnp.where((index == pivot) & ~signed, -balance, way)

        room = jnp.where((way < 0) & ~signed, tree.ratio(now, -way), jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        leaves = room <= length
        done |= ~jnp.all(jnp.isfinite(way))
        change = jnp.where(leaves, -weights, face.change + length * way)
        # A row that leaves as soon as it has entered alone is noise, and would cycle.
        useless = leaves & enters & (jnp.sum(enters) == 1)
        return _Face(
            change=jnp.where(done, face.change, change),
            support=support & ~leaves,
            allowed=face.allowed & ~useless,
            settled=~jnp.any(leaves),
            done=done,
            rounds=face.rounds + 1,
        )

    support, no = live & ((weights > 0) | signed), jnp.asarray(False)
    face = _Face(
        jnp.zeros_like(weights), support, live, no, no | ~jnp.asarray(wanted), jnp.int32(0)
    )
    return lax.while_loop(
        lambda face: any_lane(~face.done & (face.rounds < 3 * size + 10)), advance, face
    ).change
