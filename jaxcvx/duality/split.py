"""The one rule by which a sum is split.

The terms that are not smooth and have a prox are merged into one proximable part, as far as closed
forms allow: compact sets first, then other sets, then penalties. A smooth term joins that part only
if the part is not empty and has a closed form with it, as `SquaredL2` has. Added constants are set
aside. Each family of methods then says what it can do with the remaining terms.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.sum import as_sum, merge_terms, sum_of


class SplitError(TypeError):
    """A method cannot use some term of the problem."""


class Parts(NamedTuple):
    """problem = f + g + constant, where g is used through its prox."""

    f: Function
    g: Function
    constant: Scalar

    def feasible(self, x: Tree) -> Tree:
        """x, moved into the domain of g if it lies outside."""
        outside = self.g.violation(x)[0] > 0
        return tree.where(outside, self.g.prox(x, jnp.finfo(tree.dtype(x)).tiny ** 0.5), x)


def proximable(
    terms: Sequence[Function], *, eager: bool = False
) -> tuple[Function, list[Function]]:
    """The proximable part and the remaining terms. If `eager`, a ridge alone makes such a part."""
    rough = [term for term in terms if not term.smooth and term.supports("prox")]
    rough.sort(key=lambda term: (not term.bounded, not term.is_set))
    smooth = [term for term in terms if term.smooth and term.separable and not term.linear]
    smooth = [term for term in smooth if term.supports("prox")] if rough or eager else []
    merged, unmerged = merge_terms(rough + smooth)
    others = [term for term in terms if not any(term is t for t in rough + smooth)]
    return merged, others + unmerged


def refuse(
    method: str, terms: Sequence[Function], fits: Callable[[Function], bool], why: str
) -> None:
    """Raise for the first of `terms` that does not fit."""
    for term in terms:
        if not fits(term):
            reason = why
            if term.is_set or (not term.smooth and term.supports("prox")):
                cheap = term.supports("prox")
                reason = (
                    "it has no closed-form prox together with the other non-smooth terms"
                    if cheap
                    else "there is no cheap projection onto it"
                )
            raise SplitError(f"{method} cannot use the term {term.name}: {reason}.")


def smooth_plus_prox(problem: Function, method: str) -> Parts:
    """For gradient methods: every term outside the proximable part must be smooth."""
    whole = as_sum(problem)
    g, rest = proximable(whole.terms)
    refuse(method, rest, lambda term: term.smooth, "it is not smooth and has no cheap prox")
    return Parts(sum_of(rest), g, whole.constant)


def split(problem: Function) -> Parts:
    """`(f, g, constant)`: the smooth terms, and the others as one function with a prox.

    It is the split of the gradient methods, for use in your own. It raises a `TypeError` that names
    any term that fits neither part.

    >>> f, g, _ = cx.split(cx.LeastSquares([[1.0]], [3.0]) + cx.L1(1.0))
    >>> f.name, g.prox([3.0], 0.5).tolist()
    ('LeastSquares', [2.5])
    """
    return smooth_plus_prox(problem, "This method")


class Regression(NamedTuple):
    """problem = factor·loss + penalty + a constant, where the penalty is on the coefficients."""

    factor: Scalar
    loss: Loss
    penalty: Function
    g: Function
    """The penalty as a function of x, which may hold an intercept too."""


def loss_plus_prox(problem: Function, method: str) -> Regression:
    """For methods that work on the rows of one smooth loss. A ridge goes to the prox."""
    whole = as_sum(problem)
    g, rest = proximable(whole.terms, eager=True)
    refuse(method, rest, lambda term: term.smooth, "it is not smooth and has no cheap prox")
    why = "it is neither a smooth loss of a linear model nor a penalty with a prox"
    refuse(method, rest, lambda term: term.as_loss() is not None, why)
    if len(rest) != 1:
        raise SplitError(f"{method} needs one loss, and {whole.name} holds {len(rest)}.")
    factor, loss = rest[0].as_loss()  # type: ignore[misc]
    g = OnCoefficients(g) if loss.intercept and g.is_zero else g
    penalty = g.on_coefficients() if loss.intercept else g
    if penalty is None or not penalty.convex:
        raise SplitError(
            f"{method} cannot use {g.name}: it needs a convex term of the coefficients."
        )
    return Regression(factor, loss, penalty, g)


def cost_plus_set(problem: Function, method: str) -> Parts:
    """For subgradient methods: g is the merged sets, and f is everything else."""
    whole = as_sum(problem)
    g, rest = proximable([term for term in whole.terms if term.is_set])
    refuse(method, rest, lambda term: False, "")
    return Parts(sum_of([term for term in whole.terms if not term.is_set]), g, whole.constant)


class FiniteParts(NamedTuple):
    """A split whose f is `terms + rest`: a finite sum, and what is used through its gradient."""

    terms: Function
    rest: Function
    whole: Parts


def finite_sum_plus_prox(problem: Function, method: str, *, smooth: bool) -> FiniteParts:
    """For incremental methods: the longest finite sum is drawn from, and a ridge goes to the prox."""
    whole = as_sum(problem)
    g, others = proximable(whole.terms, eager=True)
    why = "it is not smooth and has no cheap prox"
    refuse(method, others, lambda term: term.smooth or not (smooth or term.is_set), why)
    others.sort(key=lambda term: -(term.n_terms or 0))
    if not others or not others[0].n_terms:
        raise SplitError(f"{method} needs a loss or a FiniteSum, and {whole.name} holds none.")
    return FiniteParts(others[0], sum_of(others[1:]), Parts(sum_of(others), g, whole.constant))
