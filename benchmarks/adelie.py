"""adelie as a peer. It needs NumPy 1, so it gets an environment of its own, in `build/adelie`."""

from __future__ import annotations

import functools
import subprocess
import sys
import tempfile
from pathlib import Path as File

import numpy as np
import scipy.sparse

from benchmarks.harness import TOLERANCES, Timing
from benchmarks.workloads import Path

ENVIRONMENT = File(__file__).parents[1] / "build" / "adelie"
SCRIPT = """
import sys, time
import adelie, numpy as np, scipy.sparse
given, tol, repeats = np.load(sys.argv[1] + "/in.npz"), float(sys.argv[2]), int(sys.argv[3])
sparse = "indptr" in given
X = scipy.sparse.csr_matrix((given["X"], given["indices"], given["indptr"]), tuple(given["shape"])) \\
    if sparse else given["X"]
y, size, seconds, points = given["y"], int(given["group_size"]) or 1, 0, []
tasks = y[0].size
lams = given["lams"] / tasks  # its loss is a mean over the tasks
for mask in given["masks"]:
    A = X[mask].tocsc() if sparse else np.asfortranarray(X[mask])
    A = adelie.matrix.sparse(A) if sparse else A
    b = y[mask]
    squares = adelie.glm.multigaussian if tasks > 1 else adelie.glm.gaussian
    glm = adelie.glm.binomial(1.0 * (b > 0)) if given["logistic"] else squares(b)
    groups, times = np.arange(0, X.shape[1], size // tasks), []
    while len(times) < repeats and sum(times) < 10:
        start = time.perf_counter()
        fit = adelie.grpnet(
            A, glm, groups=groups, penalty=np.ones(len(groups)), lmda_path=lams, tol=tol,
            irls_tol=tol, early_exit=False, intercept=False, progress_bar=False, max_iters=10**8,
        )
        times.append(time.perf_counter() - start)
    found = np.zeros((len(lams), X.shape[1] * tasks))
    found[: fit.betas.shape[0]] = fit.betas.toarray()
    seconds += min(times)
    points.append(found)
np.savez(sys.argv[1] + "/out.npz", seconds=seconds, points=points)
"""


@functools.cache
def _python() -> str:
    python = ENVIRONMENT / "bin" / "python"
    if not (ENVIRONMENT / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "adelie", "numpy<2"], check=True)
        (ENVIRONMENT / "ready").touch()
    return str(python)


def fits(path: Path) -> bool:
    return path.l1_share == 1 and not path.intercept


def time_to_accuracy(path: Path, best: np.ndarray, accuracy: float, enough: float) -> Timing:
    """As `harness.time_to_accuracy`. Its tolerances are squares, so the search starts at 1e-6."""
    X, fields = path.X, ("y", "lams", "logistic", "group_size")
    given = {"X": X, "masks": path.masks()} | {name: getattr(path, name) for name in fields}
    if scipy.sparse.issparse(X):
        given |= {"X": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", **given)

        def run(tol: float, repeats: int) -> tuple[float, np.ndarray]:
            subprocess.run([_python(), "-c", SCRIPT, folder, str(tol), str(repeats)], check=True)
            with np.load(f"{folder}/out.npz") as found:
                return float(found["seconds"]), found["points"]

        for tol in (*TOLERANCES[6:], 1e-13, 1e-14):
            seconds, points = run(tol, 1)
            if np.all(path.objectives(points) - best <= accuracy * abs(best)):
                return Timing(run(tol, 3)[0] if seconds < 2 else seconds, tol)
            if seconds > enough:
                return Timing(seconds, np.nan)
    return Timing(np.inf, np.nan)
