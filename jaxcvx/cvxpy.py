"""jaxcvx as a solver for CVXPY: `problem.solve(solver=jaxcvx.cvxpy.Solver())`."""

from __future__ import annotations

import time
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxcvx.core.method import Method
from jaxcvx.core.solution import Status
from jaxcvx.engine.accurate import program_method, solve_accurately
from jaxcvx.problems.programs import conic_program

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC, SvecPSD
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError(
        'jaxcvx.cvxpy needs CVXPY 1.9 or later: pip install "jaxcvx[cvxpy]"'
    ) from error

__all__ = ["Solver"]

NEARLY = 1e-4
"""A stalled solve with a residual below this is reported as inaccurate, and not as a failure."""
_STATUSES = {
    Status.CONVERGED: settings.OPTIMAL,
    Status.MAX_STEPS: settings.USER_LIMIT,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
}


class Solver(ConicSolver):
    """Solves linear, quadratic, second-order and semidefinite programs, in float64.

    `method`, `tol` and `max_steps` are those of `cx.solve`, and may also be passed to
    `Problem.solve`. With no `tol`, `InteriorPoint` aims for 1e-8 and settles for 1e-6. A warm start
    passes on the last x, and to `ADMM` and `PDHG` the multipliers too.
    `solver_stats.extra_stats` is the `Solution`.

    The dual values of an infeasible problem are a Farkas ray. Each new shape is compiled, but new
    values of a dense problem's parameters are not.
    """

    SUPPORTED_CONSTRAINTS: Any = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]  # noqa: RUF012
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER
    PSD_SQRT2_SCALING: Any = True

    def __init__(
        self, method: Method | None = None, *, tol: Any = None, max_steps: int | None = None
    ) -> None:
        super().__init__()
        self.options = {"method": method, "tol": tol, "max_steps": max_steps}

    def __eq__(self, other: object) -> bool:
        """CVXPY forgets its reductions and the warm start when it gets a solver that differs."""
        if type(other) is not type(self):
            return NotImplemented
        (ours, mine), (theirs, yours) = (jax.tree.flatten(s.options) for s in (self, other))
        return mine == yours and all(map(np.array_equal, ours, theirs))

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "JAXCVX"

    def import_solver(self) -> None:
        """Nothing more is needed."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{jaxcvx, title = {jaxcvx: certified, batched convex optimisation in JAX}}"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        options = self.options | {k: v for k, v in solver_opts.items() if k != "use_quad_obj"}
        if unknown := options.keys() - self.options.keys():
            raise TypeError(
                f"Solver takes method, tol and max_steps, got {', '.join(sorted(unknown))}."
            )
        cache = {} if solver_cache is None else solver_cache
        started, method = time.perf_counter(), options.pop("method")
        with jax.enable_x64(True):
            problem, order = _problem(data)
            method = method or program_method(problem)
            last = cache.get(self.name()) if warm_start else None
            if last is not None and isinstance(method, Method) and hasattr(method, "dual"):
                method = method.replace(dual=last.dual)
            solution = solve_accurately(problem, method, last, progress=verbose, **options)
        status = Status(int(solution.status))
        if status == Status.CONVERGED:
            cache[self.name()] = solution
        found = jax.device_get(solution)
        y = np.zeros(len(order))
        y[order] = found.dual[0] if found.dual else np.nan
        nearly = status == Status.STALLED and found.residual <= NEARLY
        otherwise = settings.OPTIMAL_INACCURATE if nearly else settings.SOLVER_ERROR
        zero = data[self.DIMS].zero
        return {
            "status": _STATUSES.get(status, otherwise),
            "value": float(found.value),
            "primal": np.array(found.x),
            "eq_dual": y[:zero],
            "ineq_dual": y[zero:],
            "attributes": {
                settings.SOLVE_TIME: time.perf_counter() - started,
                settings.NUM_ITERS: int(found.steps),
                settings.EXTRA_STATS: solution,
            },
        }

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result = super().invert(solution, inverse_data)
        if solution["status"] == settings.INFEASIBLE:
            # The base class reads dual values only beside a solution. Here they are a Farkas ray.
            solved = solution | {"status": settings.OPTIMAL}
            result.dual_vars = super().invert(solved, inverse_data).dual_vars
        result.attr.update(solution["attributes"])
        return result


def _problem(data: Any) -> tuple[Any, np.ndarray]:
    """The program, and which of CVXPY's rows it has where.

    Cones of one size are put side by side, so that they are compiled once and run as a batch.
    """
    dims, b = data[ConicSolver.DIMS], np.asarray(data[settings.B], np.float64)
    start, order = dims.zero + dims.nonneg, [np.arange(dims.zero + dims.nonneg)]
    for lengths in (dims.soc, [n * (n + 1) // 2 for n in dims.psd]):
        ends = start + np.cumsum(lengths, dtype=int)
        order += [
            np.arange(ends[k] - lengths[k], ends[k]) for k in np.argsort(lengths, stable=True)
        ]
        start += sum(lengths)
    rows = np.concatenate(order)
    # A bound of infinity becomes the row 0 ≤ 1.
    absent = (b == np.inf) & (rows >= dims.zero) & (rows < len(order[0]))
    A = scipy.sparse.diags_array(1.0 - absent) @ scipy.sparse.csr_array(data[settings.A])
    cones = {"z": dims.zero, "l": dims.nonneg, "q": sorted(dims.soc), "s": sorted(dims.psd)}
    b, P = np.where(absent, 1, b), data.get(settings.P)
    P = None if P is None else (P + P.T) / 2
    return conic_program(data[settings.C], A[rows], b[rows], cones, P), rows
