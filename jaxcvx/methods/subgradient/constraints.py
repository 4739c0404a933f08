"""Constraints that a method cannot project onto all at once, and steps towards them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts, proximable, refuse
from jaxcvx.functions.oracle import holds_oracle
from jaxcvx.functions.penalties.weighted import spread
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.functions.sets.section import is_box
from jaxcvx.functions.sets.set import SLACK
from jaxcvx.methods.polyhedral.explicit_sets import ExplicitSet

OVERSHOOT = 0.1
"""The first step back into the set goes this share of the way out beyond the boundary."""
FADE = 0.9
"""Each further step overshoots less by this factor, so that a thin set is entered too."""


class Constrained(NamedTuple):
    """problem = f + C + constraints + constant, where the set C has a projection."""

    f: Function
    C: Function
    constraints: tuple[Function, ...]
    constant: Scalar

    def project(self, x: Tree) -> Tree:
        """x, moved into C if it lies outside."""
        return Parts(self.f, self.C, 0).feasible(x)


def split(problem: Function, method: str, *, equations: bool = False) -> Constrained:
    """C is the merged sets. With `equations`, sets that are given by residuals stay out of it."""
    whole = as_sum(problem)
    sets = [term for term in whole.terms if term.is_set]
    kept_out = [term for term in sets if equations and is_explicit(term)]
    C, rest = proximable([term for term in sets if term not in kept_out])
    constraints = tuple(term for term in sets if term in kept_out + rest)
    refuse(method, constraints, has_residuals, "")
    f = sum_of([term for term in whole.terms if not term.is_set])
    return Constrained(f, C, constraints, whole.constant)


def _core(term: Function) -> Function:
    return term.unmapped()[0]


def is_explicit(term: Function) -> bool:
    """Whether the set is given by residuals of its own, and not only by a projection."""
    return isinstance(_core(term), ExplicitSet)


def is_signed(term: Function) -> bool:
    """Whether the residuals also say how far inside a point lies."""
    return is_explicit(term) or is_box(_core(term))


def has_residuals(term: Function) -> bool:
    return is_explicit(term) or _core(term).supports("project")


def is_equation(term: Function) -> bool:
    return bool(getattr(_core(term), "equality", False))


def cuts_are_exact(term: Function) -> bool:
    """Whether a bound may rest on the term's cuts.

    The normal that a projection gives is all rounding near the set, and the error of an oracle is
    not passed on by a constraint.
    """
    exact = is_explicit(term) or _core(term).separable
    return exact and not holds_oracle(term)


def residuals(term: Function, x: Tree) -> jax.Array:
    """Convex functions that are at most 0 on the set, or 0 for an equation.

    A box has those of its upper bounds, then those of its lower ones. For a set that has only a
    projection they are distances. JAX's derivatives of those are subgradients outside the set, and
    inside it they only have the right size.
    """
    core, image = term.unmapped()
    v = image(x)
    if is_explicit(core):
        return core.residuals(v)
    if is_box(core):
        box: Any = core
        bounds = jnp.concatenate([spread(box.upper, v), -spread(box.lower, v)])
        return jnp.where(bounds < jnp.inf, jnp.concatenate([u := tree.flat(v), -u]) - bounds, 0)
    way = tree.flat(v) - tree.flat(core.project(lax.stop_gradient(v)))
    fixed = lax.stop_gradient(way)
    if core.separable:
        return jnp.where(fixed < 0, -way, way)
    return jnp.dot(way, tree.ratio(fixed, tree.scaled_norm(fixed), len(way) ** -0.5))[None]


def satisfied(constraints: Sequence[Function], x: Tree) -> jax.Array:
    """Whether all the constraints hold at x, up to rounding."""
    return sum_of(constraints).violation(x)[1] <= SLACK * tree.eps(x)


class Breach(NamedTuple):
    """The halfspace excess + ⟨gradient, u − x⟩ ≤ 0, which holds the set and not x."""

    excess: jax.Array
    gradient: Tree
    margin: jax.Array
    """How far the excess should go below 0, as the user asked. It is 0 for an equation."""
    solid: jax.Array
    """False for an equation, which has no inside to overshoot into."""

    @property
    def distance(self) -> jax.Array:
        far = jnp.where(self.excess > 0, jnp.inf, jnp.zeros_like(self.excess))
        return tree.ratio(self.excess, tree.norm(self.gradient), far)

    def step_size(self, overshoot: Scalar = 0, norm: Any = None) -> jax.Array:
        """Polyak's step onto the halfspace, plus the margin and a length `overshoot`."""
        norm = tree.norm(self.gradient) if norm is None else norm
        beyond = jnp.where(self.solid, self.margin + overshoot * norm, 0)
        return tree.ratio(self.excess + beyond, norm**2)


def breach(term: Function, x: Tree, margin: Scalar = 0, *, pooled: bool = False) -> Breach:
    """The cut from the distance to the set, or without a projection from its largest residual.

    Equations, and with `pooled` all residuals, count by the norm of what is violated.
    """
    if term.supports("project"):
        way = tree.sub(x, term.project(x))
        excess = tree.scaled_norm(way)
        gradient = jax.tree.map(lambda u: tree.ratio(u, excess), way)
    else:
        values, pull_back = jax.vjp(lambda u: residuals(term, u), x)
        over = values if is_equation(term) else jnp.maximum(values, 0)
        if pooled or is_equation(term) or not len(values):
            excess = tree.scaled_norm(over)
            weights = tree.ratio(over, excess)
        else:
            excess = jnp.max(over)
            weights = jax.nn.one_hot(jnp.argmax(over), len(over), dtype=over.dtype)
        gradient = pull_back(weights)[0]
    return Breach(excess, gradient, tree.number(margin, x), jnp.asarray(not is_equation(term)))


def farthest(breaches: Sequence[Breach]) -> Breach:
    worst = breaches[0]
    for other in breaches[1:]:
        worst = tree.where(other.distance > worst.distance, other, worst)
    return worst


def restore(C: Function, constraints: Sequence[Function], x: Tree, steps: int) -> Tree:
    """A nearby point that meets the constraints, if `steps` over-projections find one."""
    if not constraints:
        return x

    def worst(x: Tree) -> Breach:
        return farthest([breach(term, x, pooled=True) for term in constraints])

    def step(carry: Any) -> Any:
        x, reach, done = carry
        at = worst(x)
        reach = jnp.maximum(FADE * reach, at.distance)
        moved = C.project(tree.move(x, -at.step_size(OVERSHOOT * reach), at.gradient))
        x = tree.where(done | ~tree.all_finite(moved), x, moved)
        return x, reach, satisfied(constraints, x)

    def guarded(carry: Any, _: None) -> Any:
        return lax.cond(any_lane(~carry[2]), step, lambda same: same, carry), None

    first = x, tree.number(0, x), satisfied(constraints, x)
    return lax.scan(guarded, first, length=steps)[0][0]
