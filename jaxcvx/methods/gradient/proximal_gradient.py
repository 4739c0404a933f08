"""The proximal gradient method, of which gradient descent and its projected form are cases."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree, Vector, vectors
from jaxcvx.duality.split import Parts
from jaxcvx.methods.gradient.base import GradientMethod, SearchState
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate, Trial
from jaxcvx.steps.searches.line import penalty_decrease


class ProximalGradientState(SearchState):
    smooth_value: jax.Array
    gradient: Tree
    relaxation: Any
    """The memory of the rule for the relaxation, if there is one."""


class ProximalGradient(GradientMethod):
    """x ← prox(x − α·∇f(x)), for a smooth f plus a term with a prox.

    With α = 1/L and a convex f, the error after k steps is at most L·‖x0 − x*‖²/2k. The default is
    1/L where f declares L, and backtracking where it does not.

    A line search as the `step_size` runs along the arc of the prox. With `relaxation`, a number, a
    schedule or a line search for some λ ≤ 1, the step is x ← x + λ·(prox(x − α·∇f(x)) − x). Then α is
    not searched for, and `relaxation=steps.Armijo()` is the search along the feasible direction.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
    >>> cx.solve(lasso, cx.ProximalGradient(), tol=1e-12).x.round(4).tolist()
    [2.0, 1.75]

    Bertsekas, Convex Optimization Algorithms, §6.9, and Nonlinear Programming, §3.3.1.
    """

    check_every = property(lambda self: self.step_size.check_every)
    patience = property(lambda self: self.step_size.patience)

    def __init__(self, step_size: Any = None, *, relaxation: Any = None) -> None:
        super().__init__(step_size)
        self.relaxation = None if relaxation is None else as_rule(relaxation, name="relaxation")

    def init(self, problem: Function, x0: Tree) -> ProximalGradientState:
        f, g, constant = parts = self.parts(problem)
        fields, value, gradient = self._start(parts, x0)
        x, memory = fields["x"], None
        if self.relaxation is not None:
            at = Iterate(fields["k"], x, value + g.cost(x), gradient, constant, direction=gradient)
            memory = self.relaxation.init(f, at)
            searches = self.relaxation.upcoming(memory) is not None
            fields["accepted"] = jnp.asarray(True) if searches else None
        return ProximalGradientState(
            **fields, smooth_value=value, gradient=gradient, relaxation=memory
        )

    def step(self, problem: Function, state: ProximalGradientState) -> ProximalGradientState:
        _, g, constant = parts = self.parts(problem)
        x, gradient = vectors(state.x, state.gradient)
        at = Iterate(
            state.k, state.x, state.smooth_value + g.cost(state.x), state.gradient, constant
        )
        alpha, memory = self.step_size.propose(state.memory, at)

        new = g.prox((x - alpha * gradient).tree, alpha)

        if self.relaxation is not None:
            return self._relaxed(parts, state, at, new, alpha, memory)
        trial = _tried(parts, state, new, alpha)
        return _moved(state, new, trial, *self.step_size.review(memory, trial))

    def _relaxed(
        self,
        parts: Parts,
        state: ProximalGradientState,
        at: Iterate,
        target: Tree,
        alpha: jax.Array,
        memory: Any,
    ) -> ProximalGradientState:
        """The state after a part of the way to `target`."""
        x, way = Vector(state.x), Vector(target) - Vector(state.x)
        rule: Any = self.relaxation
        share, searched = rule.propose(state.relaxation, at._replace(direction=way.tree))
        share = jnp.minimum(share, 1)
        new = (x + share * way).tree
        fall = share * tree.dot(way.tree, way.tree) / alpha  # the gradient predicts at least this
        trial = _tried(parts, state, new, share)._replace(fall=fall, cut=share == 1)
        accepted, searched = rule.review(searched, trial)
        state = _moved(state, new, trial._replace(step_size=share * alpha), accepted, memory)
        return state.replace(relaxation=searched)


def _tried(parts: Parts, state: ProximalGradientState, new: Tree, size: jax.Array) -> Trial:
    """The move to `new`, with the value and the gradient there."""
    (f, g, _), x, gradient = parts, state.x, state.gradient
    trial = Trial(
        size, tree.sub(new, x), state.smooth_value, gradient, *f.value_and_subgradient(new)
    )
    return trial._replace(penalty_decrease=penalty_decrease(g.cost(x), g.cost(new), x, gradient))


def _moved(
    state: ProximalGradientState, new: Tree, trial: Trial, accepted: Any, memory: Any
) -> ProximalGradientState:
    there = {"smooth_value": trial.new_value, "gradient": trial.new_gradient}
    return state.after(accepted, memory, x=new, step_size=trial.step_size, **there)
