"""`InteriorPoint`."""

from __future__ import annotations

from jaxcvx.core.arrays import as_choice
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.standard_form import check_terms, is_conic, lower
from jaxcvx.methods.constrained import local_model, primal_dual
from jaxcvx.methods.constrained.interior import barrier, conic
from jaxcvx.methods.constrained.interior.system import WAYS


class InteriorPoint(Method):
    """Newton's method along the central path s∘z = μ, with dense linear algebra.

    A problem made of quadratics, piecewise-linear terms, norms and cones gets Mehrotra's
    predictor-corrector with Nesterov–Todd scaling on the homogeneous embedding, which also proves
    infeasibility and unboundedness; it typically takes 10 to 40 steps at any size. One with other
    smooth terms or a smooth `Inequality` gets the log barrier with a line search.

    It is the default while A has at most 2²⁶ entries, zeros included, and a step takes at most 10¹¹
    multiplications. It gains little from any start.

    `system` says what is factored: the normal equations in x ("columns") or in the multipliers
    ("rows"), or the "augmented" system in both, which is the slowest and the most stable.

    >>> program = cx.Linear([-1.0, -2.0]) + cx.Polyhedron([[1, 1]], [4]) + cx.Box(0, 3)
    >>> sol = cx.solve(program, cx.InteriorPoint())
    >>> sol.x.round(4).tolist(), sol.dual[0].round(4).tolist()
    ([1.0, 3.0], [1.0])

    Bertsekas, Convex Optimization Algorithms, §6.7, and Nonlinear Programming, §5.1.
    """

    check_every = 1
    default_max_steps = 200
    lockstep = True

    def __init__(self, system: str = "auto") -> None:
        self.system = as_choice(system, "system", ("auto", *WAYS))

    def parts(self, problem: Function) -> Function:
        return check_terms(problem, self.name, proxes=False, curved=True)

    def init(self, problem: Function, x0: Tree) -> conic.ConicState:
        return conic.init(problem, x0) if is_conic(problem) else barrier.init(problem, x0)

    def step(self, problem: Function, state: conic.ConicState) -> conic.ConicState:
        curved = not is_conic(problem)
        diagonal = not (curved or state.program.P is not None or state.embedding.cones)
        if self.system == "rows" and not diagonal:
            raise ValueError('InteriorPoint: system="rows" needs linear rows and no dense Hessian.')
        way = conic.choose_way(state.program, curved)[0] if self.system == "auto" else self.system
        return barrier.step(problem, state, way) if curved else conic.step(state, way)

    def report(self, problem: Function, state: conic.ConicState) -> Report:
        if not is_conic(problem):
            return local_model.report(problem, state, state.y, proxes=False)
        form = lower(problem, state.x)
        return primal_dual.report(problem, form, state, conic.violation_level(state))
