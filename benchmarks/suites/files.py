"""The readers of data sets, against scikit-learn's and pandas'."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import jaxcvx as cx
from benchmarks.data import DATA
from benchmarks.harness import Row, best_of


def _libsvm_row(name: str, path: Path) -> Row:
    (X, y), (their_X, their_y) = cx.io.read_libsvm(path), load_svmlight_file(path)
    if (their_X != X).nnz or (y != their_y).any():
        raise AssertionError(f"The readers disagree on {name}.")
    ours, theirs = (best_of(lambda f=f: f(path)) for f in (cx.io.read_libsvm, load_svmlight_file))
    return Row(f"read_libsvm, {name}", ours, "scikit-learn", theirs, target=1.0)


def libsvm() -> Iterator[Row]:
    for name in ("a9a.gz", "w8a.gz", "news20.gz", "abalone_scale.gz"):
        if (path := DATA / "libsvm" / name).exists():
            yield _libsvm_row(name, path)
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(10_000, 5_000, density=0.01, format="csr", random_state=rng)
    y = rng.normal(size=X.shape[0])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows")
        dump_svmlight_file(X, y, str(path))
        yield _libsvm_row("500,000 values of 16 digits", path)
        X.data = X.data.round(6)
        dump_svmlight_file(X, np.sign(y), str(path), comment="a header", query_id=np.arange(len(y)))
        yield _libsvm_row("500,000 values of 6 digits, with comments and qid", path)


def table() -> Iterator[Row]:
    rows, times = np.random.default_rng(0).normal(size=(40_000, 25)), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for count in (len(rows) // 10, len(rows)):
            np.savetxt(path, rows[:count], "%.6g", ",")
            times.append(best_of(lambda: cx.io.read_csv(path)))
        theirs = best_of(lambda: pandas.read_csv(path, header=None).to_numpy())
    yield Row("read_csv, 40,000×25", times[1], "pandas", theirs)
    yield Row("read_csv, ten times the rows", times[1], "12 times a tenth", 12 * times[0], target=1)


def run() -> Iterator[Row]:
    yield from libsvm()
    yield from table()
