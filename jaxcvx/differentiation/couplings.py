"""A problem as f(x) + g(x) + Σ hₖ(cₖ(x)): f and the cₖ are smooth, and g and the hₖ have a prox."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.duality.conic.standard_form import OfPredictions
from jaxcvx.duality.split import proximable
from jaxcvx.functions.max_affine import MaxAffine
from jaxcvx.functions.rules.sum import Sum, Zero
from jaxcvx.functions.sets.affine import Affine
from jaxcvx.functions.sets.balls import project_simplex
from jaxcvx.functions.sets.constraint import Constraint
from jaxcvx.functions.sets.set import Set


class Coupling(NamedTuple):
    """The term h(c(x)). Its multiplier is a subgradient of h at c(x)."""

    c: Callable[[Tree], Tree]
    h: Function


class Form(NamedTuple):
    """A problem split into its smooth terms, g and the couplings. With any coupling, g is zero."""

    smooth: list[Function]
    g: Function
    couplings: list[Coupling]

    @staticmethod
    def of(problem: Sum, multipliers: bool) -> Form:
        """With `multipliers` every set is a coupling; they come first, in the order of the sum."""
        smooth = [term for term in problem.terms if term.smooth]
        rough = sorted((t for t in problem.terms if not t.smooth), key=lambda t: not t.is_set)
        g, rest = proximable(rough)
        # An unfactored `Affine` projects by a loop, which has no transpose.
        looped = any(isinstance(term, Affine) and term.inverse is None for term in rough)
        if not (rest or looped or multipliers):
            return Form(smooth, g, [])
        return Form(smooth, Zero(), [_coupling(term) for term in rough])


def _coupling(term: Function) -> Coupling:
    core, first = term.unmapped()
    if core is not term:
        c, h = _coupling(core)
        return Coupling(lambda x: c(first(x)), h)
    factor, core = term.unscaled()
    if core is not term:
        c, h = _coupling(core)
        return Coupling(c, factor * h)
    if isinstance(term, Constraint) and term.differentiable:
        return Coupling(term.residuals, _Sign(term.equality))
    if isinstance(term, ConeConstraint):
        return Coupling(term.A.matvec, _Cones(term))
    if isinstance(term, MaxAffine):
        return Coupling(lambda x: term.A.matvec(x) + term.b, _Largest())
    if term.as_loss() and not core.outputs:
        return Coupling(core.push_forward, OfPredictions(core))
    if term.supports("prox"):
        return Coupling(lambda x: x, term)
    raise TypeError(
        f"The solution cannot be differentiated: {term.name} is not smooth and has no prox, so its "
        'optimality condition is unknown. Use differentiate="unroll", or stop_gradient on its inputs.'
    )


class _Sign(Set):
    """The set u ≤ 0, or with `equality` the set u = 0."""

    equality: bool
    separable = True

    def project(self, u: jax.Array) -> jax.Array:
        return jnp.zeros_like(u) if self.equality else jnp.where(u < 0, u, 0)


class _Cones(Set):
    """The values of Ax that a `ConeConstraint` allows."""

    constraint: ConeConstraint

    def project(self, u: jax.Array) -> jax.Array:
        parts, start = [u[:0]], 0
        for run in self.constraint.runs():
            z, start = u[start : start + run.size], start + run.size
            parts.append(z - run.multiplier(z, jnp.ones_like(z)))
        return jnp.concatenate(parts)


class _Largest(Function):
    def __call__(self, u: jax.Array) -> jax.Array:
        return jnp.max(u)

    def prox(self, u: jax.Array, step_size: Scalar) -> jax.Array:
        return u - project_simplex(u, step_size)
