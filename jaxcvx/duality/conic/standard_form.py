"""Which terms of a sum go where in the standard form."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.conic import rules
from jaxcvx.duality.conic.lowering import Argument, Lowering, Reader
from jaxcvx.duality.conic.rows import Layout, Opaque
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.composed import Composed
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.scaled import Scaled
from jaxcvx.functions.rules.sum import Sum, as_sum


def leaves(term: Function) -> list[Function]:
    """The functions that sums, factors and matrices make a term from."""
    if isinstance(term, Sum):
        return [leaf for inner in term.terms for leaf in leaves(inner)]
    return leaves(term.function) if isinstance(term, Composed | Scaled | OnCoefficients) else [term]


def is_conic(term: Function) -> bool:
    """Whether the term can be written with quadratics, bounds and cones."""
    return all(leaf.convex and rules.rule_of(leaf) for leaf in leaves(term))


def is_plain(term: Function) -> bool:
    """Whether it can be so written with no variable added and nothing lost to any method."""
    return all((rule := rules.rule_of(leaf)) is not None and rule.plain for leaf in leaves(term))


def _has_row_prox(leaf: Function) -> bool:
    return isinstance(leaf, Loss) and not leaf.outputs


def _splits(term: Function) -> bool:
    return all(rules.rule_of(f) or f.supports("prox") or _has_row_prox(f) for f in leaves(term))


def check_splits(problem: Function, method: str) -> Function:
    """Raise unless every term is smooth, or is made of functions with a prox."""
    for term in as_sum(problem).terms:
        if not (term.smooth or _splits(term)):
            why = "it is not smooth, and neither it nor its outer function has a cheap prox"
            raise SplitError(f"{method} cannot use the term {term.name}: {why}.")
    return problem


def lower(problem: Function, x: Tree, *, proxes: bool = False, gradients: bool = True) -> Lowering:
    """The problem in standard form, without its added constants.

    Without `proxes` every term must be conic. With them, a smooth term that is not quadratic goes
    to f; or, without `gradients`, only if it has no prox.
    """
    form, terms = Lowering(x, proxes), as_sum(problem).terms
    own = next((t for t in terms if not (t.smooth or is_plain(t)) and t.supports("prox")), None)
    if proxes and own is not None:
        form.g = Opaque(own, tree.number(1, x), form.layout)
    for place, term in enumerate(terms):
        if proxes and term is own and not any(t is own for t in terms[:place]):
            read: Reader | None = lambda y, w: form.layout.restore(w)  # noqa: E731
        elif proxes and term.smooth and not is_plain(term) and (gradients or not _splits(term)):
            form.smooth.append(term)
            continue
        else:
            read = _add(term, form, form.x, None)
        if term.is_set and read is not None:
            form.readers.append(read)
    return form


def _add(term: Function, form: Lowering, u: Argument, factor: Scalar | None) -> Reader | None:
    if isinstance(term, Sum):
        form.offset += tree.number(term.constant, form.offset) * (1 if factor is None else factor)
        readers = [_add(inner, form, u, factor) for inner in term.terms]
        return lambda y, w: tuple(read(y, w) for read in readers if read)
    if isinstance(term, Composed):
        return _add(term.function, form, rules.times(term.A, u, form), factor)
    if isinstance(term, Scaled):
        return _add(term.function, form, u, term.factor * (1 if factor is None else factor))
    if isinstance(term, OnCoefficients):
        return _add(term.function, form, rules.coefficients(u), factor)
    rule = rules.rule_of(term)
    if rule and (rule.plain or not form.proxes or not term.supports("prox")):
        return rule.add(term, form, u, factor)
    factor = tree.number(1 if factor is None else factor, form.offset)
    if isinstance(term, Loss) and not term.supports("prox"):
        rows = Opaque(_OfPredictions(term), factor, Layout.of(term.y))
        read = form.rows(rules.predictions(term, form, u), rows)
        if not term.smooth:
            weights = factor * term.weigh(jnp.ones_like(term.y))
            form.slopes.append(lambda y: tree.ratio(read(y), weights))
        return None
    read = form.rows(u.matrix, Opaque(term, factor, u.layout))
    return lambda y, w: u.layout.restore(read(y))


class _OfPredictions(Function):
    """A loss as a function of z = Xx."""

    loss: Loss

    def __call__(self, z: Tree) -> jax.Array:
        return self.loss.mean(self.loss.row_value(z))

    def subgradient(self, z: Tree) -> Tree:
        return self.loss.weigh(self.loss.row_slope(z))

    def prox(self, z: Tree, step_size: Scalar) -> Tree:
        return self.loss.row_prox(z, self.loss.weigh(jnp.full_like(z, step_size)))
