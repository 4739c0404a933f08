"""What the gradient methods share: the split, the step rule, and what a rejected trial leaves."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, smooth_plus_prox
from jaxcvx.steps.backtracking import InverseSmoothness
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate


class SearchState(Module):
    """An iterate, with the bookkeeping of its step rule. `k` is the number of the next step."""

    x: Tree
    step_size: jax.Array
    k: jax.Array
    evaluations: jax.Array
    accepted: jax.Array | None
    memory: Any

    def after(self, accepted: jax.Array | None, memory: Any, cost: int = 1, **moved: Any) -> Self:
        """The state after a trial: with the `moved` fields, unless the trial was rejected."""
        new = self.replace(k=self.k + 1, **moved)
        if accepted is not None:
            new = tree.where(accepted, new, self)
        return new.replace(accepted=accepted, memory=memory, evaluations=self.evaluations + cost)


class GradientMethod(Method):
    whole_gradients = True

    def __init__(self, step_size: Any = None) -> None:
        self.step_size = as_rule(step_size, InverseSmoothness())

    def parts(self, problem: Function) -> Parts:
        return smooth_plus_prox(problem, self.name)

    def _start(self, parts: Parts, x0: Tree) -> tuple[dict[str, Any], jax.Array, Tree]:
        """The fields of `SearchState` at the start, and the smooth part's value and gradient."""
        f, g, constant = parts
        x, one = parts.feasible(x0), jnp.int32(1)
        value, gradient = f.value_and_subgradient(x)
        memory = self.step_size.init(f, Iterate(one, x, value + g.cost(x), gradient, constant))
        accepted = None if self.step_size.upcoming(memory) is None else jnp.asarray(True)
        fields = SearchState(x, tree.number(0, x), one, one, accepted, memory)
        return {k: v for k, v in vars(fields).items() if k != "_layout"}, value, gradient
