"""The subgradient method, plain and projected."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function, Minorant
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, cost_plus_set
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate


class MeanCut(Module):
    """A weighted mean of the cuts f(xₖ) + ⟨gₖ, u − xₖ⟩, which is itself below f."""

    slope: Tree
    offset: jax.Array
    size: jax.Array
    weight: jax.Array

    @staticmethod
    def at(x: Tree, value: jax.Array, gradient: Tree, weight: jax.Array) -> MeanCut:
        size = abs(value) + tree.abs_dot(gradient, x)
        return MeanCut(gradient, value - tree.dot(gradient, x), size, weight)

    def joined(self, cut: MeanCut) -> MeanCut:
        weight = self.weight + cut.weight
        return tree.move(self, tree.ratio(cut.weight, weight), tree.sub(cut, self)).replace(
            weight=weight
        )

    def minorant(self, count: jax.Array) -> Minorant:
        # Every update of the mean rounds, and those errors add up like a random walk.
        size = self.size * jnp.sqrt(tree.number(count + 1, self.size))
        return Minorant(self.slope, lambda s: jnp.where(s == 1, self.offset, -jnp.inf), size)


class SubgradientState(Module):
    x: Tree
    value: jax.Array
    gradient: Tree
    step_size: jax.Array
    evaluations: jax.Array
    memory: Any
    cut: MeanCut | None


class Subgradient(Method):
    """x ← Π(x − αₖ·g), where g is a subgradient of the terms that are not sets.

    For a convex f with ‖g‖ ≤ G and ‖x0 − x*‖ ≤ R, the best value after k steps is within
    (R² + G²·Σαᵢ²)/(2·Σαᵢ) of the optimum. The method does not descend, so `solve` returns its best
    point. Over a compact set, the mean of the cuts gives a bound that closes at the same rate. The
    default step is `DistanceOverGradients`.

    >>> f = cx.MaxAffine([[1.0], [-1.0]], [-1.0, 1.0]) + cx.Box(-3, 3)
    >>> sol = cx.solve(f, cx.Subgradient(cx.steps.Polyak(0.0)), tol=0, max_steps=5)
    >>> sol.x.tolist()
    [1.0]

    Boyd and Park, Subgradient Methods, §§2, 3 and 6.
    """

    descends = False
    check_every = 50

    def __init__(self, step_size: Any = None) -> None:
        self.step_size = as_rule(step_size, DistanceOverGradients())

    def parts(self, problem: Function) -> Parts:
        return cost_plus_set(problem, self.name)

    def init(self, problem: Function, x0: Tree) -> SubgradientState:
        f, C, constant = parts = self.parts(problem)
        x, one = parts.feasible(x0), jnp.int32(1)
        value, g = f.value_and_subgradient(x)
        memory = self.step_size.init(f, Iterate(one, x, value, g, constant))
        if self.step_size.upcoming(memory) is not None:
            raise TypeError(f"{self.name} does not descend, so it cannot use a line search.")
        zero = tree.number(0, x)
        cut = MeanCut.at(x, value, g, zero) if C.bounded else None
        return SubgradientState(x, value, g, zero, one, memory, cut)

    def step(self, problem: Function, state: SubgradientState) -> SubgradientState:
        f, C, constant = self.parts(problem)
        k, x, g, cut = state.evaluations, state.x, state.gradient, state.cut
        alpha, memory = self.step_size.propose(
            state.memory, Iterate(k, x, state.value, g, constant)
        )
        if cut is not None:
            # The factor k lets the poor early cuts fade.
            cut = cut.joined(MeanCut.at(x, state.value, g, alpha * tree.number(k, x)))
        x = C.prox(tree.move(x, -alpha, g), alpha)
        value, g = f.value_and_subgradient(x)
        return SubgradientState(x, value, g, alpha, k + 1, memory, cut)

    def report(self, problem: Function, state: SubgradientState) -> Report:
        return Report(minorant=None if state.cut is None else state.cut.minorant(state.evaluations))
