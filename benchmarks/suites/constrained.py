"""Linear and quadratic programs: batches of small ones, Netlib, and one with a million entries."""

from __future__ import annotations

import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcvx as cx
from benchmarks.data import DATA
from benchmarks.harness import ACCURACY, TOLERANCES, Row, best_of, time_to_accuracy, timed
from jaxcvx.engine.call import Call
from jaxcvx.io.mps import Model, read_model

LANES, VARIABLES, CONSTRAINTS = 1024, 50, 100
SAMPLE = 64
"""Peers solve this many lanes and their time is scaled up. That can only favour them: a loop is
linear, and a larger `vmap` waits for a slower lane."""


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("lij,lj->li", matrices, vectors)


class Batch(NamedTuple):
    """Minimise ½xᵀQx + cᵀx with Ax ≤ b, in each lane. Q is None for linear programs."""

    Q: Any
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray

    @staticmethod
    def drawn(quadratic: bool) -> Batch:
        rng = np.random.default_rng(0)
        A = rng.normal(size=(LANES, CONSTRAINTS, VARIABLES))
        b = _times(A, rng.normal(size=(LANES, VARIABLES))) + rng.random((LANES, CONSTRAINTS))
        if not quadratic:
            return Batch(None, -_times(A.mT, rng.random((LANES, CONSTRAINTS))), A, b)
        root = rng.normal(size=(LANES, VARIABLES, VARIABLES))
        Q = root @ root.mT / VARIABLES + 0.1 * np.eye(VARIABLES)
        return Batch(Q, rng.normal(size=(LANES, VARIABLES)), A, b)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Infinite where a constraint is missed by more than the accuracy."""
        slope = self.c if self.Q is None else self.c + _times(self.Q, x) / 2
        miss = np.max(_times(self.A, x) - self.b, axis=1) / np.max(abs(self.b), axis=1)
        return np.where(miss <= ACCURACY, np.vecdot(slope, x), np.inf)


def _by_sweep(batch: Batch, tol: float | None) -> np.ndarray:
    def build(data: tuple[Any, ...]) -> cx.Function:
        *cost, A, b = data
        return (cx.Quadratic if len(cost) == 2 else cx.Linear)(*cost) + cx.Polyhedron(A, b)

    data = tuple(u for u in batch if u is not None)
    return np.asarray(cx.sweep(build, {"data": data}, tol=tol).x)


def _compressed(batch: Batch) -> list[tuple[Any, ...]]:
    """Each lane in the layout of the sparse solvers. This is not timed."""
    Q = np.zeros((len(batch.c), VARIABLES, VARIABLES)) if batch.Q is None else np.triu(batch.Q)
    pack = scipy.sparse.csc_matrix
    return [(pack(P), c, pack(A), b) for P, c, A, b in zip(Q, *batch[1:], strict=True)]


def _osqp(batch: Batch) -> Callable[[float], np.ndarray]:
    import osqp

    def one(tol: float, P: Any, c: Any, A: Any, b: Any) -> np.ndarray:
        solver = osqp.OSQP()
        options = {"eps_abs": tol, "eps_rel": tol, "polishing": True, "max_iter": 100_000}
        solver.setup(P, c, A, b - np.inf, b, verbose=False, **options)
        return solver.solve(raise_error=False).x

    return partial(_loop, one, _compressed(batch))


def _clarabel(batch: Batch) -> Callable[[float], np.ndarray]:
    import clarabel

    def one(tol: float, *lane: Any) -> np.ndarray:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        cones = [clarabel.NonnegativeConeT(CONSTRAINTS)]
        return clarabel.DefaultSolver(*lane, cones, settings).solve().x

    return partial(_loop, one, _compressed(batch))


def _highs(batch: Batch) -> Callable[[float], np.ndarray]:
    import highspy

    solver, far = highspy.Highs(), np.full(VARIABLES, np.inf)
    solver.silent()
    solver.setOptionValue("presolve", "off")  # a dense random program has nothing to remove
    continuous = np.zeros(VARIABLES, np.int32)

    def one(tol: float, _: Any, c: Any, A: Any, b: Any) -> np.ndarray:
        head = VARIABLES, CONSTRAINTS, A.nnz, 1, 1, 0.0
        solver.passModel(
            *head, c, -far, far, b - np.inf, b, A.indptr, A.indices, A.data, continuous
        )
        solver.run()
        return solver.getSolution().col_value

    return partial(_loop, one, _compressed(batch))


def _loop(one: Callable[..., Any], lanes: list[tuple[Any, ...]], tol: float) -> np.ndarray:
    return np.array([one(tol, *lane) for lane in lanes])


def _jaxopt(batch: Batch) -> Callable[[float], np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    def one(tol: Any, Q: Any, c: Any, A: Any, b: Any) -> Any:
        solver = jaxopt.BoxOSQP(tol=tol, maxiter=20_000)  # under vmap its "lu" is slower
        return solver.run(None, (Q, c), A, (b - np.inf, b)).params.primal[0]

    return _vmapped(one, batch)


def _mpax_dense(batch: Batch) -> Callable[[float], np.ndarray]:
    import mpax

    def one(tol: Any, _: None, c: Any, A: Any, b: Any) -> Any:
        far = np.full(VARIABLES, np.inf)
        program = mpax.create_lp(c, A[:0], b[:0], -A, -b, -far, far, use_sparse_matrix=False)
        solver = mpax.r2HPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=MOST_STEPS)
        return solver.optimize(program).primal_solution

    return _vmapped(one, batch)


def _vmapped(one: Callable[..., Any], batch: Batch) -> Callable[[float], np.ndarray]:
    every = jax.jit(lambda tol, batch: jax.vmap(partial(one, tol))(*batch))
    return lambda tol: np.asarray(every(tol, batch))


_PEERS: dict[str, tuple[Callable[[Batch], Any], float]] = {
    "loop over OSQP": (_osqp, 2),
    "loop over Clarabel": (_clarabel, 2),
    "vmapped jaxopt BoxOSQP": (_jaxopt, 20),
    "loop over HiGHS": (_highs, 1),
    "vmapped MPAX": (_mpax_dense, 1),
}


def _batches(quadratic: bool, *peers: str) -> Iterator[Row]:
    batch = Batch.drawn(quadratic)
    sample = jax.tree.map(lambda u: u[:SAMPLE], batch)
    first, x = timed(lambda: _by_sweep(batch, 1e-9))
    best = batch.values(x)
    np.testing.assert_allclose(best[:SAMPLE], sample.values(_clarabel(sample)(1e-10)), ACCURACY)

    def timing(solver: Callable[[float], np.ndarray], lanes: Batch) -> Any:
        known = best[: len(lanes.c)]
        return time_to_accuracy(
            solver, lambda x: known + abs(lanes.values(x) - known), known, TOLERANCES[3:10]
        )

    ours, usual = timing(partial(_by_sweep, batch), batch), best_of(lambda: _by_sweep(batch, None))
    for name in peers:
        peer, target = _PEERS[name]
        theirs = timing(peer(sample), sample)
        yield Row(
            f"{LANES} dense {'QP' if quadratic else 'LP'}s, {CONSTRAINTS}×{VARIABLES}",
            ours.seconds,
            name,
            theirs.seconds * LANES / SAMPLE,
            target,
            note=f"tol {ours.tol:g} against {theirs.tol:g}; ours {usual:.2f} s at the default tol, "
            f"first call {first:.1f} s",
        )


def qps() -> Iterator[Row]:
    yield from _batches(True, "loop over OSQP", "loop over Clarabel", "vmapped jaxopt BoxOSQP")


def lps() -> Iterator[Row]:
    yield from _batches(False, "loop over HiGHS", "vmapped MPAX")


MOST_STEPS = 200_000
OBJECTIVE_ERROR = 1e-4
SHIFT = 0.01
"""Seconds added inside the geometric mean, so that the smallest files do not decide it."""
FULL = 0.05
"""From this share of non-zeros on, MPAX is faster with a dense matrix."""


def _pdhg(model: Model) -> Callable[[float], tuple[np.ndarray, bool]]:
    def run(tol: float) -> tuple[np.ndarray, bool]:
        with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
            sol = cx.solve(model.problem(), cx.PDHG(), tol=tol, max_steps=MOST_STEPS)
        return np.asarray(sol.x), bool(sol.converged)

    return run


def _mpax(model: Model) -> Callable[[float], tuple[np.ndarray, bool]]:
    import mpax
    from mpax.utils import TerminationStatus

    A, low, high = model.A, model.row_lower, model.row_upper
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    sparse = A.nnz < FULL * np.prod(A.shape)
    E, G = (
        BCOO.from_scipy_sparse(rows) if sparse else rows.toarray()
        for rows in (A[equal], scipy.sparse.vstack([A[below], -A[above]]))
    )
    sides = np.append(low[below], -high[above])
    data = jax.device_put((model.c, E, low[equal], G, sides, model.lower, model.upper))

    @jax.jit
    def compiled(tol: Any, data: Any) -> Any:
        solver = mpax.r2HPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=MOST_STEPS)
        found = solver.optimize(mpax.create_lp(*data, use_sparse_matrix=sparse))
        return found.primal_solution, found.termination_status == TerminationStatus.OPTIMAL

    return lambda tol: jax.device_get(compiled(tol, data))


def _cpu_seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    """Of all threads. These programs are too small for either solver to gain from a second core."""
    start, result = time.process_time(), jax.block_until_ready(call())
    return time.process_time() - start, result


def _to_the_objective(solver: Any, model: Model, optimum: float) -> tuple[float, bool]:
    """The time at the loosest tolerance that reaches the objective, or up to the step limit."""
    solver(1.0)
    for tol in TOLERANCES[3:]:
        seconds, (x, converged) = _cpu_seconds(partial(solver, tol))
        reached = abs(model.c @ x + model.constant - optimum) <= OBJECTIVE_ERROR * abs(optimum)
        if reached or not converged:
            break
    repeats = [_cpu_seconds(partial(solver, tol))[0] for _ in range(2 * (seconds < 0.5))]
    return min([seconds, *repeats]), bool(reached)


def _shifted_mean(seconds: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(seconds + SHIFT))) - SHIFT)


def netlib() -> Iterator[Row]:
    if not DATA.is_dir():
        return
    results = []
    for entry in json.loads((DATA / "manifest.json").read_text()):
        if entry["file"].startswith("netlib/"):
            model, optimum = read_model(DATA / entry["file"]), entry["reference"]["optimum"]
            both = [_to_the_objective(peer(model), model, optimum) for peer in (_pdhg, _mpax)]
            results.append(both)
            (ours, _), (theirs, _) = both
            misses = [name for name, (_, ok) in zip(("ours", "MPAX"), both, strict=True) if not ok]
            note = f"at the step limit: {', '.join(misses)}" if misses else ""
            yield Row(entry["file"], ours, "MPAX r2HPDHG", theirs, unit="CPU s", note=note)
            jax.clear_caches()
    seconds, reached = np.array(results).T
    yield Row(
        f"PDHG on {len(results)} Netlib files to {OBJECTIVE_ERROR:g}, shifted geometric mean",
        _shifted_mean(seconds[0]),
        "MPAX r2HPDHG",
        _shifted_mean(seconds[1]),
        target=2,
        unit="CPU s",
        note="reached on {:.0f} files against {:.0f}".format(*reached.sum(axis=1)),
    )


def planted(rows: int, columns: int, entries: int) -> tuple[Any, np.ndarray, np.ndarray, float]:
    """A, b, c and the optimum of: minimise cᵀx with Ax ≤ b and x ≥ 0."""
    rng = np.random.default_rng(0)
    places = rng.integers(rows, size=entries), rng.integers(columns, size=entries)
    A = scipy.sparse.csr_array((rng.normal(size=entries), places), shape=(rows, columns))
    x, y = (rng.random(n) * (rng.random(n) < 0.3) for n in (columns, rows))
    b, c = A @ x + (y == 0) * rng.random(rows), (x == 0) * rng.random(columns) - y @ A
    return A, b, c, c @ x


def large() -> Iterator[Row]:
    from benchmarks.pdlp import solve_by_pdlp

    A, b, c, optimum = planted(100_000, 200_000, 1_000_000)

    def ours(tol: float, max_steps: int | None = None) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
            sol = cx.solve(cx.problems.linear_program(c, A, b), tol=tol, max_steps=max_steps)
        assert sol.converged or max_steps == 0
        return np.asarray(sol.x)

    def errors(x: np.ndarray) -> np.ndarray:
        return np.array([abs(c @ x / optimum - 1), np.max(A @ x - b) / np.max(abs(b))])

    def bytes_an_entry(A: Any, b: np.ndarray, c: np.ndarray) -> float:
        call = Call.of(cx.problems.linear_program(c, A, b), cx.PDHG())
        use = jax.jit(Call.run).lower(call, call.limits(1e-4, None, 0)).compile().memory_analysis()
        return (use.argument_size_in_bytes + use.temp_size_in_bytes) / A.nnz

    # OR-Tools and highspy bring different builds of HiGHS, which cannot share a process.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        theirs, their_x = pool.submit(solve_by_pdlp, A, b, c, 1e-4).result()
    sizes = bytes_an_entry(*planted(10_000, 20_000, 100_000)[:3]), bytes_an_entry(A, b, c)
    ours(1.0, 0)
    # The same number asks more of us than of PDLP, so the rows show what each tolerance buys.
    for tol in 1e-2, 1e-4:
        seconds, x = timed(partial(ours, tol))
        yield Row(
            f"sparse LP, 100,000×200,000, 10⁶ non-zeros, tol {tol:g}",
            seconds,
            "OR-Tools PDLP, tol 0.0001",
            theirs,
            note="objective error and violation: {:.0e}, {:.0e} against {:.0e}, {:.0e}. ".format(
                *errors(x), *errors(their_x)
            )
            + f"Ours holds {sizes[1]:.0f} bytes a non-zero, and {sizes[0]:.0f} at 10⁵",
        )


def run() -> Iterator[Row]:
    for part in (qps, lps, netlib, large):
        yield from part()
