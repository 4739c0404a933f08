"""What the methods for nonlinear constraints share: the program at a point, and its curvature."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Report
from jaxcvx.duality.conic import errors
from jaxcvx.duality.conic.blocks import Blocks
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.standard_form import is_curved, lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.linear import Dense
from jaxcvx.methods.constrained import primal_dual
from jaxcvx.methods.constrained.primal_dual import PrimalDualState

ARMIJO = 1e-4
MOST_HALVINGS = 40


def program_at(
    problem: Function, like: ConicProgram, v: jax.Array, proxes: bool = False
) -> ConicProgram:
    """The standard form, with the nonlinear constraints replaced by their tangents at v."""
    return lower(problem, like.restore(v), proxes=proxes).program()


def lagrangian_hessian(
    problem: Function, like: ConicProgram, v: jax.Array, y: jax.Array
) -> jax.Array:
    matrix = jax.jacfwd(lambda u: program_at(problem, like, u).gradient(u, y))(v)
    return (matrix + matrix.T) / 2


def made_definite(matrix: jax.Array, least: Any) -> jax.Array:
    """The matrix with its eigenvalues made positive, and at least `least`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(abs(values), least)[None]) @ vectors.T


def quadratic_model(program: ConicProgram, v: jax.Array, hessian: jax.Array) -> ConicProgram:
    """The program with its smooth cost replaced by a quadratic that has the same slope at v."""
    slope = program.curve(v) + program.q + program.smooth(v)[1]
    P = Blocks.at(Dense(hessian))
    return program.replace(P=P, ridge=None, modulus=None, f=None, q=slope - hessian @ v)


def backtrack(accepts: Callable[[jax.Array], jax.Array], first: jax.Array) -> jax.Array:
    """The first of `first`, `first`/2, … that is accepted, or 0."""

    def halve(carry: Any) -> Any:
        alpha, found, count = carry
        found |= accepts(alpha)
        return jnp.where(found, alpha, alpha / 2), found, count + 1

    alpha, found, _ = lax.while_loop(
        lambda carry: any_lane(~carry[1] & (carry[2] < MOST_HALVINGS)),
        halve,
        (first, ~(first > 0), jnp.int32(0)),
    )
    return jnp.where(found & (first > 0), alpha, 0)


def report(problem: Function, state: PrimalDualState, ray: jax.Array, proxes: bool) -> Report:
    """Measure the state on the tangents at its point, and try `ray` as a proof of infeasibility.

    Tangents of convex constraints only enlarge the set, so bounds and rays stay proofs.
    """
    form, units = lower(problem, state.x, proxes=proxes), state.units
    program, rays = form.program(), state.rays
    level = jnp.inf if is_curved(problem) else primal_dual.violation_level(program)
    if is_curved(problem):
        units = Units.of(program, state.v, slack=None).replace(price=units.price)
    if all(term.convex for term in as_sum(problem).terms if term.is_set):
        infeasible, farkas = errors.proves_infeasible(program, units, ray, tree.eps(ray) ** 0.5)
        rays = rays.replace(infeasible=infeasible, farkas=farkas)
    state = state.replace(program=program, units=units, rays=rays)
    return primal_dual.report(problem, form, state, level)


def rounding(*sizes: jax.Array) -> jax.Array:
    """What a test of descent must forgive in a sum of numbers of these sizes."""
    return 16 * tree.eps(sizes) * sum(map(abs, sizes[1:]), abs(sizes[0]))
