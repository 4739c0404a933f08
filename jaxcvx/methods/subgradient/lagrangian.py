"""A Lagrangian dual as a function, and the primal point that a subgradient run recovers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag, as_point
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Tree
from jaxcvx.methods.subgradient.cuts import FeasibleCut


class DualValue(NamedTuple):
    """The negated dual's value and subgradient, and the minimiser that they come from.

    `size` is that of the numbers summed in the value.
    """

    value: jax.Array
    slope: Tree
    point: Tree
    size: jax.Array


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

    def relaxed(self, multipliers: Tree) -> DualValue:
        multipliers = as_point(multipliers)
        point = self.primal(multipliers)
        cut = self.cut(point, multipliers)
        value = cut.offset + tree.dot(cut.slope, multipliers)
        return DualValue(value, cut.slope, point, cut.size + tree.abs_dot(cut.slope, multipliers))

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
