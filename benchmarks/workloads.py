"""Regularisation paths to time: the data, the strengths, and the objective in NumPy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.signal
import scipy.sparse

import jaxcvx as cx
from benchmarks.data import DATA


@dataclass
class Path:
    """mean loss + λ·(l1_share·‖x‖₁ + (1 − l1_share)/2·‖x‖²), or λ·Σ‖x_g‖ with `group_size`.

    A solver returns an array (folds, strengths, features), with the intercept as a last feature.
    If y has a column for each of several tasks, each group of features holds one feature's tasks.
    """

    name: str
    X: Any
    y: np.ndarray
    lams: np.ndarray
    logistic: bool = False
    l1_share: float = 1.0
    intercept: bool = False
    group_size: int = 0
    folds: int = 0

    def masks(self) -> np.ndarray:
        """The training rows of each fold."""
        rows = np.arange(len(self.y))
        return (
            rows % self.folds != np.arange(self.folds)[:, None] if self.folds else rows[None] >= 0
        )

    def objectives(self, points: np.ndarray) -> np.ndarray:
        values = []
        for mask, x in zip(self.masks(), points, strict=True):
            w, b = (x[:, :-1], x[:, -1]) if self.intercept else (x, 0)
            z = self.X @ w.T.reshape(self.X.shape[1], -1) + b
            z, y = z[mask].reshape(-1, len(w)), self.y[mask].reshape(-1, 1)
            loss = np.logaddexp(0, -y * z) if self.logistic else (z - y) ** 2 / 2
            sizes = np.linalg.norm(w.reshape(len(w), -1, self.group_size or 1), axis=2)
            penalty = self.l1_share * sizes + (1 - self.l1_share) / 2 * sizes**2
            values.append(loss.sum(0) / mask.sum() + self.lams * penalty.sum(1))
        return np.array(values)

    def with_grid(self, count: int, ratio: float) -> Path:
        """Geometric strengths, from the least that gives x = 0 down by `ratio`."""
        y = self.y - self.y.mean() if self.intercept else self.y
        slope = self.X.T @ y / len(y) / (1 + self.logistic)
        top = np.linalg.norm(slope.reshape(-1, self.group_size or 1), axis=1).max() / self.l1_share
        return replace(self, lams=top * np.geomspace(1, ratio, count))


def synthetic(
    name: str, rows: int, columns: int, lanes: int = 64, correlation: float = 0.6, **options: Any
) -> Path:
    """Gaussian columns with correlation^|i−j|, 5% true non-zeros, noise at 0.3 of the signal."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(rows, columns))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    X = np.ascontiguousarray(scipy.signal.lfilter([1], [1, -correlation], shocks, axis=1))
    truth = np.zeros(columns)
    truth[rng.choice(columns, columns // 20, replace=False)] = rng.normal(size=columns // 20)
    signal = X @ truth
    y = signal + 0.3 * signal.std() * rng.normal(size=rows) + 3.0 * options.get("intercept", 0)
    y = np.sign(y) if options.get("logistic") else y
    return Path(name, X, y, np.empty(0), **options).with_grid(lanes, 0.01)


def wide() -> Path:
    return synthetic("wide lasso, 500×4,000, 64 strengths", 500, 4000)


def tall() -> Path:
    return synthetic("tall lasso, 4,000×1,000, 64 strengths", 4000, 1000)


def folds() -> Path:
    return synthetic("tall lasso, 5 folds × 64 strengths", 4000, 1000, folds=5)


def large_logistic() -> Path:
    return synthetic("L1 logistic, 20,000×2,000, 32 strengths", 20_000, 2000, 32, logistic=True)


def multi_task() -> Path:
    rng, X = np.random.default_rng(1), synthetic("", 500, 2000).X
    signal = X @ (rng.normal(size=(2000, 10)) * (rng.random((2000, 1)) < 0.05))
    y = signal + 0.3 * signal.std() * rng.normal(size=signal.shape)
    name = "multi-task lasso, 500×2,000, 10 tasks, 32 strengths"
    return Path(name, X, y, np.empty(0), group_size=10).with_grid(32, 0.01)


def groups() -> Path:
    return synthetic("group lasso, 500×2,000 in fives, 64 strengths", 500, 2000, group_size=5)


def a9a() -> Path:
    X, y = cx.io.read_libsvm(DATA / "libsvm" / "a9a.gz")
    lams = np.geomspace(1e-1, 1e-4, 32)
    return Path("ridge logistic, a9a, 32 strengths", X, y, lams, logistic=True, l1_share=0)


def w8a() -> Path:
    X, y = cx.io.read_libsvm(DATA / "libsvm" / "w8a.gz")
    return Path("L1 logistic, w8a, 32 strengths", X, y, np.empty(0), True).with_grid(32, 1e-3)


def news20() -> Path:
    X, y = cx.io.read_libsvm(DATA / "libsvm" / "news20.gz")
    norms = np.sqrt(X.multiply(X).sum(1).A1)
    X = scipy.sparse.csr_matrix(scipy.sparse.diags(1 / np.where(norms > 0, norms, 1)) @ X)
    X.sort_indices()
    labels = np.where(y == 1, 1.0, -1.0)
    return Path("sparse lasso, news20, 32 strengths", X, labels, np.empty(0)).with_grid(32, 0.01)


def colon() -> Path:
    X, y = cx.io.read_csv(DATA / "libsvm" / "colon-cancer.dense.txt.gz", 0)
    name = "L1 logistic with intercept, colon-cancer, 32 strengths"
    return Path(name, X, y, np.empty(0), True, intercept=True).with_grid(32, 0.01)


def words() -> Path:
    """Documents of 50 words from Zipf's law, in IDF values with unit rows."""
    rng, rows, columns = np.random.default_rng(0), 200_000, 100_000
    drawn = (columns ** rng.random(50 * rows)).astype(np.int32)
    X = scipy.sparse.csr_matrix(
        (np.ones(len(drawn)), drawn, np.arange(0, len(drawn) + 1, 50)), (rows, columns)
    )
    X.sum_duplicates()
    X.data = np.log(rows / np.bincount(X.indices, minlength=columns).clip(1))[X.indices]
    X.data /= np.repeat(np.sqrt(X.multiply(X).sum(1).A1), np.diff(X.indptr))
    signal = X @ (rng.normal(size=columns) * (rng.random(columns) < 0.1))
    y = np.sign(signal + 0.5 * signal.std() * rng.normal(size=rows))
    name = "sparse L1 logistic, 200,000×100,000, 32 strengths"
    return Path(name, X, y, np.empty(0), True).with_grid(32, 0.01)


def probe(
    rows: int = 10_000, columns: int = 256, classes: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """Like a network's frozen features: rectified, with a falling spectrum. And their labels."""
    rng = np.random.default_rng(0)
    labels, turn = (
        rng.integers(classes, size=rows),
        np.linalg.qr(rng.normal(size=(columns,) * 2))[0],
    )
    hidden = 0.2 * rng.normal(size=(classes, columns))[labels] + rng.normal(size=(rows, columns))
    mixed = hidden * (4 / np.sqrt(np.arange(1, columns + 1))) @ turn
    return np.float32(np.maximum(0, 0.3 + mixed)), labels
