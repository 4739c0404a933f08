"""`compare`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.method import Method
from jaxcvx.core.programs import is_eager
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.engine.call import Call
from jaxcvx.engine.solve import solve
from jaxcvx.studies import clock
from jaxcvx.studies.comparison import Comparison, Course
from jaxcvx.studies.rate import fit
from jaxcvx.studies.theorems import Promise, Run, promise_of

RESOLUTION = 100
"""In eps: the tolerance of the reference solve, and the smallest error that counts."""


def compare(
    problem: Any,
    methods: Mapping[str, Method],
    x0: Any = None,
    *,
    max_steps: int = 500,
    optimum: Solution | float | None = None,
    smoothness: float | None = None,
    strong_convexity: float | None = None,
    lipschitz: float | None = None,
) -> Comparison:
    """Race methods on one problem, and set the rate of each beside that of its theorem.

    Args:
        problem, x0: as for `solve`.
        methods: names and their methods.
        max_steps: the steps that each method takes.
        optimum: what errors are measured from; by default a solve to the rounding level. A number
            will do, but most bounds need the minimiser of a `Solution`.
        smoothness, strong_convexity, lipschitz: constants for the theorems, in the place of those
            that the terms declare. They belong to the part whose gradient a method takes.

    >>> f = cx.Quadratic([[1, 0], [0, 10]], [-1, -10])
    >>> race = cx.compare(f, {"gradient": cx.ProximalGradient(0.1)}, strong_convexity=1)
    >>> str(race["gradient"].measured), str(race["gradient"].theorem)
    ('0.810^k', '0.810^k')
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('methods must be a dict such as {"fast": cx.Nesterov()}, and not empty.')
    calls = {name: Call.of(problem, method, x0) for name, method in methods.items()}
    if not is_eager() or arrays.is_traced(list(calls.values())):
        raise TypeError("compare reads the clock, so it cannot be used under jit, vmap or grad.")
    max_steps = arrays.as_count(max_steps, "max_steps")
    stated = {
        "smoothness": smoothness,
        "strong_convexity": strong_convexity,
        "lipschitz": lipschitz,
    }
    given = {k: arrays.as_number(value, k) for k, value in stated.items() if value is not None}

    first = next(iter(calls.values()))
    reference = _reference(first) if optimum is None else _checked(optimum)
    runs = {
        name: solve(call.problem, call.method, call.x0, tol=0, max_steps=max_steps, history=True)
        for name, call in calls.items()
    }
    if optimum is None:
        rivals = (run for run in runs.values() if run.violation <= reference.violation)
        reference = min([reference, *rivals], key=lambda run: np.nan_to_num(run.value, nan=np.inf))
    value, floor = _level(reference, list(runs.values()), tree.eps(first.x0))

    def course(call: Call, run: Solution) -> Course:
        steps, history = int(run.steps), jax.device_get(run.history)
        values = history.value if call.method.descends else history.best
        error = abs(values[: steps + 1].astype(np.float64) - value)
        evaluations, seconds, state = clock.costs(call, steps, max_steps)
        promise = Promise()
        if call.problem.convex:
            known = isinstance(reference, Solution)
            distance = float(tree.norm(tree.sub(call.x0, reference.x))) if known else np.nan
            alphas = history.step_size[1 : steps + 1].astype(np.float64)
            parts = call.method.parts(call.problem)
            promise = promise_of(Run(call.method, parts, state, alphas, error[0], distance, given))
        bound = None if promise.bound is None else np.r_[np.inf, promise.bound]
        measured = None if run.status == Status.DIVERGED else fit(error, 10 * floor, promise.rate)
        costs = np.arange(steps + 1), evaluations, seconds
        return Course(error, *costs, bound, measured, promise.rate, run)

    return Comparison({name: course(calls[name], runs[name]) for name in calls}, value, floor)


def _reference(call: Call) -> Any:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = solve(call.problem, x0=call.x0, tol=RESOLUTION * tree.eps(call.x0))
    if found.status > Status.STALLED:
        status = Status(int(found.status))
        raise ValueError(f"compare found no optimum ({status.name}: {status.message}); pass one.")
    return found


def _checked(optimum: Any) -> Any:
    if not isinstance(optimum, Solution):
        return float(arrays.as_array(optimum, "optimum", shape=()))
    if optimum.shape:
        raise ValueError(f"optimum must be one solve, but has lanes of shape {optimum.shape}.")
    return optimum


def _level(reference: Any, runs: list[Solution], eps: float) -> tuple[float, float]:
    """The optimum, and how far it may be off."""
    value = float(getattr(reference, "value", reference))
    starts = np.abs([run.history.value[0] for run in runs if run.history is not None])
    start = float(np.max(starts, where=np.isfinite(starts), initial=0))
    floor = RESOLUTION * eps * max(abs(value), eps**0.5 * start)
    if isinstance(reference, Solution):
        proved = max(float(run.lower_bound) for run in (reference, *runs))
        # A gap that a solve could not close says nothing of its value, which is usually far better.
        if value - proved <= eps**0.5 * abs(value) or (reference.certified and proved > -np.inf):
            floor = max(floor, value - proved)
    return value, floor
