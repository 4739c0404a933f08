"""The subgradient method with a Bregman distance in the place of the Euclidean one."""

from __future__ import annotations

from typing import Any

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import SplitError
from jaxcvx.methods.subgradient.constraints import Constrained
from jaxcvx.methods.subgradient.geometry import Entropy, Geometry
from jaxcvx.methods.subgradient.subgradient import Subgradient, SubgradientState
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.rule import StepRule

NAMED = {"euclidean": Geometry, "entropy": Entropy}


class MirrorDescent(Subgradient):
    """x ← argmin over the set of αₖ·⟨g, u⟩ + D(u, x).

    `geometry` is "entropy", "euclidean" or a `Geometry` of your own; by default, entropy on a
    `Simplex`. With G a bound on the dual norm of g, the best value after k steps is within
    (D(x*, x0) + G²·Σαᵢ²/2)/Σαᵢ of the optimum. From the centre of the unit simplex D ≤ log n and the
    norm is ‖g‖∞, so the dimension costs only its logarithm. Step rules see g by its dual norm.

    >>> game = cx.MaxAffine([[3.0, 0.0], [0.0, 1.0]], [0.0, 0.0]) + cx.Simplex()
    >>> cx.solve(game, cx.MirrorDescent(), tol=1e-2).x.round(2).tolist()
    [0.25, 0.75]

    Bertsekas, Nonlinear Programming, §3.6; Beck and Teboulle, Mirror Descent and Nonlinear Projected
    Subgradient Methods (2003).
    """

    def __init__(
        self, step_size: Any = None, geometry: Any = None, *, average: bool = False
    ) -> None:
        super().__init__(step_size, average=average)
        if geometry is not None and not isinstance(geometry, Geometry):
            geometry = NAMED[as_choice(geometry, "geometry", tuple(NAMED))]()
        self.geometry, self._default_step = geometry, step_size is None

    def parts(self, problem: Function) -> Constrained:
        parts = super().parts(problem)
        if not self._geometry(parts.C).fits(parts.C):
            sets = " + ".join(term.name for term in _sets(parts)) or "a problem without a set"
            kind = type(self.geometry).__name__
            need = ", which needs a Simplex," if isinstance(self.geometry, Entropy) else ""
            raise SplitError(f"{self.name} cannot use the geometry {kind}{need} on {sets}.")
        return parts

    def step(self, problem: Function, state: SubgradientState) -> SubgradientState:
        parts = self.parts(problem)
        y, s, alpha, _ = move = self._move(parts, state)
        return self._arrived(parts, state, move, self._geometry(parts.C).step(y, s, alpha, parts.C))

    def _geometry(self, C: Function) -> Geometry:
        if self.geometry is not None:
            return self.geometry
        return Entropy() if Entropy().fits(C) else Geometry()

    def _rule(self, C: Function, x: Tree) -> StepRule:
        reach = self._geometry(C).reach(x, C) if self._default_step else None
        if reach is None:
            return self.step_size
        return DistanceOverGradients(1.0).replace(initial=reach)

    def _in_dual_norm(self, C: Function, gradient: Tree) -> Tree:
        size = self._geometry(C).dual_norm(gradient)
        return tree.scale(tree.ratio(size, tree.norm(gradient)), gradient)


def _sets(parts: Constrained) -> list[Function]:
    return [term for term in (parts.C, *parts.constraints) if term.is_set]
