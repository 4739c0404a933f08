"""The first-order Lagrangian method."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.standard_form import check_terms, lower
from jaxcvx.linear.krylov import largest_eigenvalue
from jaxcvx.methods.constrained import local_model, primal_dual
from jaxcvx.methods.constrained.augmented_lagrangian import penalty_weights
from jaxcvx.methods.constrained.penalties import Augmented
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, read_duals


class LagrangianState(PrimalDualState):
    """`centre` is λ, and `y` is the estimate λ + c·h(x)."""

    centre: jax.Array
    weights: jax.Array
    step_size: jax.Array


class LagrangianMethod(Method):
    """x ← prox(x − α·∇ₓL_c(x, λ)) and λ ← λ + α·h(x), at once, with no inner minimisation.

    L_c = f + λᵀh + c/2·‖h‖², and inequalities enter as in `AugmentedLagrangian`. For a small enough
    α it converges linearly near a solution at which ∇²L_c is positive definite. By default c suits
    the scale of each row, α follows the curvature of L_c, and λ moves by the same share of c·h(x)
    in the program's own units. Variables are not scaled. The Newton form of the method is
    `SQP(line_search=False)`.

    >>> on_circle = cx.Linear([3.0, 4.0]) + cx.Equality(lambda x: x @ x - 25)
    >>> cx.solve(on_circle, cx.LagrangianMethod(), x0=[1.0, -1.0]).x.round(3).tolist()
    [-3.0, -4.0]

    Bertsekas, Nonlinear Programming, §5.4.1.
    """

    check_every = 25
    default_max_steps = 50_000
    needs_convex = False

    def __init__(self, step_size: Any = None, penalty: Any = None, *, dual: Any = None) -> None:
        self.step_size, self.penalty = (
            None if value is None else as_number(value, name, positive=True)
            for name, value in (("step_size", step_size), ("penalty", penalty))
        )
        self.dual = read_duals(dual)

    def parts(self, problem: Function) -> Function:
        return check_terms(problem, self.name, proxes=True, curved=True)

    def init(self, problem: Function, x0: Tree) -> LagrangianState:
        form = lower(problem, x0, proxes=True)
        _, v, y, program, units, _ = common = primal_dual.start(form, x0, self.dual)
        weights, alpha = penalty_weights(units, self.penalty, 1), self.step_size
        if alpha is None:
            bend = jax.linearize(Augmented(problem, program, y, weights, None).subgradient, v)[1]
            alpha = 1 / (2 * jnp.fmax(largest_eigenvalue(bend, v), units.price / units.length))
        return LagrangianState(*common, y, weights, tree.number(alpha, v))

    def step(self, problem: Function, state: LagrangianState) -> LagrangianState:
        program, alpha, units = state.program, state.step_size, state.units
        smooth = Augmented(problem, program, state.centre, state.weights, None)
        y, slope = smooth.at(state.v)[2], smooth.subgradient(state.v)
        v = program.prox(state.v - alpha * slope, jnp.full_like(slope, alpha))
        share = (
            alpha / state.weights
            if self.step_size is not None
            else alpha * units.price / units.length
        )
        centre = state.centre + share * (y - state.centre)
        new = state.replace(x=program.restore(v), v=v, y=smooth.at(v)[2], centre=centre)
        if self.step_size is not None:
            return new
        move = tree.norm(v - state.v)
        visible = move > tree.eps(v) ** 0.5 * tree.norm(v)
        steep = visible & ~(alpha * tree.norm(smooth.subgradient(v) - slope) <= move)
        return tree.where(steep, state.replace(step_size=alpha / 2), new)

    def report(self, problem: Function, state: LagrangianState) -> Report:
        return local_model.report(problem, state, state.y - state.centre, proxes=True)
