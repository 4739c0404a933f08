"""The optimised gradient method of Kim and Fessler, and its proximal form."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count, as_flag, is_traced
from jaxcvx.core.function import Function
from jaxcvx.core.module import require
from jaxcvx.core.tree import Tree, Vector, vectors
from jaxcvx.methods.gradient.base import SLOW_GROWTH, GradientMethod, SearchState
from jaxcvx.steps.backtracking import InverseSmoothness


class OGMState(SearchState):
    y: Tree
    """Where the next gradient is taken."""
    previous: Tree
    """The last gradient step u, less α times the subgradient of g that the last prox found."""
    theta: jax.Array


class OGM(GradientMethod):
    """u⁺ = y − α·∇f(y), then y ← u⁺ + (θ − 1)/θ⁺·(u⁺ − u) + θ/θ⁺·(u⁺ − y).

    θ starts at 1, and θ⁺ = (1 + √(1 + 4θ²))/2. `x` is the gradient step u⁺. With α = 1/L, a convex f
    and R = ‖x0 − x*‖, its error after k steps is at most LR²/4θ²ₖ₋₁ ≤ LR²/(k + 1)², half the bound of
    `Nesterov`. With `horizon=N`, step N has 8 in the place of 4 and `x` is then y, whose error is at
    most LR²/2θ²_N. No first-order method has a better bound. The method starts again every N steps.

    Beside a term g with a prox it is POGM: y is the prox of its update at the step size
    γ = α·(2θ + θ⁺ − 1)/θ⁺, and `x` is the prox of u⁺. `restart` drops the momentum when it points
    uphill, which is far faster on a strongly convex problem but has no such bound. The default step
    is 1/L where f declares L, and backtracking where it does not.

    >>> f = cx.Quadratic([[1.0]])  # one of the two worst functions
    >>> state = (method := cx.OGM(horizon=4)).init(f, [1.0])
    >>> for _ in range(4):
    ...     state = method.step(f, state)
    >>> round(float(f(state.x)), 7)
    0.0255839

    Kim and Fessler, Optimized First-Order Methods for Smooth Convex Minimization (2016); Taylor,
    Hendrickx and Glineur, Exact Worst-Case Performance of First-Order Methods for Composite Convex
    Optimization (2017).
    """

    def __init__(
        self, step_size: Any = None, *, horizon: int | None = None, restart: bool = False
    ) -> None:
        super().__init__(InverseSmoothness(grow=SLOW_GROWTH) if step_size is None else step_size)
        if is_traced(horizon):
            require(lambda n: (n >= 1) & (n % 1 == 0), horizon, message="horizon must be a count.")
        elif horizon is not None:
            horizon = as_count(horizon, "horizon")
        self.horizon, self.restart = horizon, as_flag(restart, "restart")

    def init(self, problem: Function, x0: Tree) -> OGMState:
        fields, _, _ = self._start(self.parts(problem), x0)
        return OGMState(**fields, y=fields["x"], previous=fields["x"], theta=tree.number(1, x0))

    def step(self, problem: Function, state: OGMState) -> OGMState:
        f, g, _ = parts = self.parts(problem)
        y, previous = vectors(state.y, state.previous)
        at_y = self._gradient_at(parts, state, state.y)
        alpha, theta, last = at_y.step_size, state.theta, self._is_last(state.k)
        new_theta = (1 + jnp.sqrt(1 + tree.number(jnp.where(last, 8, 4), theta) * theta**2)) / 2
        gamma = alpha * (2 * theta + new_theta - 1) / new_theta

        u = y - alpha * Vector(at_y.gradient)
        z = u + (theta - 1) / new_theta * (u - previous) + theta / new_theta * (u - y)
        new_y, x = g.prox(z.tree, gamma), g.prox(u.tree, alpha)
        previous = u - tree.ratio(alpha, gamma) * (z - Vector(new_y))

        verdict, again = self._review(f, at_y, x), last
        if self.restart:
            again |= tree.dot(tree.sub(x, state.y), tree.sub(x, state.x)) < 0
        x = tree.where(last, new_y, x)
        new_y, new_theta = tree.where(again, (x, 1), (new_y, new_theta))
        state = state.after(
            *verdict, x=x, y=new_y, previous=previous.tree, theta=new_theta, step_size=alpha
        )
        if state.accepted is None:
            return state
        return tree.where(at_y.undefined, state.replace(y=state.x, theta=1), state)

    def _is_last(self, k: jax.Array) -> Any:
        return self.horizon is not None and k % jnp.asarray(self.horizon).astype(k.dtype) == 0
