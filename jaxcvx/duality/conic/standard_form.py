"""Which terms of a sum go where in the standard form."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.centring import centred, column_means
from jaxcvx.duality.conic import rules
from jaxcvx.duality.conic.consensus import add_local_copies
from jaxcvx.duality.conic.lowering import Argument, Lowering, Reader
from jaxcvx.duality.conic.rows import Layout, Opaque
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.composed import Composed
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.scaled import Scaled
from jaxcvx.functions.rules.sum import Sum, as_sum
from jaxcvx.functions.sets.constraint import Constraint
from jaxcvx.linear.operator import along_rows


def leaves(term: Function) -> list[Function]:
    """The functions that sums, factors and matrices make a term from."""
    if isinstance(term, Sum):
        return [leaf for inner in term.terms for leaf in leaves(inner)]
    return leaves(term.function) if isinstance(term, Composed | Scaled | OnCoefficients) else [term]


def is_curved(term: Function) -> bool:
    """Whether the term holds a nonlinear constraint, of which the form has only the tangents."""
    return any(isinstance(leaf, Constraint) and not leaf.affine for leaf in leaves(term))


def has_rules(term: Function) -> bool:
    """Whether the term can be written with quadratics, bounds, cones and smooth constraints."""
    return all(rules.rule_of(f) and getattr(f, "differentiable", True) for f in leaves(term))


def is_conic(term: Function) -> bool:
    """Whether the standard form is the term itself, with no part left opaque."""
    return bool(has_rules(term) and term.convex and not is_curved(term))


def is_plain(term: Function) -> bool:
    """Whether it has rules that add no variable and lose nothing to any method."""
    return all((rule := rules.rule_of(leaf)) is not None and rule.plain for leaf in leaves(term))


def splits(term: Function) -> bool:
    """Whether each function in the term has a rule or a prox, if only for its predictions."""
    return all(has_rules(f) or f.supports("prox") or isinstance(f, Loss) for f in leaves(term))


def check_terms(problem: Function, method: str, *, proxes: bool, curved: bool) -> Function:
    """Raise unless every term is smooth or has a place in the standard form."""
    for term in as_sum(problem).terms:
        why = None
        if is_curved(term) and not (curved and has_rules(term)):
            why = "its function is not smooth" if curved else "it is a nonlinear constraint"
        elif proxes and not (term.smooth or splits(term)):
            why = "it is not smooth, and neither it nor its outer function has a cheap prox"
        elif not (proxes or term.smooth or has_rules(term)):
            why = "it is not smooth, and cannot be written with bounds and cones"
        if why:
            raise SplitError(f"{method} cannot use the term {term.name}: {why}.")
    return problem


def _by_gradient(term: Function, proxes: bool, gradients: bool) -> bool:
    if not term.smooth or is_plain(term):
        return False
    if proxes and not gradients:
        return not splits(term)
    # A barrier is smooth, but no fixed step suits its gradient.
    return not (proxes and all(f.supports("prox") and f.smoothness is None for f in leaves(term)))


def lower(
    problem: Function, x: Tree, *, proxes: bool = False, gradients: bool = True, copies: int = 0
) -> Lowering:
    """The problem in standard form without its added constants, and linearised at x if need be.

    Smooth terms that are not quadratic go to f; without `gradients`, only those with no prox. With
    `proxes`, terms may stay opaque. With `copies`, every convex smooth term does, on a copy of x of
    its own, and a loss is cut into that many blocks of rows.
    """
    means = column_means(as_sum(problem), copied=True)
    terms = centred(as_sum(problem), means).terms
    form = Lowering(x, proxes, means)
    smooth = [_by_gradient(term, proxes, gradients) for term in terms]
    own = next(
        (k for k, t in enumerate(terms) if not (smooth[k] or is_plain(t)) and t.supports("prox")),
        None,
    )
    if proxes and own is not None:
        form.g = Opaque(terms[own], tree.number(1, x), form.layout)
    for place, term in enumerate(terms):
        read: Reader | None = None
        if proxes and place == own:
            read = lambda y, w: form.layout.restore(w)  # noqa: E731
        elif copies and term.smooth and term.convex and not term.separable:
            add_local_copies(term, form, copies)
        elif smooth[place]:
            form.smooth.append(term)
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
        rows = Opaque(
            OfPredictions(term), factor, Layout.of(jnp.zeros((term.n_terms, *term.outputs)))
        )
        read = form.rows(rules.predictions(term, form, u), rows)
        if not term.smooth:
            weights = factor * term.weigh(jnp.ones((term.n_terms, *term.outputs), form.dtype))
            form.slopes.append(lambda y: tree.ratio(read(y), weights))
        return None
    read = form.rows(u.matrix, Opaque(term, factor, u.layout))
    return lambda y, w: u.layout.restore(read(y))


class OfPredictions(Function):
    """A loss as a function of z = Xx."""

    loss: Loss
    separable = True

    def __call__(self, z: Tree) -> jax.Array:
        return self.loss.mean(self.loss.row_value(self.loss.plus_offset(z)))

    def subgradient(self, z: Tree) -> Tree:
        return self.loss.weigh(self.loss.row_slope(self.loss.plus_offset(z)))

    def prox(self, z: Tree, step_size: Scalar) -> Tree:
        steps = self.loss.weigh(jnp.full(len(z), step_size, z.dtype))
        moved = self.loss.row_prox(self.loss.plus_offset(z), along_rows(steps, z))
        return self.loss.less_offset(moved)
