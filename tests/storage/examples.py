"""What the files in `stored/` were made from. Those of a released format version never change.

For a new version: `python -m tests.storage.examples FOLDER`, and move what it makes there
to `stored/`. Orbax writes the folder's path into its files.
"""

import collections
import contextlib
import shutil
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcvx as cx
from jaxcvx.core.solution import History
from jaxcvx.engine.results import Results
from jaxcvx.storage import layout

STORED = Path(__file__).parent / "stored"
STATUSES = "CONVERGED MAX_STEPS STALLED DIVERGED NON_FINITE INFEASIBLE UNBOUNDED INVALID"
SCALES, LAMS = np.array([1.0, 2.0, 4.0]), np.arange(1, 9) / 32


def solution():
    """Every field, and every status, with numbers that tell them apart."""

    def numbers(first, *shape, dtype=np.float64):
        return (first + np.arange(8 * np.prod(shape, dtype=int))).reshape(8, *shape).astype(dtype)

    return cx.Solution(
        x={"w": (numbers(1, 2), numbers(2, dtype=np.float32)), "none": [numbers(0, 0)]},
        value=np.array([0.1, np.nan, np.inf, -np.inf, 0.0, 1e-300, 1e300, -1]),
        lower_bound=numbers(3),
        gap=numbers(4),
        residual=numbers(5),
        violation=numbers(6),
        steps=numbers(7, dtype=np.int32),
        evaluations=numbers(8, dtype=np.int32),
        status=np.array([cx.Status[name] for name in STATUSES.split()], np.int32),
        converged=numbers(0) < 2,
        certified=numbers(0) < 1,
        dual=(numbers(9, 3), None),
        history=History(*(numbers(first, 2) for first in range(10, 14)), stride=5),
        score={"größe": numbers(14, dtype=jax.numpy.bfloat16)},
        grid=collections.OrderedDict(z=numbers(15), a=numbers(16, dtype=np.int32)),
    )


def lasso(lam, y=(3.0, 4.0, 8.0)):
    """Each lane takes several blocks of steps."""
    return cx.LeastSquares(np.diag(SCALES), np.array(y)) + cx.L1(lam), cx.Nesterov()


def minimiser(lams):
    return np.array([3, 4, 8]) / SCALES - 3 * np.asarray(lams)[..., None] / SCALES**2


def path(folder, build=lasso, lams=LAMS, **options):
    options = {"tol": 1e-12, "memory": 10_000, **options}  # room for four lanes
    return cx.sweep(build, {"lam": lams}, checkpoint=folder, **options)


@contextlib.contextmanager
def watched(stop=lambda results: False):
    """Lists the lanes that finish. Once `stop` holds, it is as if the user pressed Ctrl-C."""
    finished, store = [], Results.store

    def spy(self, lanes, solutions, rows, *rest):
        store(self, lanes, solutions, rows, *rest)
        finished.extend(lanes[rows].tolist())
        if stop(self):
            raise KeyboardInterrupt

    with mock.patch.object(Results, "store", spy), contextlib.suppress(KeyboardInterrupt):
        yield finished


def amid_the_second_chunk(results):
    return (
        results.done.any()
        and results._running is not None
        and not results.done[results._running["index"]].all()
        and np.sum(~results.done) == 4
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1], f"version-{layout.VERSION}")
    folder.mkdir(parents=True)
    cx.save(folder / "solution.npz", solution())
    cx.solve(*lasso(0.25), tol=1e-12, checkpoint=folder / "solve")
    with watched(amid_the_second_chunk):
        path(cx.Checkpoint(folder / "sweep", every=0))
    for name in ("solve", "sweep"):
        for older in sorted((folder / name).iterdir())[:-1]:
            shutil.rmtree(older)
