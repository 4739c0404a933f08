"""Regularisation paths: time to accuracy beside the specialist solvers and beside vmapped jaxopt."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse

import jaxcvx as cx
from benchmarks import adelie, solvers, workloads
from benchmarks.harness import (
    ACCURACY,
    Row,
    Timing,
    best_of,
    product_times,
    time_to_accuracy,
    timed,
)
from benchmarks.memory import apart, watch
from benchmarks.workloads import Path, synthetic

TARGETS = {"wide": 4.0, "tall": 1.0, "folds": 1.5, "a9a": 2.0, "w8a": 1.5, "news20": 1.0}
JAXOPT_TARGETS = {"tall": (10.0, 3.0), "a9a": (50.0, None), "wide": (100.0, 5.0)}
"""With no method named, and with `Nesterov()`."""
FIRST_CALL = 5.0


def _optima(path: Path) -> np.ndarray:
    """The best known: certified to 1e-9, a thousandth of the accuracy that is asked."""
    sols = solvers.sweep(path, 1e-9)
    assert sols.certified.all()
    return path.objectives(solvers.points(path, sols))


def _fastest(path: Path, peers: dict, optima: np.ndarray, enough: float) -> tuple[str, Timing]:
    """A peer is given up once it has not reached the accuracy in the time of a better one."""
    best = "", Timing(enough, np.nan)
    for name, solver in peers.items():
        found = time_to_accuracy(solver, path.objectives, optima, enough=best[1].seconds)
        best = (name, found) if not best[0] or found.seconds < best[1].seconds else best
    return best


def _row(path: Path, ours: Timing, name: str, theirs: Timing, target: float | None) -> Row:
    note = f"tol {ours.tol:g}; " + (
        "the peer had not reached the accuracy by then"
        if np.isnan(theirs.tol)
        else f"the peer's {theirs.tol:g}"
    )
    return Row(path.name, ours.seconds, name, theirs.seconds, target, note=note)


def _beside_specialists(path: Path, target: float | None = None) -> Row:
    solver, optima = solvers.ours(path), _optima(path)
    ours = time_to_accuracy(solver, path.objectives, optima)
    fastest = _fastest(path, solvers.specialists(path), optima, np.inf)
    if adelie.fits(path):
        found = adelie.time_to_accuracy(path, optima, ACCURACY, fastest[1].seconds)
        fastest = ("adelie", found) if found.seconds < fastest[1].seconds else fastest
    row = _row(path, ours, *fastest, target)
    return replace(
        row, note=f"{row.note}; {best_of(lambda: solver(None)):.3g} s at the default tol"
    )


def specialists() -> Iterator[Row]:
    for name, target in TARGETS.items():
        yield _beside_specialists(getattr(workloads, name)(), target)


def grouped() -> Iterator[Row]:
    for path in workloads.groups(), workloads.multi_task():
        yield _beside_specialists(path, 2.0)


def others() -> Iterator[Row]:
    for path in (
        synthetic("lasso, 200×10,000, uncorrelated", 200, 10_000, correlation=0),
        synthetic("lasso, 2,000×2,000, correlation 0.9", 2000, 2000, correlation=0.9),
        synthetic("lasso with intercept, 20,000×300", 20_000, 300, intercept=True),
        synthetic("elastic net with intercept, 500×4,000", 500, 4000, l1_share=0.5, intercept=True),
        synthetic("L1 logistic, 2,000×1,000, 32 strengths", 2000, 1000, 32, logistic=True),
        synthetic("lasso, 300×50", 300, 50),
        workloads.colon(),
    ):
        yield _beside_specialists(path)


def jaxopt() -> Iterator[Row]:
    """A run of jaxopt takes minutes on some of these, so it is cut short once past the target."""
    for name, (target, named_target) in JAXOPT_TARGETS.items():
        path = getattr(workloads, name)()
        optima = _optima(path)
        ours = time_to_accuracy(solvers.ours(path), path.objectives, optima)
        sides = [(path, ours, target)]
        if named_target:
            named = time_to_accuracy(solvers.ours(path, cx.Nesterov()), path.objectives, optima)
            sides.append((replace(path, name=f"{path.name}, `Nesterov()`"), named, named_target))
        enough = max(timing.seconds * target for _, timing, target in sides)
        peer = _fastest(path, solvers.jaxopt(path), optima, enough)
        yield from (_row(path, timing, *peer, target) for path, timing, target in sides)


def _first_and_second(name: str) -> list[float]:
    solver = solvers.ours(getattr(workloads, name)())
    return [timed(lambda: solver(None))[0] for _ in range(2)]


def first_call() -> Iterator[Row]:
    for name in TARGETS:
        first, second = apart(_first_and_second, name)
        yield Row(f"first call less the second, {name}", first - second, "limit", FIRST_CALL, 1.0)


def _cost(rows: int = 4000, columns: int = 400, lanes: int = 64, classes: int = 0) -> list[float]:
    if classes:
        loss = cx.Softmax(*workloads.probe(rows, 64, classes), intercept=True)
        decays = {"t": np.geomspace(1, 1e-3, 8)}
        call = functools.partial(cx.sweep, lambda t: loss + cx.SquaredL2(t), decays)
    else:
        call = functools.partial(solvers.ours(synthetic("", rows, columns, lanes)), None)
    call()
    return [best_of(call), watch(call)[0]["rise"]]


def growth() -> Iterator[Row]:
    lasso, probe = apart(_cost), apart(_cost, 4000, 0, 0, 5)
    for what, base, size in (
        ("4,000×400 lasso path with ten times the rows", lasso, (40_000,)),
        ("4,000×400 lasso path with ten times the columns", lasso, (4000, 4000)),
        ("4,000×400 lasso path with ten times the lanes", lasso, (4000, 400, 640)),
        ("4,000×64 probe of 5 classes with ten times as many", probe, (4000, 0, 0, 50)),
    ):
        for kind, unit, small, large in zip(
            ("time", "peak memory"), ("s", "MB"), base, apart(_cost, *size), strict=True
        ):
            yield Row(
                f"{kind} of a {what}", large, "twelve times that before", 12 * small, 1.0, unit
            )


def scaling() -> Iterator[Row]:
    for path in workloads.wide(), workloads.tall(), workloads.a9a():
        units = 10 ** np.random.default_rng(0).uniform(-3, 3, path.X.shape[1])
        scaled = replace(path, X=path.X @ scipy.sparse.diags_array(units))
        scaled = scaled.with_grid(len(path.lams), 0.01) if path.l1_share else scaled
        assert (
            solvers.sweep(scaled, None).certified.all() & solvers.sweep(path, None).certified.all()
        )
        after, before = (best_of(lambda p=p: solvers.sweep(p, None)) for p in (scaled, path))
        name = f"{path.name}, columns scaled by 1e-3 to 1e3"
        yield Row(name, after, "three times the unscaled", 3 * before, 1.0, note="all certified")


def products() -> Iterator[Row]:
    """The share of the time in dense matrix products, from JAX's profiler."""
    for path in workloads.wide(), workloads.tall(), workloads.folds():
        solver = solvers.ours(path)
        solver(None)
        whole, times = product_times(lambda solver=solver: solver(None))
        spent = sum(map(sum, times))
        yield Row(f"{path.name}, whole call", whole, "its matrix products", spent)


def run() -> Iterator[Row]:
    for part in specialists, grouped, others, jaxopt, first_call, growth, scaling, products:
        yield from part()
