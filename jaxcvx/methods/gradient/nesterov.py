"""Nesterov's accelerated gradient method, with a prox (FISTA)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree, Vector, vectors
from jaxcvx.methods.gradient.base import GradientMethod, SearchState, as_momentum, fista, modulus
from jaxcvx.steps.fixed import coefficient


class NesterovState(SearchState):
    previous: Tree
    t: jax.Array
    """FISTA's tₖ. For a given momentum, it is the number of steps since the last restart."""


class Nesterov(GradientMethod):
    """y = x + βₖ·(x − x_previous), then x ← prox(y − α·∇f(y)).

    βₖ = (tₖ − 1)/tₖ₊₁ with tₖ₊₁ = (1 + √(1 + 4tₖ²))/2. With α = 1/L and a convex f, the error after
    k steps is at most 2L·‖x0 − x*‖²/(k + 1)². Where the terms declare a modulus μ, βₖ tends to
    (√κ − 1)/(√κ + 1) and the error falls by 1 − 1/√κ a step. `restart` drops the momentum when it
    points uphill, which finds a linear rate without knowing μ. The default step is 1/L where f
    declares L, and backtracking where it does not.

    `momentum` sets βₖ: a number, a schedule that counts from 0 (and again after each restart), or
    "fista" for the sequence above whatever modulus is declared. The texts do not restart, so their
    method is `Nesterov(α, restart=False, momentum=lambda k: (k - 1) / (k + 2))`.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
    >>> cx.solve(lasso, cx.Nesterov(), tol=1e-12).x.round(4).tolist()
    [2.0, 1.75]

    Bertsekas, Convex Optimization Algorithms, §6.9; O'Donoghue and Candès, Adaptive Restart (2015);
    Calatroni and Chambolle, Backtracking Strategies for Accelerated Descent Methods (2019).
    """

    def __init__(
        self, step_size: Any = None, restart: bool = True, *, momentum: Any = None
    ) -> None:
        super().__init__(step_size)
        self.restart, self.momentum = as_flag(restart, "restart"), as_momentum(momentum)

    def init(self, problem: Function, x0: Tree) -> NesterovState:
        fields, _, _ = self._start(self.parts(problem), x0)
        return NesterovState(**fields, previous=fields["x"], t=tree.number(0, x0))

    def step(self, problem: Function, state: NesterovState) -> NesterovState:
        f, g, _ = parts = self.parts(problem)
        x, previous = vectors(state.x, state.previous)
        t, beta = self._momentum(f, g, state)

        y = x + beta * (x - previous)
        at_y = self._gradient_at(parts, state, y.tree)
        alpha = at_y.step_size
        new = g.prox((y - alpha * Vector(at_y.gradient)).tree, alpha)

        if self.restart:
            uphill = tree.dot(tree.sub(new, y.tree), tree.sub(new, state.x)) < 0
            t = jnp.where(uphill, 1 if isinstance(self.momentum, str | None) else 0, t)
        verdict = self._review(f, at_y, new)
        state = state.after(*verdict, x=new, previous=state.x, step_size=alpha, t=t)
        if state.accepted is None:
            return state
        return state.replace(t=jnp.where(at_y.undefined, 0, state.t))

    def _momentum(self, f: Function, g: Function, state: NesterovState) -> tuple[Any, Any]:
        """tₖ₊₁ and βₖ."""
        t = state.t
        if isinstance(self.momentum, str):
            return fista(t)
        if self.momentum is not None:
            return t + 1, jnp.where(t > 0, coefficient(self.momentum, t, t), 0)
        # FISTA's sequence, for a step size that may have changed and moduli that may be 0.
        mu_f, mu_g, planned = modulus(f), modulus(g), self.step_size.upcoming(state.memory)
        mu, step = mu_f + mu_g, state.step_size if planned is None else planned
        before, now = (size / (1 + size * mu_g) for size in (state.step_size, step))
        t, beta = fista(t, tree.ratio(before, now, 1), 1 - jnp.minimum(before * mu, 1) * t**2)
        return t, beta * jnp.clip(
            tree.ratio(1 + step * mu_g - t * step * mu, 1 - step * mu_f), 0, 1
        )
