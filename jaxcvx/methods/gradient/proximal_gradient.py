"""The proximal gradient method, of which gradient descent and its projected form are cases."""

from __future__ import annotations

import jax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.methods.gradient.base import GradientMethod, SearchState
from jaxcvx.steps.rule import Iterate, Trial
from jaxcvx.steps.searches.line import relief


class ProximalGradientState(SearchState):
    smooth_value: jax.Array
    gradient: Tree


class ProximalGradient(GradientMethod):
    """x ← prox(x − α·∇f(x)), for a smooth f plus a term with a prox.

    With α = 1/L and a convex f, the error after k steps is at most L·‖x0 − x*‖²/2k. The default is
    1/L where f declares L, and backtracking where it does not.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
    >>> cx.solve(lasso, cx.ProximalGradient(), tol=1e-12).x.round(4).tolist()
    [2.0, 1.75]

    Bertsekas, Convex Optimization Algorithms, §6.9.
    """

    def init(self, problem: Function, x0: Tree) -> ProximalGradientState:
        fields, value, gradient = self._start(self.parts(problem), x0)
        return ProximalGradientState(**fields, smooth_value=value, gradient=gradient)

    def step(self, problem: Function, state: ProximalGradientState) -> ProximalGradientState:
        f, g, constant = self.parts(problem)
        x, value, gradient = state.x, state.smooth_value, state.gradient
        at = Iterate(state.k, x, value + g.cost(x), gradient, constant)
        alpha, memory = self.step_size.propose(state.memory, at)

        new = g.prox(tree.move(x, -alpha, gradient), alpha)

        new_value, new_gradient = f.value_and_subgradient(new)
        trial = Trial(alpha, tree.sub(new, x), value, gradient, new_value, new_gradient)
        trial = trial._replace(relief=relief(g.cost(x), g.cost(new), x, gradient))
        return state.after(
            *self.step_size.review(memory, trial),
            x=new,
            step_size=alpha,
            smooth_value=new_value,
            gradient=new_gradient,
        )
