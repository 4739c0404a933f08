"""Which method fits a problem."""

from __future__ import annotations

import contextlib

from jaxcvx.core import tree
from jaxcvx.core.capabilities import Spectral
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic import standard_form
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods import METHODS
from jaxcvx.methods.constrained.choice import recommend
from jaxcvx.methods.constrained.interior_point import InteriorPoint
from jaxcvx.methods.curvature.lbfgs import LBFGS
from jaxcvx.methods.curvature.newton import Newton
from jaxcvx.methods.curvature.proximal_newton import ProximalNewton
from jaxcvx.methods.gradient.nesterov import Nesterov
from jaxcvx.methods.polyhedral import Bundle, SimplicialDecomposition, SpectralBundle
from jaxcvx.methods.subgradient.subgradient import Subgradient

MOST_FACTORED = 200
"""Up to this many variables, factoring costs no more than the gradient steps of an easy problem."""


def fits(problem: Function, method: Method) -> bool:
    with contextlib.suppress(SplitError):
        method.parts(problem)
        return True
    return False


def choose(problem: Function, x: Tree, fixed_steps: bool = False) -> tuple[Method, str]:
    """The method that runs when none is named, and the reason for it.

    With `fixed_steps` it is one whose steps are cheap and have a derivative.
    """
    terms = as_sum(problem).terms
    if len(terms) == 1 and (own := terms[0].preferred_method()) is not None:
        return own, f"{terms[0].name} has a method of its own"
    with contextlib.suppress(SplitError):
        if not fixed_steps and ProximalNewton().parts(problem).loss.X.resident:
            return ProximalNewton(), "a smooth loss of a linear model and a penalty with a prox"
    if all(term.smooth for term in terms):
        return LBFGS(), "every term is smooth"
    if not fixed_steps and _is_small_quadratic_program(problem, x):
        # The steps of a gradient method would depend on the units of the variables.
        if all(term.smooth or term.separable for term in terms) and fits(problem, Newton()):
            return Newton(), "a small quadratic with bounds or weights on its entries"
        return InteriorPoint(), "a conic program that is small enough to factor"
    # A linear program may be unbounded, which only a method with multipliers can prove.
    endless = all(t.linear or t.is_set for t in terms) and not any(t.bounded for t in terms)
    if fits(problem, Nesterov()) and not (endless and standard_form.is_conic(problem)):
        return Nesterov(), "a smooth cost and one part with a prox"
    if (found := recommend(problem, x)) is not None:
        return found
    if all(t.smooth or t.is_set for t in terms) and fits(problem, SimplicialDecomposition()):
        return SimplicialDecomposition(), "a smooth cost on a compact set with a linear oracle"
    if any(isinstance(term, Spectral) for term in terms) and fits(problem, SpectralBundle()):
        return SpectralBundle(), "the cost holds the largest eigenvalue of a matrix"
    for method in Bundle(), SimplicialDecomposition():
        if all(term.convex for term in terms) and fits(problem, method):
            return method, "a convex cost that is known only by its values and subgradients"
    return Subgradient(), "the cost is not smooth, and no method that uses more structure fits"


def _is_small_quadratic_program(problem: Function, x: Tree) -> bool:
    terms = as_sum(problem).terms
    coupled = any(term.quadratic and not term.separable for term in terms)
    plain = standard_form.is_plain(problem) and standard_form.is_conic(problem)
    return coupled and plain and tree.size(x) <= MOST_FACTORED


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
