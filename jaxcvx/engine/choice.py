"""Which method fits a problem."""

from __future__ import annotations

import contextlib

from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods import METHODS
from jaxcvx.methods.gradient.nesterov import Nesterov
from jaxcvx.methods.subgradient.subgradient import Subgradient


def fits(problem: Function, method: Method) -> bool:
    with contextlib.suppress(SplitError):
        method.parts(problem)
        return True
    return False


def default_method(problem: Function, x: Tree) -> Method:
    """The method of fixed shapes that runs when none is named and no faster plan applies."""
    candidates = Nesterov(), Subgradient()
    return next((method for method in candidates if fits(problem, method)), candidates[-1])


def check_fit(problem: Function, method: Method) -> None:
    """Raise unless the method can use every term, and name the methods that can."""
    for term in as_sum(problem).terms:
        if method.needs_convex and term.nonconvex:
            raise ValueError(
                f"{method.name} needs a convex problem, but {term.name} has an indefinite Q. "
                "Give it convex=False to look for a stationary point."
            )
    try:
        method.parts(problem)
    except SplitError as error:
        names = [kind.__name__ for kind in METHODS if fits(problem, kind())]
        advice = f"Methods that fit: {', '.join(names)}." if names else "No method fits this sum."
        raise TypeError(f"{error} {advice}") from None
