"""`Bundle` on a batch of small problems against HiGHS, and what its working set saves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.optimize import linprog

import jaxcvx as cx
from benchmarks.data import DATA
from benchmarks.harness import Row, best_of


def max_affine() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    As, bs = rng.normal(size=(256, 100, 20)), rng.normal(size=(256, 100))

    @jax.jit
    @jax.vmap
    def ours(A: Any, b: Any) -> Any:
        return cx.solve(cx.MaxAffine(A, b), cx.Bundle(), tol=1e-8, max_steps=300)

    def highs() -> list[float]:
        cost, ones = np.eye(21)[-1], np.ones((100, 1))
        pairs = zip(As, bs, strict=True)
        return [linprog(cost, np.hstack([A, -ones]), -b, bounds=(None, None)).fun for A, b in pairs]

    sols = ours(As, bs)
    error = np.max(abs(sols.value / np.array(highs()) - 1))
    assert sols.converged.all() and error <= 1e-8
    note = f"at most {sols.steps.max()} steps; the largest relative error is {error:.0e}"
    name = "256 MaxAffine of 100×20, vmap"
    yield Row(name, best_of(lambda: ours(As, bs)), "HiGHS in a loop", best_of(highs), note=note)


def working_set() -> Iterator[Row]:
    if not DATA.is_dir():
        return
    problem = cx.problems.linear_ordering(cx.io.read_lolib(DATA / "lolib" / "N-t59b11xx"))

    def measured(method: cx.Bundle) -> tuple[float, float]:
        def solve() -> Any:
            return cx.solve(problem, method, tol=0, max_steps=80)

        value = float(solve().value)
        return best_of(solve), value

    (ours, value), (theirs, whole) = measured(cx.Bundle(working_set=2000)), measured(cx.Bundle())
    name, note = "N-t59b11xx, 80 steps, working_set=2000", f"bounds {value:.1f} and {whole:.1f}"
    yield Row(name, ours, "Bundle()", theirs, note=note)


def run() -> Iterator[Row]:
    yield from max_affine()
    yield from working_set()
