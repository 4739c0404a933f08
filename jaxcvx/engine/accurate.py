"""The method and the tolerance that users of LP and conic solvers expect when they name none."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.engine.solve import solve
from jaxcvx.methods.constrained.choice import recommend
from jaxcvx.methods.constrained.interior_point import InteriorPoint

TIGHT_TOL = 1e-8


def program_method(problem: Function) -> Method:
    """For a linear, quadratic or conic program: a method with multipliers, also if it has a prox."""
    choice = recommend(problem, problem.zeros(np.float64))
    assert choice is not None
    return choice[0]


def solve_accurately(
    problem: Function, method: Method, x0: Any = None, *, tol: Any = None, **options: Any
) -> Solution:
    """An eager float64 `solve` that leaves it to the caller to report the status.

    Two more digits cost an interior-point method a step or two, and keep the objective accurate when
    a constant cancels most of it. Where they are out of reach, the usual tolerance decides.
    """
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if tol is None and isinstance(method, InteriorPoint):
            solution = solve(problem, method, x0, tol=TIGHT_TOL, **options)
            if int(solution.status) not in (Status.STALLED, Status.MAX_STEPS):
                return solution
            options.pop("checkpoint", None)
        return solve(problem, method, x0, tol=tol, **options)
