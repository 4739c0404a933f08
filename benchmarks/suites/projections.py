"""Projections of a million entries against optax's."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from optax import projections

import jaxcvx as cx
from benchmarks.harness import Row, best_of

SIZE = 10**6
RADII = 1.0, 1e5
"""The passes over the entries depend on how many stay: a handful, or about a fifth."""
PEERS = {cx.Simplex: projections.projection_simplex, cx.L1Ball: projections.projection_l1_ball}


def run() -> Iterator[Row]:
    v = jnp.asarray(np.random.default_rng(0).normal(size=SIZE))
    for kind, peer in PEERS.items():
        both = jax.jit(lambda v, radius, kind=kind: kind(radius).project(v)), jax.jit(peer)
        for radius in RADII:
            found, wanted = (np.asarray(project(v, radius)) for project in both)
            ours, theirs = (best_of(lambda f=f, r=radius: f(v, r)) for f in both)
            yield Row(
                f"{kind.__name__}({radius:g}).project, {SIZE} normal entries",
                ours,
                f"optax {peer.__name__}",
                theirs,
                target=1.0,
                note=f"{np.count_nonzero(found)} non-zeros, differ by {abs(found - wanted).max():.0e}",
            )
