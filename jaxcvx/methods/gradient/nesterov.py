"""Nesterov's accelerated gradient method, with a prox (FISTA)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.methods.gradient.base import GradientMethod, SearchState
from jaxcvx.steps.rule import Iterate, Trial


class NesterovState(SearchState):
    previous: Tree
    t: jax.Array
    """0 at the start, and 1 after a restart."""


class Nesterov(GradientMethod):
    """y = x + βₖ·(x − x_previous), then x ← prox(y − α·∇f(y)).

    βₖ = (tₖ − 1)/tₖ₊₁ with tₖ₊₁ = (1 + √(1 + 4tₖ²))/2. With α = 1/L and a convex f, the error after
    k steps is at most 2L·‖x0 − x*‖²/(k + 1)². Where the terms declare a modulus μ, βₖ tends to
    (√κ − 1)/(√κ + 1) and the error falls by 1 − 1/√κ a step. `restart` drops the momentum when it
    points uphill, which finds a linear rate without knowing μ. The default step is 1/L where f
    declares L, and backtracking where it does not.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
    >>> cx.solve(lasso, cx.Nesterov(), tol=1e-12).x.round(4).tolist()
    [2.0, 1.75]

    Bertsekas, Convex Optimization Algorithms, §6.9; O'Donoghue and Candès, Adaptive Restart (2015);
    Calatroni and Chambolle, Backtracking Strategies for Accelerated Descent Methods (2019).
    """

    def __init__(self, step_size: Any = None, restart: bool = True) -> None:
        super().__init__(step_size)
        self.restart = as_flag(restart, "restart")

    def init(self, problem: Function, x0: Tree) -> NesterovState:
        fields, _, _ = self._start(self.parts(problem), x0)
        return NesterovState(**fields, previous=fields["x"], t=tree.number(0, x0))

    def step(self, problem: Function, state: NesterovState) -> NesterovState:
        f, g, constant = self.parts(problem)
        x, planned = state.x, self.step_size.upcoming(state.memory)
        t, beta = _momentum(f, g, state, state.step_size if planned is None else planned)

        y = tree.move(x, beta, tree.sub(x, state.previous))
        value, gradient = f.value_and_subgradient(y)
        at = Iterate(state.k, y, value + g.cost(y), gradient, constant)
        alpha, memory = self.step_size.propose(state.memory, at)
        new = g.prox(tree.move(y, -alpha, gradient), alpha)

        move = tree.sub(new, y)
        if self.restart:
            t = jnp.where(tree.dot(move, tree.sub(new, x)) < 0, 1, t)
        if planned is None:
            return state.after(None, memory, x=new, previous=x, step_size=alpha, t=t)
        trial = Trial(alpha, move, value, gradient, *f.value_and_subgradient(new))
        accepted, memory = self.step_size.review(memory, trial)
        state = state.after(accepted, memory, 2, x=new, previous=x, step_size=alpha, t=t)
        # No shorter step helps when momentum has carried y out of the domain.
        return state.replace(t=jnp.where(jnp.isfinite(value), state.t, 0))


def _momentum(f: Function, g: Function, state: NesterovState, step: Any) -> tuple[Any, Any]:
    """tₖ₊₁ and βₖ, for a step size that may have changed and moduli that may be 0."""
    mu_f, mu_g = (0 if m is None else m for m in (f.strong_convexity, g.strong_convexity))
    mu, t = mu_f + mu_g, state.t
    before, now = (size / (1 + size * mu_g) for size in (state.step_size, step))
    slack = 1 - jnp.minimum(before * mu, 1) * t**2
    new_t = (slack + jnp.sqrt(slack**2 + 4 * tree.ratio(before, now, 1) * t**2)) / 2
    damping = tree.ratio(1 + step * mu_g - new_t * step * mu, 1 - step * mu_f)
    return new_t, jnp.maximum(t - 1, 0) / new_t * jnp.clip(damping, 0, 1)
