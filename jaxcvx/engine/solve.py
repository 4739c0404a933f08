"""`solve`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxcvx import differentiation
from jaxcvx.core.arrays import as_choice, as_count, as_flag, is_traced
from jaxcvx.core.carry import LoopLimits
from jaxcvx.core.method import Method
from jaxcvx.core.module import names_its_keywords
from jaxcvx.core.programs import is_eager
from jaxcvx.core.sharding import released, unchecked
from jaxcvx.core.solution import Solution
from jaxcvx.engine.call import Call, is_zero, warn_unless_converged
from jaxcvx.engine.padding import Padding
from jaxcvx.engine.stepwise import run_stepwise
from jaxcvx.storage.checkpoint import Checkpoint, as_checkpoint


@names_its_keywords
def solve(
    problem: Any,
    method: Method | None = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_steps: Any = None,
    history: bool | int = False,
    progress: bool = False,
    differentiate: str = "implicit",
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    metrics: Mapping[str, Callable[[Any], Any]] | None = None,
) -> Solution:
    """Minimise a sum of functions.

    Args:
        problem: a `Function`, or a JAX callable of x.
        method: by default, `explain(problem)` says what runs.
        x0: the start, or an earlier `Solution`; zeros where the problem knows its shape.
        tol: the relative gap, or where there is no bound the relative residual. The default is
            1e-6 in float64 and 1e-4 in float32. 0 runs exactly `max_steps` steps.
        max_steps: by default the method's `default_max_steps`: mostly 10,000, and 1,000 for
            `ProximalNewton` and for the passes of an incremental method.
        history: record every step, or every m-th.
        progress: show a bar. It has no effect under a trace.
        differentiate: "implicit" gives the derivative of the minimiser, whichever method found it.
            "unroll" gives that of the steps taken, also in the method's own numbers and in `x0`.
        checkpoint: a folder in which progress is saved. The same call again resumes from it.
        metrics: names and JAX functions of x to record in `history.metrics`. It turns `history` on.

    >>> sol = cx.solve(cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5))
    >>> sol.x.round(2).tolist(), bool(sol.certified)
    ([2.0, 1.75], True)
    >>> loss = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
    >>> jax.jacobian(lambda t: cx.solve(loss + cx.L1(t)).x)(0.5).round(6).tolist()
    [-2.0, -0.5]
    """
    unroll = as_choice(differentiate, "differentiate", ("implicit", "unroll")) == "unroll"
    call = Call.of(problem, method, x0, unroll or is_zero(tol))
    limits, progress = call.limits(tol, max_steps, history, metrics), as_flag(progress, "progress")
    checkpoint = as_checkpoint(checkpoint, is_eager() and not is_traced((call, limits)))
    if unroll:
        if checkpoint is not None:
            raise ValueError('checkpoint= cannot be combined with differentiate="unroll".')
        length = as_count(limits.max_steps, "max_steps", least=0)
        solution = differentiation.unrolled(call, limits.replace(length=length))
        warn_unless_converged(differentiation.detached(solution), limits)
        return solution
    solution = _solve(
        differentiation.detached(call), differentiation.detached(limits), progress, checkpoint
    )
    warn_unless_converged(solution, limits)
    return differentiation.attach(call, solution, differentiation.warnings_are_shown())


def _solve(
    call: Call, limits: LoopLimits, progress: bool, checkpoint: Checkpoint | None
) -> Solution:
    if not is_eager() or is_traced((call, limits)):
        return unchecked(_run, call, limits)
    # Under an eager `grad`, compiled programs would otherwise be called by JAX's slow path.
    with jax.core.eval_context():
        if checkpoint is None and (padding := Padding.of(call, limits)):
            return padding.removed(run_stepwise(padding.call(call), limits, progress, None))
        return released(run_stepwise(call, limits, progress, checkpoint))


_run = jax.jit(Call.run)
