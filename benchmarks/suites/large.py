"""The sweeps that take a peer seconds or minutes. jaxcvx runs at its default `tol`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.special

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
from benchmarks.workloads import Path, synthetic

DECAYS = np.geomspace(1, 1e-5, 16)
LONGEST = 120.0
"""Seconds, after which a peer's search for a tolerance is given up."""


def _ours(call: Callable[[], Any]) -> tuple[float, float, cx.Solution]:
    """The first call's time, the warm time, and the solutions."""
    first, sols = timed(call)
    assert sols.certified.all()
    return first, best_of(call, 1 if first > 20 else 3), sols


def _rows(
    name: str, first: float, warm: float, peer: str, theirs: Timing, *targets: float
) -> Iterator[Row]:
    """That of the warm call; and with a second target, that of the first call."""
    how = "short of the accuracy" if np.isnan(theirs.tol) else f"at tol {theirs.tol:g}"
    note = f"first call {first:.3g} s; peer {how}"
    yield Row(name, warm, peer, theirs.seconds, targets[0], note=note)
    for target in targets[1:]:
        yield Row(f"{name}, first call", first, peer, theirs.seconds, target)


def _probe(name: str, X: np.ndarray, labels: np.ndarray, *targets: float) -> Iterator[Row]:
    from sklearn.linear_model import LogisticRegression

    def objectives(points: Any) -> np.ndarray:
        rows, exact = np.arange(len(X)), X.astype(float)
        return np.array(
            [
                decay / 2 * np.sum(np.float64(w) ** 2)
                - scipy.special.log_softmax(exact @ w + b, axis=1)[rows, labels].mean()
                for decay, w, b in zip(DECAYS, *points, strict=True)
            ]
        )

    def peer(tol: float) -> Any:
        model = LogisticRegression(tol=tol, max_iter=10_000, warm_start=True)
        fits = (model.set_params(C=1 / (decay * len(X))).fit(X, labels) for decay in DECAYS)
        with warnings.catch_warnings(action="ignore"), solvers.one_scipy_thread():
            return tuple(zip(*((m.coef_.T.copy(), m.intercept_.copy()) for m in fits), strict=True))

    def build(decay: Any) -> cx.Function:
        return cx.Softmax(X, labels, intercept=True) + cx.SquaredL2(decay)

    first, warm, sols = _ours(lambda: cx.sweep(build, {"decay": DECAYS}))
    best = objectives(tuple(map(np.asarray, sols.x)))
    theirs = time_to_accuracy(peer, objectives, best, 10.0 ** -np.arange(3, 9), LONGEST, 1e-4)
    return _rows(name, first, warm, "scikit-learn", theirs, *targets)


def probes() -> Iterator[Row]:
    from sklearn.datasets import load_digits

    yield from _probe(
        "softmax probe, 10,000×256, 20 classes, float32", *workloads.probe(), 5.0, 2.0
    )
    X, labels = load_digits(return_X_y=True)
    yield from _probe("softmax probe, digits, float32", np.float32(X / 16), labels, 1.0)


def _products(name: str, call: Callable[[], Any], X: np.ndarray, columns: int) -> Iterator[Row]:
    """The two longest products are those of a pass, whose lanes have so many `columns` in all."""
    call()
    whole, times = product_times(call)
    yield Row(f"{name}, whole call", whole, "its matrix products", sum(map(sum, times)))
    bare, operands = jax.jit(lambda w, X: w @ X.T @ X), jax.device_put((X[:columns], X))
    ours, theirs = sum(map(np.mean, times[:2])), best_of(lambda: bare(*operands), 20)
    rate = f"{4e-9 * columns * X.size / ours:.0f} GFLOP/s"
    yield Row(f"{name}, products of a pass", ours, "bare", theirs, note=rate)


def products() -> Iterator[Row]:
    X, labels = workloads.probe()
    loss = cx.Softmax(X, labels, intercept=True)
    probe = functools.partial(cx.sweep, lambda t: loss + cx.SquaredL2(t), {"t": DECAYS})
    yield from _products("softmax probe", probe, X, 2 * 20)
    path = workloads.large_logistic()
    yield from _products(path.name, lambda: solvers.sweep(path, None), path.X, 8)


def beside_peers(path: Path, *targets: float, others: bool = True) -> Iterator[Row]:
    """Each peer gets the loosest tolerance at which it matches our objectives."""
    first, warm, sols = _ours(lambda: solvers.sweep(path, None))
    best, fastest = path.objectives(solvers.points(path, sols)), ("", Timing(LONGEST, np.nan))
    if adelie.fits(path):
        fastest = "adelie", adelie.time_to_accuracy(path, best, ACCURACY, LONGEST)
    for name, solver in solvers.specialists(path).items() if others else ():
        found = time_to_accuracy(solver, path.objectives, best, enough=fastest[1].seconds)
        fastest = (name, found) if not fastest[0] or found.seconds < fastest[1].seconds else fastest
    return _rows(path.name, first, warm, *fastest, *targets)


def logistic() -> Iterator[Row]:
    """The other peers take minutes on the two large ones, where only adelie runs."""
    yield from beside_peers(workloads.large_logistic(), 3.0, others=False)
    yield from beside_peers(workloads.words(), 0.7, others=False)


def lasso() -> Iterator[Row]:
    yield from beside_peers(synthetic("lasso, 2,000×20,000, 64 strengths", 2000, 20_000), 8.0, 2.0)


def cross_validation() -> Iterator[Row]:
    from sklearn.linear_model import LogisticRegressionCV

    wide = replace(workloads.wide(), folds=5, name="`cross_validate`, wide lasso, 5 folds × 64")

    def choose(path: Path, kind: Any, penalty: cx.Function) -> cx.Solution:
        return cx.cross_validate(kind(path.X, path.y), penalty, path.lams, folds=path.masks()).lanes

    first, warm, sols = _ours(lambda: choose(wide, cx.LeastSquares, cx.L1()))
    best = wide.objectives(np.asarray(sols.x)[:, :-1].swapaxes(0, 1))
    found = {"adelie": adelie.time_to_accuracy(wide, best, ACCURACY, LONGEST)}
    for name, solver in (solvers.celer(wide) | solvers.scikit_learn(wide)).items():
        least = min(timing.seconds for timing in found.values())
        found[name] = time_to_accuracy(solver, wide.objectives, best, enough=least)
    yield from _rows(wide.name, first, warm, *min(found.items(), key=lambda u: u[1].seconds), 2.0)

    a9a = replace(workloads.a9a(), folds=5, lams=np.geomspace(1e-1, 1e-4, 64))
    first, warm, sols = _ours(lambda: choose(a9a, cx.Logistic, cx.SquaredL2()))
    splits = [(np.flatnonzero(mask), np.flatnonzero(~mask)) for mask in a9a.masks()]

    def peer(tol: float) -> np.ndarray:
        options = {"solver": "newton-cholesky", "fit_intercept": False, "l1_ratios": (0,)}
        model = LogisticRegressionCV(Cs=1 / (a9a.lams * 0.8 * len(a9a.y)), cv=splits, tol=tol)
        model.set_params(scoring="neg_log_loss", use_legacy_attributes=False, **options)
        with solvers.one_scipy_thread():
            return model.fit(a9a.X, a9a.y).coefs_paths_[:, 0, :, 0]

    best = a9a.objectives(np.asarray(sols.x)[:, :-1].swapaxes(0, 1))
    theirs = time_to_accuracy(peer, a9a.objectives, best, 10.0 ** -np.arange(3, 10), LONGEST)
    name = "`cross_validate`, ridge logistic on a9a, 5 folds × 64"
    yield from _rows(name, first, warm, "scikit-learn", theirs, 2.0)


def own_loss() -> Iterator[Row]:
    import jax.numpy as jnp

    path = synthetic("", 5000, 500, 32, logistic=True)
    losses = (
        cx.RowLoss(lambda z, y: jnp.logaddexp(0, -y * z), path.X, path.y),
        cx.Logistic(path.X, path.y),
    )
    own, built_in = (
        _ours(lambda f=f: cx.sweep(lambda t: f + cx.L1(t), {"t": path.lams}))[1] for f in losses
    )
    yield Row("L1 logistic as a `RowLoss`, 5,000×500", own, "`Logistic`", built_in, 1 / 1.5)


def run() -> Iterator[Row]:
    for part in probes, products, logistic, lasso, cross_validation, own_loss:
        yield from part()
