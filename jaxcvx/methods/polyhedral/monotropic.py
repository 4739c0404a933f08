"""A sum as an extended monotropic program: functions of linear images of x, each with a treatment."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import SplitError, proximable
from jaxcvx.functions.penalties.entrywise import Entrywise
from jaxcvx.functions.rules.sum import Zero, as_sum, sum_of
from jaxcvx.methods.polyhedral.explicit_sets import ExplicitSet, has_bounds
from jaxcvx.methods.polyhedral.inner import has_vertices
from jaxcvx.methods.polyhedral.pieces import EntrywisePiece, ExactPiece, HullPiece, Piece

TREATMENTS = "exact", "outer", "inner"


class Term(NamedTuple):
    """f(image(x)), where the image is affine. `make(restore)` gives its piece of the master."""

    make: Callable[[Any], Piece]
    image: Callable[[Tree], Tree]

    def at(self, x: Tree) -> tuple[Piece, jax.Array]:
        z, restore = tree.ravel(self.image(x))
        return self.make(restore), z

    def matrix(self, x: Tree) -> jax.Array:
        u, restore = tree.ravel(x)
        return jax.jacfwd(lambda p: tree.flat(self.image(restore(p))))(u)


class MonotropicProgram(NamedTuple):
    """The objective is `linear` + Σ `outer` + Σ `terms`. The first term acts on x itself."""

    linear: Function
    outer: list[Function]
    terms: list[Term]


def _itself(x: Tree) -> Tree:
    return x


def _is_affine_set(term: Function) -> TypeGuard[ExplicitSet]:
    return isinstance(term, ExplicitSet) and term.affine


def default_treatment(term: Function) -> str:
    """A term with a cheap prox is kept exact. Any other set is inner, and any other cost outer."""
    f, _ = term.unmapped()
    if term.linear or _is_affine_set(term) or (f.supports("prox") and not f.n_terms):
        return "exact"
    return "inner" if term.is_set else "outer"


def _term(term: Function, treatment: str, method: str) -> Term:
    """The term under this treatment, with variables of its own in the master."""
    f, image = term.unmapped()
    if treatment == "exact" and _is_affine_set(term):
        if term.equality:
            return Term(lambda restore: Piece(f, restore), term.residuals)
        f, image = Entrywise(lower=jnp.asarray(-jnp.inf), upper=jnp.asarray(0.0)), term.residuals
    if treatment == "exact" and f.supports("prox"):
        return Term(lambda restore: ExactPiece(f, restore), image)
    if treatment != "exact" and f.separable and not f.is_set:
        return Term(lambda restore: EntrywisePiece(f, restore, Zero(), treatment == "outer"), image)
    if treatment == "inner" and has_vertices(f):
        return Term(lambda restore: HullPiece(f, restore), image)
    why = {
        "exact": "it has no cheap prox",
        "outer": "a set has no subgradients",
        "inner": "that needs a separable cost, a compact set with an lmo, or a finite conjugate",
    }
    raise SplitError(f'{method} cannot treat {term.name} as "{treatment}": {why[treatment]}.')


def as_program(
    problem: Function, treat: Sequence[str] | str | None, method: str
) -> MonotropicProgram:
    terms = as_sum(problem).terms
    if treat is None:
        treat = [default_treatment(term) for term in terms]
    elif isinstance(treat, str):
        treat = [default_treatment(term) if term.is_set else treat for term in terms]
    elif len(treat) != len(terms):
        raise ValueError(
            f"{method}: treat has {len(treat)} entries, but {as_sum(problem).name} has "
            f"{len(terms)} terms."
        )
    pairs = [(term, how) for term, how in zip(terms, treat, strict=True) if not term.linear]
    entrywise = [(t, how) for t, how in pairs if how != "exact" and t.separable and not t.is_set]
    exact = [t for t, how in pairs if how == "exact" and not _is_affine_set(t)]

    # What acts on x itself needs no equations: one separable model and its box, or else one prox.
    if entrywise:
        box, _ = proximable([term for term in exact if term.is_set and has_bounds(term)])
        outer, costs = (
            entrywise[0][1] == "outer",
            [t for t, how in entrywise if how == entrywise[0][1]],
        )
        first = Term(lambda restore: EntrywisePiece(sum_of(costs), restore, box, outer), _itself)
        on_x = costs + [term for term in exact if term.is_set and has_bounds(term)]
    else:
        g, rest = proximable(exact, eager=True)
        first = Term(lambda restore: ExactPiece(g, restore), _itself)
        on_x = [term for term in exact if term not in rest]

    models, others = [], []
    for term, how in pairs:
        if term in on_x:
            continue
        if how == "outer" and not term.is_set and not term.unmapped()[0].separable:
            models.append(term)
        else:
            others.append(_term(term, how, method))
    return MonotropicProgram(
        sum_of([term for term in terms if term.linear]), models, [first, *others]
    )
