"""Sweeps inside the user's own `jit` and `vmap`, and how often a sweep would block a GPU's host."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxcvx as cx
from benchmarks import solvers, workloads
from benchmarks.harness import Row, best_of
from benchmarks.memory import apart


def _warm(call: Any) -> float:
    call()
    return best_of(call)


def under_jit() -> Iterator[Row]:
    """A dense X is an argument. A SciPy matrix cannot be one, so its operator is."""
    for name in "wide", "tall", "folds", "a9a", "w8a", "news20":
        path = getattr(workloads, name)()
        X = cx.LeastSquares(path.X, path.y).X
        traced = jax.jit(lambda X, lams, p=path: solvers.sweep(replace(p, X=X, lams=lams), None))
        eager = _warm(lambda p=replace(path, X=X): solvers.sweep(p, None))  # noqa: B008
        inside = _warm(lambda f=traced, X=X, p=path: f(X, p.lams))
        yield Row(f"{path.name}, under `jit`", inside, "the eager call", eager, 1 / 1.5)


def layers() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    atoms, signals = np.float32(rng.normal(size=(64, 128))), np.float32(rng.normal(size=(256, 64)))
    tiny = np.float32(rng.normal(size=(100_000, 20, 6)))

    def coding(method: Any) -> float:
        def energy(D: jax.Array) -> jax.Array:
            codes = jax.vmap(lambda y: cx.solve(cx.LeastSquares(D, y) + cx.L1(0.1), method).x)(
                signals
            )
            return (codes**2).sum()

        step = jax.jit(jax.value_and_grad(energy))
        return _warm(lambda: step(atoms))

    def fits(method: Any) -> float:
        def fit(rows: jax.Array) -> jax.Array:
            return cx.solve(cx.LeastSquares(rows[:, 1:], rows[:, 0]) + cx.L1(0.1), method).x

        every = jax.jit(jax.vmap(fit))
        return _warm(lambda: every(tiny))

    for name, cost in {
        "sparse coding, 256 signals, 64×128, with its gradient": coding,
        "100,000 lassos of 20×5": fits,
    }.items():
        yield Row(name, cost(None), "`Nesterov()`", cost(cx.Nesterov()), 1.0)


def _counts(name: str) -> dict[str, int]:
    counts, loop, switch = collections.Counter[str](), jax.lax.while_loop, jax.lax.switch

    def counted(key: str, fn: Any) -> Any:
        def wrapped(*args: Any) -> Any:
            jax.debug.callback(lambda: counts.update([key]))
            return fn(*args)

        return wrapped

    def reading(fn: Any) -> Any:
        def wrapped(value: Any, *args: Any, **options: Any) -> Any:
            counts["reads"] += any(isinstance(u, jax.Array) for u in jax.tree.leaves(value))
            return fn(value, *args, **options)

        return wrapped

    def cond(test: Any, yes: Any, no: Any, *operands: Any) -> Any:
        return jax.lax.switch(jax.numpy.int32(test), [no, yes], *operands)

    path = getattr(workloads, name)()
    with mock.patch.multiple(
        jax.lax,
        while_loop=lambda test, body, start: loop(test, counted("trips", body), start),
        switch=lambda k, branches, *u: switch(k, [counted("branches", b) for b in branches], *u),
        cond=cond,
    ):
        jax.block_until_ready(solvers.sweep(path, None))
        jax.effects_barrier()
        counts.clear()
        with (
            mock.patch.object(jax, "device_get", reading(jax.device_get)),
            mock.patch.object(np, "asarray", reading(np.asarray)),
        ):
            solvers.sweep(path, None)
        jax.effects_barrier()
    return counts


def host() -> Iterator[Row]:
    for name, blocks in ("wide", 8), ("news20", 4):
        counts = apart(_counts, name)
        note = f"and {counts['branches']} branches"
        yield Row(
            f"{name}: loops with a traced bound", counts["trips"], "limit", 100, 1.0, "trips", note
        )
        yield Row(
            f"{name}: from the device", counts["reads"], "two a block", 2 * blocks, 1.0, "reads"
        )


def run() -> Iterator[Row]:
    for part in under_jit, layers, host:
        yield from part()
