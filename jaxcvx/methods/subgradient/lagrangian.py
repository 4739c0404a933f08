"""A Lagrangian dual as a function, and the primal point that a subgradient run recovers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag, as_point
from jaxcvx.core.closure import Closure
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.methods.subgradient.cuts import FeasibleCut


class Relaxed(NamedTuple):
    """The negated dual function at some multipliers, and the subproblem's solution there."""

    value: jax.Array
    slope: Tree
    point: Tree
    size: Scalar
    """The magnitude of the numbers that the value was summed from."""
    error: jax.Array | None = None
    """For an inexact subproblem: an estimate of how far the function lies above `value`."""

    @staticmethod
    def of(x: Tree, point: Tree, costs: Tree, residual: Tree) -> Relaxed:
        """From the terms of the point's cost, and its residual in the relaxed constraints."""
        value = -tree.sum_of(lambda u: u, costs) - tree.dot(x, residual)
        size = tree.sum_of(abs, costs) + tree.abs_dot(x, residual)
        return Relaxed(value, tree.scale(-1, residual), point, size)

    def evaluation(self, x: Tree) -> Evaluation:
        offset = self.value - tree.dot(self.slope, x)
        cut = Minorant(self.slope, lambda s: jnp.where(s == 1, offset, -jnp.inf), self.size)
        return Evaluation(self.value, self.slope, cut)


class LagrangianDual(Function):
    """λ ↦ −(min over x in X of objective(x) + ⟨λ, constraints(x)⟩), the negated dual function.

    `minimiser(λ)` returns that x, and is all that is known of X. Add `NonNegative()` for
    constraints(x) ≤ 0, and nothing for equations. `Subgradient` returns a weighted mean of the
    minimisers as `Solution.dual`; for a convex problem it tends to a primal solution, even where no
    single minimiser is feasible.

    `repair(x)` maps a minimiser, or a mean of them, to a nearby point of X that should be feasible.
    `Solution.dual` is then the best one that was, and `gap` is its duality gap.

    >>> dual = cx.LagrangianDual(  # minimise (x − 3)²/2 subject to x ≤ 1
    ...     lambda x: jnp.sum((x - 3) ** 2) / 2, lambda x: x - 1, lambda lam: 3 - lam,
    ...     repair=lambda x: jnp.minimum(x, 1))
    >>> sol = cx.solve(dual + cx.NonNegative(), cx.Subgradient(0.5), x0=[0.0])
    >>> sol.x.round(4).tolist(), sol.dual.tolist(), round(-float(sol.value), 4)
    ([2.0], [1.0], 2.0)

    Boyd and Park, Subgradient Methods, §6.2; Nedić and Ozdaglar, Approximate Primal Solutions and
    Rate Analysis for Dual Subgradient Methods (2009).
    """

    convex = True

    def __init__(
        self,
        objective: Callable[[Tree], Any],
        constraints: Callable[[Tree], Tree],
        minimiser: Callable[[Tree], Tree],
        *,
        repair: Callable[[Tree], Tree] | None = None,
        smooth: bool = False,
    ) -> None:
        given = {"objective": objective, "constraints": constraints, "minimiser": minimiser}
        for name, code in (given if repair is None else given | {"repair": repair}).items():
            if isinstance(code, type) or not callable(code):
                raise TypeError(complaint(f"{name} must be callable, got {type(code).__name__}."))
        self.fn = {name: _as_leaves(code) for name, code in given.items()}
        self.repair = None if repair is None else _as_leaves(repair)
        self.smooth = as_flag(smooth, "smooth")

    def primal(self, multipliers: Tree) -> Tree:
        """The minimiser of the Lagrangian at these multipliers."""
        multipliers = as_point(multipliers)
        return _like(multipliers, self.fn["minimiser"](multipliers))

    def cut(self, x: Tree, multipliers: Tree) -> FeasibleCut:
        """The affine function of λ that any point x of X puts below this one."""
        cost = _like(multipliers, self.fn["objective"](x))
        usage = _like(multipliers, self.fn["constraints"](x))
        if jnp.shape(cost):
            raise ValueError(f"{self.name}: objective must return one number, got {cost.shape}.")
        got, wanted = (jax.tree.map(lambda u: list(u.shape), t) for t in (usage, multipliers))
        if got != wanted:
            raise ValueError(
                f"{self.name}: constraints returns the shape {got}, but the multipliers have {wanted}."
            )
        return FeasibleCut(tree.scale(-1, usage), -cost, abs(cost), jnp.ones_like(cost))

    def relaxed(self, multipliers: Tree) -> Relaxed:
        multipliers = as_point(multipliers)
        point = self.primal(multipliers)
        cut = self.cut(point, multipliers)
        value = cut.offset + tree.dot(cut.slope, multipliers)
        return Relaxed(value, cut.slope, point, cut.size + tree.abs_dot(cut.slope, multipliers))

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        return self.relaxed(x)[:2]

    def __call__(self, x: Tree) -> jax.Array:
        # By Danskin's theorem the minimiser's own derivative drops out.
        cut = self.cut(jax.lax.stop_gradient(self.primal(x)), x)
        return cut.offset + tree.dot(cut.slope, x)

    def hoisted(self, x: Tree) -> Function:
        if isinstance(self.fn["minimiser"], Closure):
            return self
        primal = jax.eval_shape(self.primal, x)
        fn = {k: Closure.of(code, x if k == "minimiser" else primal) for k, code in self.fn.items()}
        repair = None if self.repair is None else Closure.of(self.repair, primal)
        return self.replace(fn=fn, repair=repair)


def _as_leaves(code: Callable[..., Any]) -> Any:
    return (
        code if isinstance(code, Function | jax.tree_util.Partial) else jax.tree_util.Partial(code)
    )


def _like(x: Tree, values: Tree) -> Tree:
    return jax.tree.map(lambda u: tree.number(u, x), values)
