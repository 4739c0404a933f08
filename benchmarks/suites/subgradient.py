"""Many lanes of `Subgradient` against the loop that a user would write with optax."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcvx as cx
from benchmarks.harness import Row, best_of

LANES, PIECES, VARIABLES, STEPS = 1024, 100, 20, 3000


def _by_autodiff(A, b, x):
    return jax.value_and_grad(lambda x: jnp.max(A @ x + b))(x)


def _by_argmax(A, b, x):
    pieces = A @ x + b
    return jnp.max(pieces), A[jnp.argmax(pieces)]


def _optax_loop(oracle):
    """The best point and value of each lane, with the step a/√k."""

    def lane(A, b, a):
        optimiser = optax.sgd(lambda count: a / jnp.sqrt(count + 1.0))

        def step(carry, _):
            x, state, best_x, best = carry
            value, gradient = oracle(A, b, x)
            best_x, best = jnp.where(value < best, x, best_x), jnp.minimum(value, best)
            updates, state = optimiser.update(gradient, state)
            return (optax.apply_updates(x, updates), state, best_x, best), None

        x = jnp.zeros(A.shape[1])
        return jax.lax.scan(step, (x, optimiser.init(x), x, jnp.inf), length=STEPS + 1)[0][2:]

    return jax.jit(jax.vmap(lane, (None, None, 0)))


def lanes() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(PIECES, VARIABLES)), rng.normal(size=PIECES)
    sizes = np.geomspace(1e-3, 1, LANES)

    def ours():
        f = cx.MaxAffine(A, b)
        sols = cx.sweep(
            lambda a: (f, cx.Subgradient(cx.steps.Diminishing(a))),
            {"a": sizes},
            tol=0,
            max_steps=STEPS,
        )
        return np.asarray(sols.x), np.asarray(sols.value)

    values = ours()[1]
    seconds = best_of(ours)
    for name, oracle in (("jax.grad", _by_autodiff), ("argmax", _by_argmax)):
        loop = _optax_loop(oracle)

        def theirs(loop=loop):
            return jax.tree.map(np.asarray, loop(A, b, sizes))

        difference = np.median(abs(theirs()[1] - values))
        yield Row(
            f"{LANES} subgradient lanes, {PIECES}×{VARIABLES} MaxAffine, {STEPS} steps",
            seconds,
            f"optax in vmap and scan, {name}",
            best_of(theirs),
            target=1.0,
            note=f"median difference of the best values {difference:.0e}",
        )


def run() -> Iterator[Row]:
    yield from lanes()
