"""Which method of this family suits a problem, by its structure and size."""

from __future__ import annotations

import jax

from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic import standard_form
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Cones, Semidefinite, order_of
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods.constrained.admm import ADMM
from jaxcvx.methods.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxcvx.methods.constrained.interior.conic import choose_way
from jaxcvx.methods.constrained.interior_point import InteriorPoint
from jaxcvx.methods.constrained.pdhg import PDHG
from jaxcvx.methods.constrained.sqp import SQP

MOST_WORK = 1e11
"""Multiplications in one interior-point step: a few seconds on a CPU. First-order methods may need
10⁵ steps on a hard program, so they take over only beyond this."""
MOST_WORK_BESIDE_PROX = 2e9
"""This lower limit holds where a prox would spare the extra variables and rows of a conic form."""
MOST_DENSE = 2**26
"""The entries of A, zeros included, that an interior-point method may store."""
MOST_SQP_WORK = 1e8


@jax.jit
def _program(problem: Function, x: Tree) -> ConicProgram:
    return standard_form.lower(problem, x).program()


def _work(program: ConicProgram, dense_hessian: bool) -> float:
    """The multiplications in one interior-point step, roughly; infinite if A would not fit."""
    (rows, columns), (way, order) = program.A.shape, choose_way(program, dense_hessian)
    if rows * columns > MOST_DENSE:
        return float("inf")
    conic = sum(run.size for run in program.runs if isinstance(run, Cones))
    forming = {"columns": rows * columns**2, "rows": rows**2 * columns}.get(way, conic * columns**2)
    scaling = sum(
        4 * run.size * order_of(run.offset.shape[1]) * columns
        for run in program.runs
        if isinstance(run, Semidefinite)
    )
    return order**3 / (3 if way == "augmented" else 6) + forming + scaling


def recommend(problem: Function, x: Tree) -> tuple[Method, str] | None:
    """A method and the reason for it, or None if no method of this family fits."""
    terms = as_sum(problem).terms
    curved, work = standard_form.is_curved(problem), float("inf")
    if not all(term.smooth or standard_form.splits(term) for term in terms):
        return None
    if all(term.smooth or standard_form.has_rules(term) for term in terms):
        work = _work(_program.eval_shape(problem, x), not standard_form.is_conic(problem))
    convex = all(term.convex or term.nonconvex for term in terms)  # the latter is refused later

    if not convex and work <= MOST_SQP_WORK:
        return SQP(), "a small smooth problem that is not known to be convex"
    plain = all(standard_form.is_plain(term) or not term.supports("prox") for term in terms)
    if convex and work <= (MOST_WORK if plain else MOST_WORK_BESIDE_PROX):
        kind = "conic program" if standard_form.is_conic(problem) else "smooth convex program"
        return InteriorPoint(), f"a {kind} that is small enough to factor"
    if curved or not convex:
        return AugmentedLagrangian(), "smooth constraints or costs that are too many to factor"
    leaves = standard_form.leaves(problem)
    if any(getattr(leaf, "semidefinite", ()) or leaf.name in _SPECTRAL for leaf in leaves):
        return ADMM(), "each prox is an eigendecomposition, so few steps matter most"
    return PDHG(), "a sum of proxes and linear maps, which needs only their products"


_SPECTRAL = "PSDCone", "Nuclear", "NuclearBall", "Spectraplex", "NegativeLogDet"
