"""A pass of `SAGA` at its default batch size, against scikit-learn's compiled one."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

import jaxcvx as cx
from benchmarks.harness import Row, best_of

ROWS, FEATURES, STRENGTH, PASSES = 50_000, 100, 1e-3, 10


def _data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, FEATURES))
    return X, X @ rng.normal(size=FEATURES) / FEATURES**0.5 + rng.normal(size=ROWS)


def _compare(name, loss, X, y, row_value, estimator) -> Iterator[Row]:
    def ours(passes):
        problem = loss(X, y) + cx.SquaredL2(STRENGTH)
        return np.asarray(cx.solve(problem, cx.SAGA(), tol=0, max_steps=passes).x)

    def theirs(passes):
        fixed = {"solver": "saga", "tol": 0, "fit_intercept": False, "random_state": 0}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return estimator.set_params(max_iter=passes, **fixed).fit(X, y).coef_.ravel()

    def objective(x):
        return np.mean(row_value(X @ x)) + STRENGTH / 2 * x @ x

    best = objective(ours(10 * PASSES))
    errors = [objective(solver(PASSES)) / best - 1 for solver in (ours, theirs)]
    ours(1)
    many, one = ([best_of(lambda s=s, n=n: s(n)) for s in (ours, theirs)] for n in (PASSES, 1))
    workload, peer = f"{name}, {ROWS:,}×{FEATURES}", "scikit-learn saga"
    yield Row(
        f"one SAGA pass of {PASSES}, set-up included; {workload}",
        many[0] / PASSES,
        peer,
        many[1] / PASSES,
        target=3.0,
        note="relative error after them {:.0e} against {:.0e}".format(*errors),
    )
    further = [(a - b) / (PASSES - 1) for a, b in zip(many, one, strict=True)]
    yield Row(f"each further pass; {workload}", further[0], peer, further[1], target=3.0)
    note = "ours also fills the table and proves a gap at both ends"
    yield Row(f"a whole call of one pass; {workload}", one[0], peer, one[1], note=note)


def saga() -> Iterator[Row]:
    X, y = _data()
    labels = np.sign(y)
    yield from _compare(
        "ridge logistic",
        cx.Logistic,
        X,
        labels,
        lambda z: np.logaddexp(0, -labels * z),
        LogisticRegression(C=1 / (ROWS * STRENGTH)),
    )
    ridge = Ridge(alpha=ROWS * STRENGTH)
    yield from _compare("ridge", cx.LeastSquares, X, y, lambda z: (z - y) ** 2 / 2, ridge)


def run() -> Iterator[Row]:
    yield from saga()
