"""The Gauss–Newton method with Levenberg–Marquardt damping."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.functions.nonlinear_least_squares import NonlinearLeastSquares
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods.curvature.cholesky import triangular_solves
from jaxcvx.methods.curvature.hessian import (
    FORMS,
    Map,
    as_matrix,
    hessian_times,
    is_dense,
    positive,
    restricted,
)
from jaxcvx.methods.curvature.region import RegionMethod, RegionState

MOST_DAMPINGS = 10
"""The factorisations spent on finding the damping that fits the radius; two or three are usual."""


class GaussNewton(RegionMethod):
    """x ← x − (JᵀJ + λD)⁻¹·Jᵀr for a `NonlinearLeastSquares` with residuals r and Jacobian J.

    D holds the largest diagonal of JᵀJ so far, so the units of x do not matter. λ is 0 if the step
    then lies in the trust region ‖√D·p‖ ≤ Δ, and otherwise brings it to the boundary. The rate is
    quadratic where the residuals vanish at the solution, and linear where they are small. A Jacobian
    whose scaled condition number exceeds 1/√eps slows it down, because JᵀJ is factored.

    `jacobian="matrix-free"`, the default beyond 200 entries, runs conjugate gradients on products with
    J and Jᵀ in a Euclidean region. Other smooth convex terms, such as a ridge, enter with their own
    Hessians, and it takes `Box` and `L1` as `LBFGS` does. `converged` means a stationary point.

    >>> t = np.linspace(0, 1, 9)
    >>> fit = cx.NonlinearLeastSquares(lambda p, y: p[0] * jnp.exp(p[1] * t) - y, 2 * np.exp(-3 * t))
    >>> cx.solve(fit, cx.GaussNewton(), [1.0, 0.0]).x.round(4).tolist()
    [2.0, -3.0]

    Bertsekas, Nonlinear Programming, §1.4.4; Moré, The Levenberg–Marquardt Algorithm: Implementation
    and Theory (1978).
    """

    def __init__(self, radius: Scalar | None = None, jacobian: str = "auto") -> None:
        super().__init__(radius)
        self.jacobian = as_choice(jacobian, "jacobian", FORMS)

    def parts(self, problem: Function) -> Parts:
        parts = super().parts(problem)
        for term in as_sum(parts.f).terms:
            if not (term.convex or is_fit(term)):
                raise SplitError(
                    f"{self.name} cannot use the term {term.name}: it is not known to be convex, "
                    "and no NonlinearLeastSquares."
                )
        return parts

    def evaluate(self, f: Function, x: Tree) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        if not is_dense(self.jacobian, x):
            return super().evaluate(f, x)
        return tree.total(gauss_newton_model(term, x) for term in as_sum(f).terms)

    def curvature(self, f: Function, state: RegionState) -> Map:
        if state.matrix is not None:
            return state.matrix.__matmul__
        maps = [_gauss_newton_times(term, state.x) for term in as_sum(f).terms]
        return lambda v: tree.total(apply(v) for apply in maps)

    def units(self, f: Function, x: Tree, matrix: Any, before: Any) -> Any:
        if matrix is None:
            return super().units(f, x, matrix, before)
        units = lax.stop_gradient(lax.rsqrt(positive(matrix.diagonal())))
        if before is None:
            return units
        # A column that has all but vanished beside its past would drown in the least damping.
        return jnp.clip(before, tree.eps(units) ** 0.25 * units, units)

    def first_radius(self, state: RegionState) -> jax.Array:
        if state.matrix is None:
            return super().first_radius(state)
        # In these units a step's length is the change of the residuals, which it should remove.
        return 10 * jnp.maximum(
            tree.scaled_norm(tree.flat(state.x) / state.units),
            jnp.sqrt(abs(state.smooth_value)) + tree.scaled_norm(state.units * state.gradient),
        )

    def solve(self, state: RegionState, apply: Map, gradient: jax.Array, free: Any) -> Any:
        if state.matrix is None:
            return super().solve(state, apply, gradient, free)
        units = state.units
        matrix = restricted(state.matrix, free) * units[None] * units[:, None]
        return units * _damped_step(matrix, units * gradient, state.step_size)


def is_fit(term: Function) -> bool:
    return isinstance(term.unscaled()[1], NonlinearLeastSquares)


def _linearised(fit: NonlinearLeastSquares, x: Tree) -> tuple[jax.Array, Map]:
    flat, unravel = tree.ravel(x)
    return jax.linearize(lambda u: fit.residuals(unravel(u)), flat)


def gauss_newton_model(term: Function, x: Tree) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value, the flat gradient, and JᵀJ of a fit or the Hessian of any other term."""
    if not is_fit(term):
        value, gradient = term.value_and_subgradient(x)
        return value, tree.flat(gradient), as_matrix(hessian_times(term, x), tree.flat(x))
    factor, fit = term.unscaled()
    r, push = _linearised(fit, x)
    transposed = as_matrix(push, tree.flat(x))
    return tree.scale(factor, (jnp.vdot(r, r) / 2, transposed @ r, transposed @ transposed.T))


def _gauss_newton_times(term: Function, x: Tree) -> Map:
    if not is_fit(term):
        return hessian_times(term, x)
    factor, fit = term.unscaled()
    push = _linearised(fit, x)[1]
    pull = jax.linear_transpose(push, tree.flat(x))
    return lambda v: factor * pull(push(v))[0]


def _damped_step(matrix: jax.Array, gradient: jax.Array, radius: jax.Array) -> jax.Array:
    """−(matrix + λI)⁻¹·gradient with the least λ that keeps it within about the radius.

    1/‖p‖ is concave and nearly linear in λ, so Newton's method on it rises to the root quickly.
    """
    identity, eps = jnp.eye(len(matrix), dtype=matrix.dtype), tree.eps(matrix)
    gradient = gradient / radius

    def attempt(carry: Any) -> Any:
        _, damping, count, _ = carry
        forward, backward = triangular_solves(matrix + damping * identity)
        p = -backward(forward(gradient))
        length = tree.norm(p)
        q = forward(tree.ratio(p, length))
        better = damping + tree.ratio(length - 1, jnp.vdot(q, q))
        better = jnp.where(jnp.isfinite(better), better, 100 * damping + eps)
        going = ~(length <= 1.1) & (count < MOST_DAMPINGS)
        return tree.where(carry[-1], (p, better, count + 1, going), carry)

    # No λ below ‖gradient‖ − ‖matrix‖ can be enough.
    trace = jnp.trace(matrix)
    least = jnp.maximum(eps * trace, tree.scaled_norm(gradient) - trace)
    start = jnp.zeros_like(gradient), least, jnp.int32(1), jnp.any(gradient != 0)
    p = lax.while_loop(lambda carry: any_lane(carry[-1]), attempt, start)[0]
    return radius * p / jnp.maximum(tree.norm(p) / 1.1, 1)
