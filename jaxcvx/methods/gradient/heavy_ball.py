"""Polyak's heavy-ball method."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree, vectors
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods.gradient.base import GradientMethod, SearchState, as_momentum, fista, modulus
from jaxcvx.steps.backtracking import Backtracking, Known
from jaxcvx.steps.fixed import Coefficients, coefficient
from jaxcvx.steps.rule import Iterate, Trial


class HeavyBallState(SearchState):
    previous: Tree
    value: jax.Array
    smooth_value: jax.Array
    gradient: Tree
    momentum: jax.Array
    step_factor: jax.Array
    """The ratio of α to the rule's step, which is not 1 when the rule estimates 1/L."""
    t: jax.Array | None


class HeavyBall(GradientMethod):
    """x ← prox(x − α·∇f(x) + βₖ·(x − x_previous)).

    On a quadratic with curvature between μ and L, α = 4/(√L + √μ)² and β = ((√κ − 1)/(√κ + 1))²
    shrink the error by (√κ − 1)/(√κ + 1) a step. Those are the defaults for an unconstrained
    quadratic that declares μ; without μ they are 1/L and 0.9. Such long steps can cycle on other
    functions, so there the defaults are β = 0.5 and α = 1.9·(1 − β)/L, with backtracking if L is
    unknown, which converges on every smooth convex function.

    `momentum` is a number, a schedule that counts from 0, or "fista" for the βₖ of `Nesterov`.
    `LeastSquares` declares no μ, so the defaults are not the optimal numbers there. "optimal" finds
    them for any unconstrained quadratic from the eigenvalues of its Hessian, which costs n³ once.

    >>> cx.solve(cx.Quadratic([[1, 0], [0, 9]], [-1, -9]), cx.HeavyBall()).x.round(2).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §1.3; Ochs, Chen, Brox and Pock, iPiano (2014).
    """

    descends = False

    def __init__(self, step_size: Any = None, momentum: Any = None) -> None:
        super().__init__(step_size)
        self.momentum = as_momentum(momentum, "optimal")

    def parts(self, problem: Function) -> Parts:
        try:
            parts = super().parts(problem)
        except SplitError as error:
            if all(t.smooth or t.is_set or t.supports("prox") for t in as_sum(problem).terms):
                raise
            advice = "The heavy ball on subgradients is Subgradient(direction=cx.Momentum(beta))."
            raise SplitError(f"{error} {advice}") from None
        if self._named("optimal") and not _unconstrained_quadratic(parts):
            raise SplitError(f'{self.name}(momentum="optimal") needs an unconstrained quadratic.')
        return parts

    def init(self, problem: Function, x0: Tree) -> HeavyBallState:
        parts = self.parts(problem)
        fields, value, gradient = self._start(parts, x0)
        x = fields["x"]
        factor, momentum = (tree.number(u, x) for u in self._defaults(parts, x, fields["memory"]))
        return HeavyBallState(
            **fields,
            previous=x,
            value=value + parts.g.cost(x),
            smooth_value=value,
            gradient=gradient,
            momentum=momentum,
            step_factor=factor,
            t=tree.number(0, x) if self._named("fista") else None,
        )

    def step(self, problem: Function, state: HeavyBallState) -> HeavyBallState:
        f, g, constant = parts = self.parts(problem)
        x, previous, gradient = vectors(state.x, state.previous, state.gradient)
        at = Iterate(state.k, state.x, state.value, state.gradient, constant)
        size, memory = self.step_size.propose(state.memory, at)
        factor, momentum, t = self._coefficients(parts, state)
        # After a rejected trial the ball stops, or its momentum alone could fail every trial.
        beta = momentum if state.accepted is None else jnp.where(state.accepted, momentum, 0)
        alpha = factor * size

        new = g.prox((x + beta * (x - previous) - alpha * gradient).tree, alpha)

        value, new_gradient = f.value_and_subgradient(new)
        move = tree.sub(new, state.x)
        trial = Trial(size, move, state.smooth_value, state.gradient, value, new_gradient)
        return state.after(
            *self.step_size.review(memory, trial),
            x=new,
            previous=state.x,
            step_size=alpha,
            value=value + g.cost(new),
            smooth_value=value,
            gradient=new_gradient,
            momentum=momentum,
            t=t,
        )

    def _named(self, name: str) -> bool:
        return isinstance(self.momentum, str) and self.momentum == name

    def _coefficients(self, parts: Parts, state: HeavyBallState) -> tuple[Scalar, Scalar, Any]:
        """The ratio of αₖ to the rule's step, βₖ, and FISTA's tₖ₊₁ where that sequence is used."""
        if self.momentum is None or self._named("optimal"):
            return state.step_factor, state.momentum, None
        if state.t is None:
            t, beta = None, coefficient(self.momentum, state.k - 1, state.x)
        else:
            t, beta = fista(state.t)
        return self._safe_factor(parts, state.memory, beta), beta, t

    def _safe_factor(self, parts: Parts, memory: Any, beta: Scalar) -> Scalar:
        estimated = isinstance(self.step_size, Backtracking)
        if not estimated or (_unconstrained_quadratic(parts) and isinstance(memory, Known)):
            return 1
        return 1.9 * jnp.maximum(1 - beta, 0.01)

    def _defaults(self, parts: Parts, x: Tree, memory: Any) -> tuple[Scalar, Scalar]:
        """The ratio of α to the rule's step, and β. A given momentum replaces them at each step."""
        quadratic = _unconstrained_quadratic(parts)
        if self._named("optimal"):
            flat, restore = tree.ravel(x)
            hessian = jax.jacfwd(lambda u: tree.flat(parts.f.subgradient(restore(u))))(flat)
            eigenvalues = jnp.linalg.eigvalsh(jax.lax.stop_gradient(hessian))
            factor, beta = _optimal(tree.ratio(eigenvalues[0], eigenvalues[-1]))
            if not isinstance(memory, Known):
                return 1, beta
            return tree.ratio(factor, eigenvalues[-1] * memory.step_size, 1), beta
        if self.momentum is not None:
            return 1, 0 if isinstance(self.momentum, str | Coefficients) else self.momentum
        if quadratic and isinstance(memory, Known):
            return _optimal(modulus(parts.f) * memory.step_size)
        beta = 0.9 if quadratic else 0.5
        return self._safe_factor(parts, memory, beta), beta


def _optimal(inverse_condition: Scalar) -> tuple[Scalar, Scalar]:
    """Polyak's α·L and β for a quadratic with this μ/L."""
    root = tree.safe_sqrt(jnp.minimum(inverse_condition, 1))
    # A modulus far below the true one would leave the ball ringing with almost no friction.
    best = 4 / (1 + root) ** 2, ((1 - root) / (1 + root)) ** 2
    return tree.where(root > 1e-3, best, (1.0, 0.9))


def _unconstrained_quadratic(parts: Parts) -> bool:
    return parts.f.quadratic and parts.g.smooth  # a g that holds any term is not smooth
