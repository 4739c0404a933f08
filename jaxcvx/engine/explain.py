"""`explain`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxcvx.core.function import Function
from jaxcvx.engine import choice, plans, runner
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family, Grid


def explain(problem: Any, grid: Mapping[str, Any] | None = None, *, x0: Any = None) -> str:
    """What `solve(problem, x0=x0)` runs when no method is named, and why. Nothing is solved.

    `explain(build, grid)` says the same of `sweep(build, grid)`. The wording is for people to read,
    and may change.

    >>> print(cx.explain(cx.Quadratic([[2, 0], [0, 1]], [1, -1]) + cx.Simplex()))
    Nesterov: a smooth cost and one part with a prox.
    """
    if grid is None:
        if x0 is None and isinstance(problem, Function) and problem.zeros(float) is None:
            x0 = [0.0]  # the choice turns on the size only for terms that know it
        call = Call.of(problem, None, x0)
        plan = plans.describe(call)
    else:
        family = Family.of(problem, Grid.of(grid))
        if (call := family.template).named:
            return f"{call.method.name}, as named: every lane runs it from its own start."
        plan = plans.describe(call, family, runner.default_memory())
    method, reason = choice.choose(call.problem, call.x0)
    if plan is None:
        return f"{method.name}: {reason}."
    return (
        f"{plan} Under a trace, with history or with tol=0, {method.name} runs instead: {reason}."
    )
