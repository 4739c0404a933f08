"""What the gradient methods share: the split, the step rule, and what a rejected trial leaves."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts, smooth_plus_prox
from jaxcvx.steps.backtracking import InverseSmoothness
from jaxcvx.steps.fixed import as_coefficient, as_rule
from jaxcvx.steps.rule import Iterate, Trial

SLOW_GROWTH = 1.01
"""How a step found by backtracking grows in the optimal methods, which a step above 1/L upsets."""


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


class Extrapolated(NamedTuple):
    """What a step learns at the extrapolated point y, at which it takes its gradient."""

    at: Iterate
    smooth_value: jax.Array
    step_size: jax.Array
    memory: Any

    @property
    def gradient(self) -> Tree:
        return self.at.gradient

    @property
    def undefined(self) -> jax.Array:
        """Whether the momentum has carried y out of the domain, where no shorter step helps."""
        return ~jnp.isfinite(self.smooth_value)


class GradientMethod(Method):
    """A method for a smooth f plus a term g with a prox, which takes one gradient a step."""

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

    def _gradient_at(self, parts: Parts, state: SearchState, y: Tree) -> Extrapolated:
        """The gradient at y, and the step size that the rule proposes there."""
        f, g, constant = parts
        value, gradient = f.value_and_subgradient(y)
        at = Iterate(state.k, y, value + g.cost(y), gradient, constant)
        return Extrapolated(at, value, *self.step_size.propose(state.memory, at))

    def _review(self, f: Function, y: Extrapolated, new: Tree) -> tuple[Any, Any, int]:
        """The arguments of `SearchState.after`, for the proximal gradient step from y to `new`."""
        if self.step_size.upcoming(y.memory) is None:
            return None, y.memory, 1
        before = y.step_size, tree.sub(new, y.at.x), y.smooth_value, y.gradient
        return *self.step_size.review(y.memory, Trial(*before, *f.value_and_subgradient(new))), 2


def as_momentum(momentum: Any, *names: str) -> Any:
    """The argument `momentum`: None, a number, a schedule, "fista" or one of the other `names`."""
    if isinstance(momentum, str):
        return as_choice(momentum, "momentum", ("fista", *names))
    return None if momentum is None else as_coefficient(momentum, "momentum")


def fista(t: jax.Array, shrinkage: Scalar = 1, slack: Scalar = 1) -> tuple[jax.Array, jax.Array]:
    """tₖ₊₁ and βₖ = (tₖ − 1)/tₖ₊₁, where tₖ₊₁² = slack·tₖ₊₁ + shrinkage·tₖ². The first t is 0."""
    following = (slack + jnp.sqrt(slack**2 + 4 * shrinkage * t**2)) / 2
    return following, jnp.maximum(t - 1, 0) / following


def modulus(f: Function) -> Scalar:
    """The strong convexity that f declares, or 0."""
    declared = f.strong_convexity
    return 0 if declared is None else declared
