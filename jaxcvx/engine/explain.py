"""`explain`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxcvx.core.function import Function
from jaxcvx.engine import choice, runner
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family, Grid
from jaxcvx.engine.path import Path


def explain(problem: Any, grid: Mapping[str, Any] | None = None, *, x0: Any = None) -> str:
    """What `solve(problem, x0=x0)` runs when no method is named, and why. Nothing is solved.

    `explain(build, grid)` says the same of `sweep(build, grid)`. It holds for eager and traced calls
    alike. The wording is for people to read,
    and may change.

    >>> print(cx.explain(cx.Quadratic([[2, 0], [0, 1]], [1, -1]) + cx.Simplex()))
    Nesterov: a smooth cost and one part with a prox.
    """
    if grid is None:
        if x0 is None and isinstance(problem, Function) and problem.zeros(float) is None:
            x0 = [0.0]  # the choice turns on the size only for terms that know it
        call = Call.of(problem, None, x0)
    else:
        family = Family.of(problem, Grid.of(grid))
        if (call := family.template).named:
            return f"{call.method.name}, as named: every lane runs it from its own start."
    method, reason = choice.choose(call.problem, call.x0)
    if grid is None or (path := Path.of(family, runner.default_memory())) is None:
        return f"{method.name}: {reason}."
    return (
        f"{method.name}: {reason}. Blocks of {path.width * path.depth} lanes run from strong "
        f"penalties to weak ones, each from the last, as {path.method}."
    )
