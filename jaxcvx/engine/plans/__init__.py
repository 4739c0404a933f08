"""What an eager call with no method named may do in the place of the one loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcvx.core.lanes import Lanes
from jaxcvx.core.loop import Limits
from jaxcvx.core.module import modules
from jaxcvx.core.solution import Solution
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family
from jaxcvx.engine.plans import block, schedule
from jaxcvx.engine.plans.path import Newton
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.engine.progress import Progress
from jaxcvx.engine.results import beats
from jaxcvx.functions.rules.sum import Zero

FEWEST_STEPS = 200
"""Under a lower `max_steps` the one loop runs, which can stop at any step."""


def _regression(call: Call, limits: Limits) -> Regression | None:
    if call.named or not limits.testing or limits.stride or limits.max_steps < FEWEST_STEPS:
        return None
    local = all(len(u.devices()) == 1 for u in jax.tree.leaves(call) if isinstance(u, jax.Array))
    return Regression.match(call.problem) if local else None


def layout_of(family: Family, limits: Limits, memory: int) -> schedule.Layout | None:
    """How the Newton plan would run this sweep, or None if it does not apply."""
    if (problem := _regression(family.template, limits)) is None:
        return None
    dependencies = family.dependencies()
    pairs = zip(modules(family.template), modules(dependencies), strict=True)
    axes: Any = next(axes for node, axes in pairs if node is problem.loss)
    if any(jax.tree.leaves((axes.X, dependencies.x0))):
        return None
    return schedule.Layout.of(problem, axes, family.grid.shape, memory)


def run(family: Family, limits: Limits, results: Any, lanes: np.ndarray, memory: int) -> None:
    """Solve those of `lanes` that a plan can, into `results.store`."""
    if (layout := layout_of(family, limits, memory)) is not None:
        schedule.Schedule(family, limits, layout, results).run(lanes)


def solve(call: Call, limits: Limits, progress: bool, loop: Callable[[], Solution]) -> Solution:
    """The solution of one concrete call. `loop()` gives it where no plan applies, or one is stuck."""
    problem = _regression(call, limits)
    if problem is None or not problem.factor > 0 or problem.penalty.empty():
        return loop()
    newton, calls = Newton(problem, limits, 1, problem.loss.quadratic), Lanes.shared(call)
    newton.prepare(calls, 1)
    newton.focus(0)
    x = schedule.packed(problem, jax.tree.map(lambda u: np.asarray(u)[None], call.x0))
    start = block.blank(x, np.zeros(1, np.int32), np.ones(1, bool), not newton.exact)
    with Progress(progress, int(limits.max_steps), "steps") as bar:

        def watch(so_far: Solution) -> None:
            steps, value = (np.asarray(u).item() for u in (so_far.steps, so_far.value))
            bar.add(steps - bar.done, f"value {value:.8g}")

        solutions = newton.solve(calls, start, watch)[1]
    if newton.stuck(solutions)[0] and beats(second := loop(), solutions.value[0]):
        return second
    return jax.device_put(jax.tree.map(lambda u: np.asarray(u)[0], solutions))


def describe(call: Call, family: Family | None = None, memory: int = 0) -> str | None:
    """What a plan would do with this call, or with the sweep of which it is the template."""
    limits = call.limits(None, None, False)
    layout = None if family is None else layout_of(family, limits, memory)
    if (problem := _regression(call, limits)) is None or (family is not None and layout is None):
        return None
    X = problem.loss.X
    data = f"{type(X).__name__.lower()} {X.shape[0]}×{X.shape[1]} data"
    means = ["float32 products first, certified in the precision of the data"]
    if not problem.penalty.quadratic:
        means.append("restarted FISTA on the scaled Hessian of a working set")
    else:
        means.append("conjugate gradients with one shared preconditioner")
    if layout is not None:
        means.append(f"blocks of {layout.part} lanes from strong penalties to weak ones")
        means += ["the Gram form, because the data is tall"] * layout.drafted
        means += ["one Hessian for each set of row weights"] * layout.apart
    kind = "a separable" if problem.penalty.separable else "a group"
    kind = "no" if isinstance(problem.penalty, Zero) else kind
    why = f"a smooth loss on {data} and {kind} penalty"
    return f"Proximal Newton: {why}. It uses {'; '.join(means[::-1])}."
