"""The primal point behind a subgradient run on a dual function."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.capabilities import DualFunction
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import fenchel_bound
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.methods.subgradient.cuts import FeasibleCut, Mean


@runtime_checkable
class HasPrimal(Protocol):
    """A dual function that can evaluate the Lagrangian at any primal point, and may repair one."""

    repair: Any

    def cut(self, x: Tree, multipliers: Tree) -> FeasibleCut: ...


def dual_term(f: Function) -> Any:
    """The first term that can show the minimiser of its Lagrangian, or None."""
    terms = (term.unscaled()[1] for term in as_sum(f).terms)
    return next((term for term in terms if isinstance(term, DualFunction)), None)


class Recovery(Module):
    """The Lagrangian's latest minimiser, their mean, and the point that stands for them all.

    That is the repaired point with the best `bound`, and the mean while there is none.
    """

    latest: Tree
    mean: Mean
    point: Tree
    bound: jax.Array

    @staticmethod
    def of(f: Function, C: Function, multipliers: Tree) -> Recovery:
        x = _minimiser(f, multipliers)
        first = Recovery(latest=x, mean=Mean.of(x), point=x, bound=tree.number(-jnp.inf, x))
        return first._repaired(f, C, multipliers)

    def after(self, weight: jax.Array, f: Function, C: Function, multipliers: Tree) -> Recovery:
        """The recovery after a step that had this weight and led to these multipliers."""
        mean = self.mean.joined(self.latest, weight)
        point = tree.where(self.bound > -jnp.inf, self.point, mean.value)
        new = self.replace(latest=_minimiser(f, multipliers), mean=mean, point=point)
        return new._repaired(f, C, multipliers)

    def _repaired(self, f: Function, C: Function, multipliers: Tree) -> Recovery:
        factor, dual = f.unscaled()
        if not (
            isinstance(dual, HasPrimal) and dual.repair is not None and C.supports("conjugate")
        ):
            return self
        best = self.point, self.bound
        for x in (self.latest, self.mean.value):
            candidate = jax.tree.map(lambda u: tree.number(u, multipliers), dual.repair(x))
            cut = dual.cut(candidate, multipliers)
            proved = factor * fenchel_bound(cut.minorant(), C, multipliers, None)
            best = tree.where(proved > best[1], (candidate, proved), best)
        return self.replace(point=best[0], bound=best[1])


def _minimiser(f: Function, multipliers: Tree) -> Tree:
    point = dual_term(f).relaxed(multipliers).point
    return jax.tree.map(lambda u: tree.number(u, multipliers), point)
