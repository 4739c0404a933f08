"""What every suite measures with."""

from __future__ import annotations

import collections
import math
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

ACCURACY = 1e-6
"""Every lane's objective must come this close, relatively, to the best known."""
TOLERANCES = tuple(10.0**-k for k in range(13))
LONG = 10.0
"""Seconds. A run this long is timed once: its noise is small beside any ratio of interest."""


@dataclass
class Row:
    """One comparison. `ours` and `theirs` are costs, so `ratio` above 1 means that we are ahead."""

    workload: str
    ours: float
    peer: str
    theirs: float
    target: float | None = None
    """The least ratio that is acceptable."""
    unit: str = "s"
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    @property
    def missed(self) -> bool:
        return self.target is not None and not self.ratio >= self.target


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_of(call: Callable[[], Any], repeats: int = 3) -> float:
    """The least time of some calls. Warm up first."""
    least = timed(call)[0]
    return least if least > LONG else min([least] + [timed(call)[0] for _ in range(repeats - 1)])


def product_times(call: Callable[[], Any]) -> tuple[float, list[list[float]]]:
    """From JAX's profiler: a call's seconds, and those of each run of each of its dense products."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            whole = timed(call)[0]
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    times = collections.defaultdict(list)
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        if (stats := dict(event.stats)).get("hlo_op", "").startswith(("dot", "ynn_fusion", "gemm")):
            times[stats["hlo_module"], stats["hlo_op"]].append(event.duration_ns * 1e-9)
    return whole, sorted(times.values(), key=sum, reverse=True)


class Timing(NamedTuple):
    seconds: float
    tol: float


def time_to_accuracy(
    solver: Callable[[float], Any],
    objectives: Callable[[Any], np.ndarray],
    best: np.ndarray,
    tolerances: Iterable[float] = TOLERANCES,
    enough: float = math.inf,
    accuracy: float = ACCURACY,
) -> Timing:
    """The time of `solver(tol)` at the loosest tolerance that reaches `accuracy` in every lane.

    A solver that is still short of it after `enough` seconds gets that run's time, and no `tol`.
    """
    for tol in tolerances:
        seconds, points = timed(lambda tol=tol: solver(tol))
        reached = np.all(objectives(points) - best <= accuracy * abs(best))
        # The run may have compiled something, which a repeat leaves out.
        if (reached or seconds > enough) and seconds < 3 * LONG:
            seconds = best_of(lambda tol=tol: solver(tol), 3 if reached else 1)
        if reached or seconds > enough:
            return Timing(seconds, tol if reached else math.nan)
    return Timing(math.inf, math.nan)
