"""OR-Tools PDLP, in a module that a fresh process can import without any other solver."""

from __future__ import annotations

import os
import time
from typing import Any

import numpy as np
import scipy.sparse


def solve_by_pdlp(A: Any, b: np.ndarray, c: np.ndarray, tol: float) -> tuple[float, np.ndarray]:
    """The lesser time of two runs, and the x that minimises cᵀx with Ax ≤ b and x ≥ 0."""
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    program, settings = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    program.objective_vector, program.constraint_matrix = c, scipy.sparse.csc_matrix(A)
    program.constraint_lower_bounds, program.constraint_upper_bounds = b - np.inf, b
    program.variable_lower_bounds, program.variable_upper_bounds = 0 * c, c + np.inf
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tol
    settings.num_threads, times = os.cpu_count(), []
    for _ in range(2):
        start = time.perf_counter()
        found = pdlp.primal_dual_hybrid_gradient(program, settings)
        times.append(time.perf_counter() - start)
    return min(times), np.array(found.primal_solution)
