"""`solve`."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core import loop
from jaxcvx.core.arrays import is_traced
from jaxcvx.core.loop import Carry, Limits
from jaxcvx.core.method import Method
from jaxcvx.core.solution import Solution
from jaxcvx.engine import plans
from jaxcvx.engine.call import Call, warn_unless_converged
from jaxcvx.engine.progress import Progress
from jaxcvx.engine.runner import Pace, is_eager


def solve(
    problem: Any,
    method: Method | None = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_steps: Any = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Minimise a sum of functions.

    Args:
        problem: a `Function`, or a JAX callable of x.
        method: by default, `explain(problem)` says what runs.
        x0: the start, or an earlier `Solution`; zeros where the problem knows its shape.
        tol: the relative gap, or where there is no bound the relative residual. The default is
            1e-6 in float64 and 1e-4 in float32. 0 runs exactly `max_steps` steps.
        max_steps: by default 10,000, or 1,000 passes for an incremental method.
        history: record every step, or every m-th.
        progress: show a bar. It has no effect under a trace.

    >>> sol = cx.solve(cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5))
    >>> sol.x.round(2).tolist(), bool(sol.certified)
    ([2.0, 1.75], True)
    """
    call = Call.of(problem, method, x0)
    limits = call.limits(tol, max_steps, history)
    eager = is_eager() and not is_traced((call, limits))
    solution = plans.solve(call, limits) if eager else None
    if solution is None:
        solution = _run_with_bar(call, limits) if progress and eager else _run(call, limits)
    warn_unless_converged(solution, limits)
    return solution


_run = jax.jit(Call.run)
_start = jax.jit(Call.start)


@jax.jit
def _advance(call: Call, limits: Limits, carry: Carry, blocks: Any) -> tuple[Carry, Solution]:
    carry = loop.advance(call.problem, call.method, limits, carry, blocks=blocks)
    return carry, loop.finish(call.problem, call.method, limits, carry)


def _run_with_bar(call: Call, limits: Limits) -> Solution:
    carry, pace = _start(call, limits), Pace(True)
    with Progress(True, int(limits.max_steps), "steps") as bar:
        while True:
            carry, solution = _advance(call, limits, carry, pace.blocks())
            bar.add(int(solution.steps) - bar.done, f"value {solution.value:.8g}")
            if not carry.running:
                return solution
