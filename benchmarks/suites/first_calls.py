"""First calls, compilation included, each in a new process with no cache on disk.

The unit is the first call of a jitted FISTA sweep that is written by hand, in the same process.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcvx as cx
from benchmarks.harness import Row, timed
from benchmarks.memory import apart

_rng = np.random.default_rng(0)
X = _rng.normal(size=(1000, 200))
Y = X[:, ::20].sum(axis=1) + _rng.normal(size=1000)
LAMS, FOLDS = np.geomspace(1, 0.01, 24), np.arange(1000) % 5 != np.arange(5)[:, None]


def _lasso(lam: Any = 0.1) -> cx.Function:
    return cx.LeastSquares(X, Y) + cx.L1(lam)


def _folds(lam: Any, rows: Any) -> cx.Function:
    return cx.Logistic(X, Y > 0, weights=rows, intercept=True) + cx.L1(lam / 10)


CALLS: dict[str, tuple[Callable[[], Any], float]] = {
    "`solve`, lasso, `Nesterov()`": (lambda: cx.solve(_lasso(), cx.Nesterov()), 5),
    "`sweep` of `HeavyBall`, 9 lanes, `tol=0`, with history": (
        lambda: cx.sweep(
            lambda a, b: (cx.LeastSquares(X, Y), cx.HeavyBall(a, b)),
            {"a": [0.1, 0.2, 0.3], "b": [0.0, 0.3, 0.6]},
            tol=0,
            max_steps=100,
            history=True,
        ),
        6,
    ),
    "`solve`, lasso": (lambda: cx.solve(_lasso()), 8),
    "`sweep`, lasso, 24 strengths": (lambda: cx.sweep(_lasso, {"lam": LAMS}), 8),
    "`sweep`, L1 logistic with an intercept, 24 strengths × 5 folds": (
        lambda: cx.sweep(_folds, {"lam": LAMS, "rows": FOLDS}),
        12,
    ),
    "`jit(grad(...))` of a lasso solve": (
        lambda: jax.jit(jax.grad(lambda lam: cx.solve(_lasso(lam)).x.sum()))(0.1),
        15,
    ),
    "`solve`, a QP with 20 variables and 30 inequalities": (
        lambda: cx.solve(
            cx.Quadratic(X[:40, :20].T @ X[:40, :20], Y[:20])
            + cx.Polyhedron(X[:30, 20:40], abs(Y[:30]))
        ),
        15,
    ),
}


def _by_hand(rows: int) -> float:
    def fista(lam: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> Any:
            x, y, t = carry
            u = y - 0.4 * jax.grad(lambda w: jnp.mean((A @ w - b) ** 2) / 2)(y)
            new, s = (
                jnp.sign(u) * jnp.maximum(abs(u) - 0.4 * lam, 0),
                (1 + jnp.sqrt(1 + 4 * t * t)) / 2,
            )
            return (new, new + (t - 1) / s * (new - x), s), None

        return jax.lax.scan(step, (jnp.zeros(200), jnp.zeros(200), 1.0), length=20)[0][0]

    return timed(lambda: jax.jit(jax.vmap(fista, (0, None, None)))(LAMS, X[:rows], Y[:rows]))[0]


def _first_call(name: str) -> list[float]:
    unit = statistics.median(_by_hand(1000 - k) for k in range(5))
    return [timed(CALLS[name][0])[0], unit]


def calls() -> Iterator[Row]:
    for name, (_, limit) in CALLS.items():
        seconds, unit = apart(_first_call, name)
        yield Row(name, seconds / unit, "limit", limit, 1.0, "units", f"{seconds:.2f} s")


def _maps() -> int:
    return len(Path("/proc/self/maps").read_text().splitlines())


def _shapes(similar: bool) -> list[float]:
    """The first call's time; and of the others the mean time, and the memory maps that they add."""
    count, seconds, maps = 24 if similar else 300, [], []
    for k in range(count):
        rows, columns = (507 + 7 * k, 60 + 12 * k // 23) if similar else (20 + k, 5 + k % 90)
        problem = cx.LeastSquares(X[:rows, :columns], Y[:rows]) + cx.L1(0.1)
        method = None if similar else cx.ProximalGradient(0.1)
        seconds.append(timed(lambda p=problem, m=method: cx.solve(p, m, tol=1e-2))[0])
        maps.append(_maps())
    return [seconds[0], statistics.mean(seconds[1:]), (maps[-1] - maps[0]) / (count - 1), max(maps)]


def shapes() -> Iterator[Row]:
    first, mean, maps, _ = apart(_shapes, True)
    name = "24 lassos from 507×60 to 668×72"
    yield Row(f"{name}, the mean call", mean, "the first", first, 5.0)
    yield Row(f"{name}, added by each", maps, "limit", 100, 1.0, "memory maps")


def session() -> Iterator[Row]:
    most = apart(_shapes, False)[-1]
    yield Row(
        "300 unlike shapes, at most", most, "half of Linux's limit", 32_765, 1.0, "memory maps"
    )


def run() -> Iterator[Row]:
    for part in calls, shapes, session:
        yield from part()
