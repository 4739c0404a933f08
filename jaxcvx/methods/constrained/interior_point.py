"""`InteriorPoint`."""

from __future__ import annotations

from typing import Any

from jaxcvx.core.arrays import as_choice
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.standard_form import is_conic
from jaxcvx.duality.split import SplitError
from jaxcvx.methods.constrained.interior import conic
from jaxcvx.methods.constrained.interior.system import WAYS


class InteriorPoint(Method):
    check_every = 1
    default_max_steps = 200

    def __init__(self, system: str = "auto") -> None:
        self.system = as_choice(system, "system", ("auto", *WAYS))

    def parts(self, problem: Function) -> Function:
        if not is_conic(problem):
            raise SplitError("InteriorPoint needs a conic problem.")
        return problem

    def init(self, problem: Function, x0: Tree) -> Any:
        return conic.init(problem, x0)

    def step(self, problem: Function, state: Any) -> Any:
        return conic.step(state, self.system)

    def report(self, problem: Function, state: Any) -> Report:
        return conic.report(problem, state)
