"""The information-theoretic exact method of Taylor and Drori."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree, Vector, vectors
from jaxcvx.methods.gradient.base import SLOW_GROWTH, GradientMethod, SearchState, modulus
from jaxcvx.steps.backtracking import InverseSmoothness, as_constants


class ITEMState(SearchState):
    z: Tree
    u: Tree
    weight: jax.Array
    """1/(1 + A), since A itself grows geometrically and would overflow."""


class ITEM(GradientMethod):
    """y = (1 − b)·z + b·u, then u ← y − ∇f(y)/L and z ← (1 − qd)·z + qd·y − d·∇f(y)/L.

    Here q = μ/L, b = A/((1 − q)·A⁺) and d = ((1 − q)²·A⁺ − (1 + q)·A)/(2·(1 + q + qA)), where A starts
    at 0 and A⁺ = ((1 + q)·A + 2 + 2·√((1 + A)(1 + qA)))/(1 − q)². `x` is z. On an L-smooth,
    μ-strongly convex f, ‖zₖ − x*‖² ≤ ‖x0 − x*‖²/(1 + qAₖ), which falls by (1 − √q)² a step. No
    first-order method has a better bound.

    `smoothness` is the L of the smooth terms and `strong_convexity` the μ of the whole problem. By
    default they are what the terms declare; an unknown L is found by backtracking. With μ = 0, z need
    not converge, so `x` is the gradient step from y, and the method is `OGM`. Beside a term g, z is
    the prox of its update at the step size d/L, and u takes the same subgradient of g.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.ITEM(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Taylor and Drori, An Optimal Gradient Method for Smooth Strongly Convex Minimization (2023).
    """

    def __init__(
        self, *, smoothness: Scalar | None = None, strong_convexity: Scalar | None = None
    ) -> None:
        self.smoothness, self.strong_convexity = as_constants(smoothness, strong_convexity)
        unknown = self.smoothness is None
        super().__init__(InverseSmoothness(grow=SLOW_GROWTH) if unknown else 1 / self.smoothness)

    def init(self, problem: Function, x0: Tree) -> ITEMState:
        f, g, _ = parts = self.parts(problem)
        fields, _, _ = self._start(parts, x0)
        weight = tree.number(self._first_weight(self._modulus(f, g)), x0)
        return ITEMState(**fields, z=fields["x"], u=fields["x"], weight=weight)

    def step(self, problem: Function, state: ITEMState) -> ITEMState:
        f, g, _ = parts = self.parts(problem)
        z, u = vectors(state.z, state.u)
        # The theorem needs the curvature in f, so that of a ridge inside g is moved there.
        size = state.memory.step_size if self.smoothness is None else 1 / self.smoothness
        mu = self._modulus(f, g)
        ridge = jnp.minimum(jnp.minimum(modulus(g), mu), 1 / size)
        alpha = size / (1 + size * ridge)
        q = jnp.minimum(mu * alpha, 1)
        b, d, weight = _coefficients(q, state.weight)

        y = (1 - b) * z + b * u
        at_y = self._gradient_at(parts, state, y.tree)
        gradient = Vector(at_y.gradient) + ridge * y
        ahead = (1 - q * d) * z + q * d * y - d * alpha * gradient
        rest = 1 - d * alpha * ridge
        z = Vector(g.prox((ahead / rest).tree, d * alpha / rest))
        u = y - alpha * gradient - (ahead - z) / d

        plain = g.prox((y - size * Vector(at_y.gradient)).tree, size)
        x, verdict = tree.where(mu > 0, z.tree, plain), self._review(f, at_y, plain)
        state = state.after(*verdict, x=x, z=z.tree, u=u.tree, weight=weight, step_size=size)
        if state.accepted is None:
            return state
        return tree.where(at_y.undefined, state.replace(z=state.x, u=state.x, weight=1), state)

    def _modulus(self, f: Function, g: Function) -> Scalar:
        return modulus(f) + modulus(g) if self.strong_convexity is None else self.strong_convexity

    def _first_weight(self, mu: Scalar) -> Any:
        return 1


def _coefficients(q: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """b, d and the next weight, in a form that holds for q = 1 and for A = ∞ too."""
    root = weight + jnp.sqrt(weight + q * (1 - weight))
    grown = (1 + q) * (1 - weight) + 2 * root  # (1 − q)²·A⁺/(1 + A)
    shrunk = (1 - q) ** 2 * weight
    return (1 - q) * (1 - weight) / grown, root / (weight + q), shrunk / (shrunk + grown)
