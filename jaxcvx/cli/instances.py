"""What `jaxcvx solve` makes of each instance file: the model, its method, and the answer's sense."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcvx import io, problems
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.solution import Solution, Status
from jaxcvx.io.instances.matrices import read_gap_instances
from jaxcvx.io.instances.recognition import HEAD, recognise
from jaxcvx.io.text import FileError, FilePath, printable
from jaxcvx.methods import polyhedral
from jaxcvx.methods.constrained.choice import recommend

__all__ = ["FORMATS", "HEAD", "Instance", "load", "recognise"]


class Instance(NamedTuple):
    """A problem to minimise, and how its solution reads in the terms of the file."""

    problem: Function
    method: Method
    objective: Callable[[float], float]
    """From a value of `problem`, or a bound on it, to the number that the file is about."""
    description: str
    tol: float | None = None
    max_steps: int | None = None
    restate: Callable[[Solution], Solution] = lambda solution: solution
    """Applied to the solution, as NumPy arrays, before anything is shown or written."""


def _negated(value: float) -> float:
    return 0.0 - value


def _of_the_primal(solution: Solution) -> Solution:
    """A dual with no bound proves that the file's own problem has no solution."""
    unbounded = solution.status == Status.UNBOUNDED
    return solution.replace(status=np.where(unbounded, Status.INFEASIBLE, solution.status))


def _tour(path: FilePath, **reading: Any) -> Instance:
    distances = io.read_tsplib(path, **reading)
    problem = problems.held_karp(distances, directed=bool((distances != distances.T).any()))
    what = "Held-Karp lower bound on the shortest tour"
    return Instance(problem, polyhedral.Bundle(), _negated, what, max_steps=10_000)


def _ordering(path: FilePath, **reading: Any) -> Instance:
    problem = problems.linear_ordering(io.read_lolib(path, **reading))
    what = "3-cycle upper bound on the best linear ordering, without the diagonal"
    return Instance(problem, polyhedral.Bundle(), float, what)


def _cut(path: FilePath, **reading: Any) -> Instance:
    problem = problems.max_cut(io.read_gset(path, **reading))
    what = "semidefinite upper bound on the maximum cut"
    return Instance(problem, polyhedral.SpectralBundle(), float, what, tol=5e-4)


def _allocation(path: FilePath, *, sign: int, **reading: Any) -> Instance:
    (costs, *rest), *others = read_gap_instances(path, **reading)
    if others:
        advice = "cx.io.read_gap(path, index) reads the others, and --format gap-max maximises"
        message = f"{path}: only the first of {1 + len(others)} instances is solved; {advice}."
        warnings.warn(printable(message), stacklevel=2)
    problem = problems.generalised_assignment(sign * costs, *rest)
    side = "lower bound on the least cost" if sign > 0 else "upper bound on the most profit"
    what = f"linear programming {side} of a generalised assignment"
    objective = _negated if sign > 0 else float
    return Instance(problem, polyhedral.Bundle(), objective, what, restate=_of_the_primal)


def _traffic(path: FilePath, **reading: Any) -> Instance:
    def by_link(solution: Solution) -> Solution:
        return solution.replace(x=solution.x.sum(axis=0))

    problem = problems.traffic_equilibrium(*io.read_tntp(path, **reading))
    what = "Beckmann's objective at the traffic equilibrium"
    return Instance(problem, polyhedral.SimplicialDecomposition(), float, what, restate=by_link)


def _flow(path: FilePath, **reading: Any) -> Instance:
    problem = problems.network_flow(*io.read_dimacs(path, **reading))
    choice: Any = recommend(problem, problem.zeros(np.float64))
    return Instance(problem, choice[0], float, "least cost of a flow", tol=1e-8)


def _matching(path: FilePath, **reading: Any) -> Instance:
    costs = io.read_assignment(path, **reading)

    def as_columns(solution: Solution) -> Solution:
        """x is each row's column, counted from 1. Another method than the auction finds only prices."""
        columns, bound = solution.dual, -solution.value
        if np.shape(columns) != costs.shape[:1] or (columns < 0).any():
            return _of_the_primal(solution).replace(value=bound, lower_bound=bound)
        cost = costs[np.arange(len(costs)), columns].sum()
        return solution.replace(x=columns + 1, value=cost, lower_bound=bound)

    problem, what = problems.assignment(costs), "least cost of an assignment"
    return Instance(problem, problems.Auction(), float, what, tol=1e-10, restate=as_columns)


def _polytope(path: FilePath, **reading: Any) -> Instance:
    def symmetry(value: float) -> float:
        return min(max(-value / (1 + value), 0.0), 1.0) if value > -1 else 1.0

    problem = problems.polytope_symmetry(*io.read_ine(path, **reading))
    return Instance(problem, polyhedral.Bundle(), symmetry, "symmetry of the polytope")


def _game(path: FilePath, **reading: Any) -> Instance:
    problem = problems.matrix_game(io.read_game(path, **reading))
    return Instance(problem, polyhedral.Bundle(), float, "value of the game to the row player")


_MODELS: dict[str, Callable[..., Instance]] = {
    "tsplib": _tour,
    "lolib": _ordering,
    "gset": _cut,
    "gap": partial(_allocation, sign=1),
    "gap-max": partial(_allocation, sign=-1),
    "tntp": _traffic,
    "dimacs": _flow,
    "assignment": _matching,
    "ine": _polytope,
    "game": _game,
}
FORMATS = tuple(_MODELS)


def load(path: FilePath, form: str, **reading: Any) -> Instance:
    """The instance in a file of one of the `FORMATS`. `reading` is `encoding` and `limits`."""
    try:
        return _MODELS[form](path, **reading)
    except FileError:
        raise
    except ValueError as error:
        raise FileError(path, None, str(error)) from None
