"""Polyak's heavy-ball method."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts
from jaxcvx.functions.rules.sum import Zero
from jaxcvx.methods.gradient.base import GradientMethod, SearchState
from jaxcvx.steps.backtracking import Backtracking, Known
from jaxcvx.steps.rule import Iterate, Trial


class HeavyBallState(SearchState):
    previous: Tree
    value: jax.Array
    smooth_value: jax.Array
    gradient: Tree
    momentum: jax.Array
    stretch: jax.Array
    """The ratio of α to the rule's step, which is not 1 when the rule estimates 1/L."""


class HeavyBall(GradientMethod):
    """x ← prox(x − α·∇f(x) + β·(x − x_previous)).

    On a quadratic with curvature between μ and L, α = 4/(√L + √μ)² and β = ((√κ − 1)/(√κ + 1))²
    shrink the error by (√κ − 1)/(√κ + 1) a step. Those are the defaults for an unconstrained
    quadratic that declares μ; without μ they are 1/L and 0.9. Such long steps can cycle on other
    functions, so there the defaults are β = 0.5 and α = 1.9·(1 − β)/L, with backtracking if L is
    unknown, which converges on every smooth convex function.

    >>> cx.solve(cx.Quadratic([[1, 0], [0, 9]], [-1, -9]), cx.HeavyBall()).x.round(2).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §1.3; Ochs, Chen, Brox and Pock, iPiano (2014).
    """

    descends = False

    def __init__(self, step_size: Any = None, momentum: Scalar | None = None) -> None:
        super().__init__(step_size)
        self.momentum = None if momentum is None else as_number(momentum, "momentum")

    def init(self, problem: Function, x0: Tree) -> HeavyBallState:
        parts = self.parts(problem)
        fields, value, gradient = self._start(parts, x0)
        x = fields["x"]
        stretch, momentum = (tree.number(u, x) for u in self._defaults(parts, fields["memory"]))
        return HeavyBallState(
            **fields,
            previous=x,
            value=value + parts.g.cost(x),
            smooth_value=value,
            gradient=gradient,
            momentum=momentum,
            stretch=stretch,
        )

    def _defaults(self, parts: Parts, memory: Any) -> tuple[Scalar, Scalar]:
        plain_quadratic = parts.f.quadratic and isinstance(parts.g, Zero)
        beta = (0.9 if plain_quadratic else 0.5) if self.momentum is None else self.momentum
        if not isinstance(self.step_size, Backtracking):
            return 1, beta
        if not (plain_quadratic and isinstance(memory, Known)):
            return 1.9 * jnp.maximum(1 - beta, 0.01), beta
        if self.momentum is not None or (modulus := parts.f.strong_convexity) is None:
            return 1, beta
        root = tree.safe_sqrt(jnp.minimum(modulus * memory.step_size, 1))  # 1/√κ
        # A modulus far below the true one would leave the ball ringing with almost no friction.
        best = 4 / (1 + root) ** 2, ((1 - root) / (1 + root)) ** 2
        return tree.where(root > 1e-3, best, (1.0, beta))

    def step(self, problem: Function, state: HeavyBallState) -> HeavyBallState:
        f, g, constant = self.parts(problem)
        x, gradient = state.x, state.gradient
        at = Iterate(state.k, x, state.value, gradient, constant)
        size, memory = self.step_size.propose(state.memory, at)
        alpha = state.stretch * size
        beta = state.momentum if self.momentum is None else self.momentum
        if state.accepted is not None:
            beta = jnp.where(state.accepted, beta, 0)  # or momentum alone could fail every trial

        coasted = tree.move(x, beta, tree.sub(x, state.previous))
        new = g.prox(tree.move(coasted, -alpha, gradient), alpha)

        new_value, new_gradient = f.value_and_subgradient(new)
        trial = Trial(size, tree.sub(new, x), state.smooth_value, gradient, new_value, new_gradient)
        return state.after(
            *self.step_size.review(memory, trial),
            x=new,
            previous=x,
            step_size=alpha,
            value=new_value + g.cost(new),
            smooth_value=new_value,
            gradient=new_gradient,
        )
