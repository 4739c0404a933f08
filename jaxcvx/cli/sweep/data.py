"""The rows that a sweep learns from: where they come from, what their target is, and their folds."""

from __future__ import annotations

import argparse
import re
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcvx.io.libsvm import looks_like_libsvm, parse_libsvm
from jaxcvx.io.table import Table, parse_table
from jaxcvx.io.text import FileError, quoted, read_text

TWO_CLASS_LOSSES = "logistic", "hinge", "squared-hinge"
FEW_CLASSES, MANY_CLASSES = 10, 100
"""Whole numbers are taken for classes up to the first count; up to the second, if evenly used."""
DEFAULT_FOLDS = 5
_TABLE_OPTIONS = "target", "header", "delimiter", "decimal"


class Dataset(NamedTuple):
    """For classification, `y` holds positions in `classes`; for regression `classes` is None."""

    source: str
    X: Any
    y: np.ndarray
    features: list[str]
    target: str
    classes: list[str] | None

    @property
    def usual_loss(self) -> str:
        if self.classes is None:
            return "least-squares"
        return "logistic" if len(self.classes) == 2 else "softmax"

    def refuse(self, cause: str) -> FileError:
        return FileError(self.source, None, cause)


def load(options: argparse.Namespace) -> Dataset:
    if options.file is None:
        _no_table_options(options, "no FILE was given")
        source = f"Synthetic data (seed {options.seed}; give a FILE to use your own)"
        table = _synthetic(options.seed, options.loss)
    else:
        source, table = options.file, _read(options)
    return _with_classes(Dataset(source, *table, None), options.loss)


def _no_table_options(options: argparse.Namespace, why: str) -> None:
    for name in _TABLE_OPTIONS:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} is for a table, but {why}.")


def _read(options: argparse.Namespace) -> Table:
    path = options.file
    text = read_text(path, encoding=options.encoding, limits=options.limits)
    if options.format == "libsvm" or (options.format is None and looks_like_libsvm(text)):
        _no_table_options(options, f"{path} is read as LIBSVM; see --format")
        X, y = parse_libsvm(text, path, None, True, options.limits)
        # Features keep the file's own indices, and those that never occur cost nothing.
        used, columns = np.unique(X.indices, return_inverse=True)
        X = scipy.sparse.csr_matrix((X.data, columns, X.indptr), (len(y), len(used)))
        return Table(X, y, list(map(str, used.tolist())), "label")
    target = options.target
    if target is not None and re.fullmatch(r"-?[0-9]{1,9}", target):
        if not int(target):
            raise ValueError("--target counts columns from 1, or from -1 at the end.")
        target = int(target) - (int(target) > 0)
    delimiter = "\t" if options.delimiter in ("tab", r"\t") else options.delimiter
    return parse_table(text, path, target, delimiter, options.decimal, options.header)


def _synthetic(seed: int, loss: str | None) -> Table:
    """Correlated features, of which one in twenty matters, and a target that suits the loss."""
    rng, rows, features = np.random.default_rng(seed), 1000, 200
    X = rng.normal(size=(rows, features))
    for j in range(1, features):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    signals = X[:, ::20] @ rng.normal(size=(features // 20, 3))
    if loss in (*TWO_CLASS_LOSSES, "softmax"):
        noisy = signals + rng.gumbel(size=signals.shape)
        y = noisy[:, : 3 if loss == "softmax" else 2].argmax(axis=1)
    elif loss == "poisson":
        y = rng.poisson(np.exp(signals[:, 0] / signals[:, 0].std()))
    else:
        y = signals[:, 0] + rng.normal(size=rows)
    return Table(X, y.astype(float), [f"x{j + 1}" for j in range(features)], "y")


def _looks_like_classes(values: np.ndarray, counts: np.ndarray) -> bool:
    if len(values) == 2 or values.dtype == object:
        return True
    if (values % 1).any() or counts.min() < 2:
        return False
    even = counts.min() >= max(5, counts.mean() / 4)
    return len(values) <= (MANY_CLASSES if even else FEW_CLASSES)


def _with_classes(dataset: Dataset, loss: str | None) -> Dataset:
    y, target = dataset.y, f"the target {quoted(dataset.target)}"
    is_text = y.dtype == object
    keys = np.array([label.casefold() for label in y], object) if is_text else y
    values, first, codes, counts = np.unique(keys, True, True, True)
    if len(values) < 2:
        raise dataset.refuse(f"{target} is the same in every row, so there is nothing to learn")
    classify = loss in (*TWO_CLASS_LOSSES, "softmax")
    if not (classify if loss else _looks_like_classes(values, counts)):
        if is_text:
            raise dataset.refuse(f"--loss {loss} needs numbers, but {target} holds {quoted(y[0])}")
        return dataset
    if len(values) > max(2, len(y) // 2):
        cause = f"{target} has {len(values):,} distinct values in {len(y):,} rows"
        raise dataset.refuse(f"{cause}, too many for classes; see --target and --loss")
    if len(values) > 2 and loss in TWO_CLASS_LOSSES:
        cause = f"--loss {loss} needs two classes, but {target} has {len(values)}"
        raise dataset.refuse(f"{cause}; use --loss softmax")
    names = [label if is_text else f"{label:.15g}" for label in y[first]]
    return dataset._replace(y=codes, classes=names)


def assign_folds(dataset: Dataset, count: int | None, seed: int) -> np.ndarray:
    """The fold that holds out each row. Each class is spread evenly.

    The only row of a class gets −1 and is never held out, for a fit without it would have no optimum.
    """
    rows = np.random.default_rng(seed).permutation(len(dataset.y))
    if dataset.classes is not None:
        rows = rows[np.bincount(dataset.y)[dataset.y[rows]] > 1]
        rows = rows[np.argsort(dataset.y[rows], kind="stable")]
    count = count or max(2, min(DEFAULT_FOLDS, len(rows)))
    if len(rows) < count:
        raise dataset.refuse(f"{count} folds need as many rows to hold out, and it has {len(rows)}")
    folds = np.full(len(dataset.y), -1, np.int32)
    folds[rows] = np.arange(len(rows)) % count
    return folds
