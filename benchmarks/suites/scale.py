"""Peak memory beside its limit, and the time of the import. Linux only, and on the CPU.

Each workload runs in a process of its own. Memory is the anonymous part of the resident set: what
the system cannot drop as it can the pages of a mapped file.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special

import jaxcvx as cx
from benchmarks.harness import Row
from benchmarks.memory import MB, apart, watch

BUDGET = 256 * MB
FILE_SHAPE, RIDGE = (2**20, 512), 1e-3
SHARED_SHAPE, LANE_COUNTS = (2000, 500), (256, 1024)


def _small_lanes(named: bool) -> dict[str, float]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 8))
    y = X @ rng.normal(size=8) + rng.normal(size=100)
    grid = {"lam": np.geomspace(1, 0.01, 100), "rows": rng.poisson(1.0, size=(1000, 100))}

    def build(lam, rows):
        return cx.LeastSquares(X, y, weights=rows) + cx.L1(lam), cx.Nesterov() if named else None

    first, _ = watch(lambda: cx.sweep(build, grid, memory=BUDGET))
    found, sols = watch(lambda: cx.sweep(build, grid, memory=BUDGET))
    assert sols.certified.all()
    unlimited = [watch(lambda: cx.sweep(build, grid, memory=2**40))[0] for _ in range(2 * named)]
    return found | {"first": first["rise"], "free": named and unlimited[1]["rise"]}


def lanes() -> Iterator[Row]:
    for named in (True, False):
        found = apart(_small_lanes, named)
        note = (
            f"{found['seconds']:.1f} s; {found['first']:.0f} MB at the first call, which compiles"
        )
        note += f"; {found['free']:.0f} MB with no limit" * named
        what = f"100,000 lanes of a 100×8 lasso, {'Nesterov' if named else 'no method named'}"
        yield Row(what, found["rise"], "memory=", BUDGET / MB, 1.0, "MB", note)


def _shared_data() -> list[float]:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=SHARED_SHAPE), rng.random(SHARED_SHAPE[0]) < 0.5

    def sweep(count: int) -> cx.Solution:
        return cx.sweep(
            lambda lam, rows: (cx.Logistic(X, y, weights=rows) + cx.L1(lam), cx.Nesterov(0.1)),
            {"lam": np.geomspace(1e-2, 1e-3, count // 4), "rows": rng.random((4, len(y)))},
            tol=0,
            max_steps=2,
        )

    return [[watch(lambda n=n: sweep(n))[0]["rise"] for _ in range(2)][1] for n in LANE_COUNTS]


def growth() -> Iterator[Row]:
    rises, (rows, features) = apart(_shared_data), SHARED_SHAPE
    each = np.diff(rises).item() / np.diff(LANE_COUNTS).item()
    vectors = each * MB / (8 * (rows + features))
    note = f"{vectors:.1f} × (rows + features) numbers; " + ", ".join(
        f"{rise:.0f} MB for {count} lanes" for rise, count in zip(rises, LANE_COUNTS, strict=True)
    )
    what = f"each further lane of a weighted {rows}×{features} logistic sweep"
    yield Row(what, each, "a copy of the data", 8 * rows * features / MB, 20.0, "MB", note)


def _from_a_file(folder: str) -> dict[str, Any]:
    def solve() -> cx.Solution:
        X, y = np.load(f"{folder}/X.npy", mmap_mode="r"), np.load(f"{folder}/y.npy")
        return cx.solve(cx.Logistic(X, y) + cx.SquaredL2(RIDGE))

    found, sol = watch(solve)
    assert sol.certified
    return found | {"x": sol.x.tolist(), "gap": float(sol.gap / sol.value), "steps": int(sol.steps)}


def mapped() -> Iterator[Row]:
    rows, features = FILE_SHAPE
    if shutil.disk_usage(tempfile.gettempdir()).free < 2 * 8 * rows * features:
        raise OSError(f"scale:mapped needs 9 GB free in {tempfile.gettempdir()}; set TMPDIR.")
    rng, parts = np.random.default_rng(0), [slice(k, k + 2**12) for k in range(0, rows, 2**12)]
    truth, y = rng.normal(size=features) * 6 / features**0.5, np.empty(rows)
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(f"{folder}/X.npy", "w+", np.float64, FILE_SHAPE)
        for part in parts:
            X[part] = rng.random((2**12, features)) - 0.5
            y[part] = np.sign(X[part] @ truth + rng.logistic(size=2**12))
        np.save(f"{folder}/y.npy", y)
        found = apart(_from_a_file, folder)
        x = np.array(found["x"])
        margins = y * (X @ x)
        gradient = RIDGE * x - (y * scipy.special.expit(-margins)) @ X / rows
    value = np.mean(np.logaddexp(0, -margins)) + RIDGE / 2 * x @ x
    note = (
        f"{found['steps']} steps, {found['seconds']:.0f} s; relative gap {found['gap']:.1e}, and "
        f"{gradient @ gradient / (2 * RIDGE * value):.1e} by NumPy"
    )
    what = f"ridge logistic on a mapped file of {rows:,}×{features} (4.3 GB), whole process"
    yield Row(what, found["peak"], "limit", 1000, 1.0, "MB", note)


def importing() -> Iterator[Row]:
    script = (
        "import jax, time; t = time.perf_counter(); import jaxcvx; print(time.perf_counter() - t)"
    )
    with tempfile.TemporaryDirectory() as folder:
        # The first run leaves the bytecode, as an installation does.
        shutil.copytree(Path(cx.__file__).parent, f"{folder}/jaxcvx")
        command, env = [sys.executable, "-c", script], os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        least = min(float(subprocess.check_output(command, cwd=folder, env=env)) for _ in range(4))
    yield Row("import jaxcvx after import jax", least, "limit", 0.3, 1.0)


def run() -> Iterator[Row]:
    yield from importing()
    if sys.platform == "linux":
        for part in (lanes, growth, mapped):
            yield from part()
