"""`compare`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.display import printable
from jaxcvx.core.method import Method
from jaxcvx.core.programs import is_eager
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.engine.call import Call
from jaxcvx.engine.progress import Progress
from jaxcvx.engine.solve import solve
from jaxcvx.methods.incremental.base import IncrementalMethod
from jaxcvx.studies.comparison import Comparison, Course
from jaxcvx.studies.rate import fit
from jaxcvx.studies.recording import Recording, record
from jaxcvx.studies.run import Constants, Run
from jaxcvx.studies.theorems import guarantee

RESOLUTION = 100
"""The tolerance of the reference solve, and the smallest error that counts, in units of eps."""
FIXED_ORDERS = "cyclic", "greedy"
"""A method with one of these orders does not use its seed."""


def compare(
    problem: Any,
    methods: Mapping[str, Method],
    x0: Any = None,
    *,
    max_steps: int | Mapping[str, int] = 500,
    optimum: Solution | float | None = None,
    smoothness: float | None = None,
    strong_convexity: float | None = None,
    lipschitz: float | None = None,
    seeds: int | None = None,
    metrics: Mapping[str, Callable[[Any], Any]] | None = None,
    progress: bool = False,
) -> Comparison:
    """Race methods on one problem, and set the error of each beside the bound of its theorem.

    Your own method brings its theorem as `theorem(self, run)`, which returns a bound on the error
    after each of the steps `run.k`. It may read `run.step_sizes`, `run.distance`, `run.first_error`,
    `run.smoothness`, `run.strong_convexity` and `run.lipschitz`, and it states an assumption with
    `run.assume(holds, "α ≤ 1/L")`.

    Args:
        problem, x0: as for `solve`.
        methods: names and their methods.
        max_steps: the steps that each method takes, or a dict with that number for each name.
        optimum: what errors are measured from; by default a solve to the rounding level. A number
            will do, but most bounds need the minimiser of a `Solution`.
        smoothness, strong_convexity, lipschitz: constants for the theorems, in the place of those
            that the terms declare. They belong to the part whose gradient a method takes.
        seeds: run each randomised method this many times, counting up from its own `seed`. Its
            `error` and `metrics` then have a leading axis over the seeds.
        metrics: names and JAX functions of x to record at each step.
        progress: show a bar.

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
    budgets = _budgets(max_steps, methods)
    seeds = None if seeds is None else arrays.as_count(seeds, "seeds")
    constants = Constants(
        smoothness=smoothness, strong_convexity=strong_convexity, lipschitz=lipschitz
    )
    first = next(iter(calls.values()))
    traced_metrics = first.limits(0, 1, True, metrics).metrics
    lanes = {name: _seeded(call, seeds) for name, call in calls.items()}

    total = sum(budgets[name] * len(lanes[name] or [call]) for name, call in calls.items())
    with Progress(arrays.as_flag(progress, "progress"), total, "steps") as bar:
        reference = _reference(first) if optimum is None else _checked(optimum)
        runs: dict[str, list[Recording]] = {}
        for name, steps in budgets.items():
            for call in lanes[name] or [calls[name]]:
                solution, due = functools.partial(_solve, call, steps, metrics), bar.done + steps
                tick = functools.partial(bar.add, note=printable(name).replace("[", "("))
                runs.setdefault(name, []).append(
                    record(call, steps, traced_metrics, solution, tick)
                )
                tick(due - bar.done)

    every = [run for group in runs.values() for run in group]
    value, minimiser = float(getattr(reference, "value", reference)), getattr(reference, "x", None)
    for rival, violation, x in (run.best for run in every if optimum is None):
        if violation <= reference.violation and not rival >= value:
            value, minimiser = float(rival), x
    floor = _floor(reference, value, every, tree.eps(first.x0))
    distance = None if minimiser is None else float(tree.norm(tree.sub(first.x0, minimiser)))

    def course(name: str) -> Course:
        call, group, seeded = calls[name], runs[name], bool(lanes[name])
        longest = max(group, key=lambda run: len(run.value))
        count, status = len(longest.value), max(run.status for run in group)

        def stacked(*rows: np.ndarray) -> np.ndarray:
            """Give the seeds an axis. A run that ended early repeats its last entry."""
            padded = [row[np.minimum(np.arange(count), len(row) - 1)] for row in rows]
            return np.stack(padded) if seeded else padded[0]

        columns = [(run.value, run.evaluations, run.seconds, run.metrics) for run in group]
        values, evaluations, seconds, recorded = jax.tree.map(stacked, *columns)
        error = abs(values - value)
        mean = np.atleast_2d(error).mean(axis=0)
        proved = guarantee(Run(call, longest, mean[0], distance, constants))
        return Course(
            error=error,
            steps=np.arange(count),
            evaluations=evaluations.mean(axis=0) if seeded else evaluations,
            seconds=seconds.mean(axis=0) if seeded else seconds,
            bound=None if proved.bound is None else np.r_[np.inf, proved.bound],
            measured=None if status == Status.DIVERGED else fit(mean, 10 * floor, proved.rate),
            theorem=proved.rate,
            solve=functools.partial(_solve, lanes[name] or call, budgets[name], metrics),
            reason=proved.reason,
            status=status,
            metrics=recorded,
            incremental=isinstance(call.method, IncrementalMethod),
        )

    return Comparison({name: course(name) for name in calls}, value, floor)


def _budgets(max_steps: Any, methods: Mapping[str, Method]) -> dict[str, int]:
    if not isinstance(max_steps, Mapping):
        return dict.fromkeys(methods, arrays.as_count(max_steps, "max_steps"))
    if max_steps.keys() != methods.keys():
        raise ValueError(
            f"max_steps must name each of the methods {list(methods)}, got {list(max_steps)}."
        )
    return {name: arrays.as_count(max_steps[name], f"max_steps[{name!r}]") for name in methods}


def _seeded(call: Call, count: int | None) -> list[Call]:
    """Make a call for each seed. A method that draws nothing at random gets none."""
    seed: Any = vars(call.method).get("seed")
    if count is None or seed is None or getattr(call.method, "order", None) in FIXED_ORDERS:
        return []
    is_key = isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
    seeds = [seed, *(jax.random.fold_in(seed, i) if is_key else seed + i for i in range(1, count))]
    return [call.replace(method=call.method.replace(seed=seed)) for seed in seeds]


def _solve(call: Call | list[Call], steps: int, metrics: Any) -> Solution:
    if isinstance(call, list):
        return jax.tree.map(lambda *u: jnp.stack(u), *(_solve(one, steps, metrics) for one in call))
    return solve(
        call.problem, call.method, call.x0, tol=0, max_steps=steps, history=True, metrics=metrics
    )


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


def _floor(reference: Any, value: float, runs: list[Recording], eps: float) -> float:
    """Estimate how far the optimum `value` may be off."""
    starts = np.abs([run.value[0] for run in runs])
    start = float(np.max(starts, where=np.isfinite(starts), initial=0))
    floor = RESOLUTION * eps * max(abs(value), eps**0.5 * start)
    if isinstance(reference, Solution):
        gap = value - float(reference.lower_bound)
        # A gap that a solve could not close says nothing of its value, which is usually far better.
        if gap <= eps**0.5 * abs(value) or (reference.certified and gap < np.inf):
            floor = max(floor, gap)
    return floor
