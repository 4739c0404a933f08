"""The subgradient method: plain, projected and switching."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree, Vector
from jaxcvx.functions.oracle import linearise
from jaxcvx.functions.rules.sum import sum_of
from jaxcvx.functions.sets.set import SLACK
from jaxcvx.methods.subgradient import constraints
from jaxcvx.methods.subgradient.constraints import Constrained
from jaxcvx.methods.subgradient.cuts import Mean, Proof
from jaxcvx.methods.subgradient.directions import as_direction
from jaxcvx.methods.subgradient.geometry import Geometry
from jaxcvx.methods.subgradient.recovery import HasPrimal, Recovery, dual_term
from jaxcvx.methods.subgradient.switching import Switch, cut_at
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate, StepRule


class Move(NamedTuple):
    """The step y − α·s, and what the step rule and the direction remember after it.

    Unless a direction or a broken constraint changes them, y is x and s is the subgradient.
    """

    y: Tree
    s: Tree
    alpha: jax.Array
    memory: Any


class SubgradientState(Module):
    x: Tree
    value: jax.Array
    gradient: Tree
    error: jax.Array
    """The ε of the subgradient."""
    step_size: jax.Array
    evaluations: jax.Array
    memory: Any
    """What the step rule and the direction remember."""
    switch: Switch | None
    proof: Proof
    """The running mean of the cuts. Like the two means below, it changes no step."""
    average: Mean | None
    recovery: Recovery | None


class Subgradient(Method):
    """x ← Π(x − αₖ·g), where g is a subgradient of the terms that are not sets.

    For a convex f with ‖g‖ ≤ G and ‖x0 − x*‖ ≤ R, the best value after k steps is within
    (R² + G²·Σαᵢ²)/(2·Σαᵢ) of the optimum, plus ε for an inexact `Oracle`. The method does not
    descend, so `solve` returns its best point. The default step is `DistanceOverGradients`.

    Where x breaks a constraint h(x) ≤ 0 that has no projection, the method switches: it follows a
    subgradient of h with α = (h(x) + margin)/‖g‖². By default the margin shrinks with the steps.
    Only points that are feasible to rounding count, and over a compact set it can prove `INFEASIBLE`.

    - `direction`: "heavy_ball", "filtered" or "cfm"; or `Momentum`, `Filtered`, `CFM` with numbers.
      The β of `Momentum` may be a schedule.
    - `average`: also measure the mean of the iterates with weights αₖ, which has the same bound.
    - `radius`: your promise of an R. The mean of the cuts then bounds the optimum, as it does
      without one over a compact set. That bound is never below the lₖ of Boyd and Park, §3.4.
    - `primal`: on a dual from `cx.problems`, return the mean of the Lagrangian's minimisers as
      `Solution.dual`. On a `LagrangianDual` that is always done.

    >>> f = cx.MaxAffine([[1.0], [-1.0]], [-1.0, 1.0]) + cx.Box(-3, 3)
    >>> sol = cx.solve(f, cx.Subgradient(cx.steps.Polyak(0.0)), tol=0, max_steps=5)
    >>> sol.x.tolist()
    [1.0]

    Boyd and Park, Subgradient Methods, §§2–4, 6, 7 and 9; Bertsekas, Convex Optimization
    Algorithms, §§6.3 and 6.8.1.
    """

    descends = False
    check_every = 50

    def __init__(
        self,
        step_size: Any = None,
        *,
        direction: Any = "plain",
        average: bool = False,
        radius: Scalar | None = None,
        margin: Scalar | None = None,
        primal: bool = False,
    ) -> None:
        self.step_size = as_rule(step_size, DistanceOverGradients())
        self.direction, self.average = as_direction(direction), as_flag(average, "average")
        self.radius = None if radius is None else as_number(radius, "radius", positive=True)
        self.margin = None if margin is None else as_number(margin, "margin")
        self.primal = as_flag(primal, "primal")

    def parts(self, problem: Function) -> Constrained:
        return constraints.split(problem, self.name)

    def init(self, problem: Function, x0: Tree) -> SubgradientState:
        f, C, _, constant = parts = self.parts(problem)
        x, one = self._geometry(C).start(parts.project(x0), C), jnp.int32(1)
        value, g, error = linearise(f, x)
        rule, zero = self._rule(C, x), tree.number(0, x)
        memory = rule.init(f, Iterate(one, x, value, self._in_dual_norm(C, g), constant))
        if rule.upcoming(memory) is not None:
            raise TypeError(f"{self.name} does not descend, so it cannot use a line search.")
        value, switch = Switch.at(parts, x, value, zero, self.margin)
        return SubgradientState(
            x=x,
            value=value,
            gradient=g,
            error=error,
            step_size=zero,
            evaluations=one,
            memory=(memory, self.direction.init(x, g)),
            switch=switch,
            proof=Proof.of(parts, cut_at(x, value - error, g, switch), x, self.radius),
            average=Mean.of(x) if self.average else None,
            recovery=Recovery.of(f, C, x) if self._recovers(f) else None,
        )

    def step(self, problem: Function, state: SubgradientState) -> SubgradientState:
        parts = self.parts(problem)
        y, s, alpha, _ = move = self._move(parts, state)

        x = parts.C.project((Vector(y) - alpha * Vector(s)).tree)

        return self._arrived(parts, state, move, x)

    def _move(self, parts: Constrained, state: SubgradientState) -> Move:
        """The step on the objective, or where x breaks a constraint the step back to it."""
        C, x, switch = parts.C, state.x, state.switch
        y, s, steering = self.direction.steer(state.memory[1], x, state.gradient)
        at = Iterate(state.evaluations, x, state.value, self._in_dual_norm(C, s), parts.constant)
        alpha, memory = self._rule(C, x).propose(state.memory[0], at)
        move = Move(y, s, alpha, (memory, steering))
        if switch is None:
            return move
        # The rule ages on the steps back too, unless they leave the objective's domain.
        aged = tree.where(tree.all_finite(s), memory, state.memory[0]), state.memory[1]
        normal = switch.breach.gradient
        size = switch.step_size(self.margin, self._geometry(C).dual_norm(normal))
        return tree.where(switch.feasible, move, Move(x, normal, size, aged))

    def _arrived(
        self, parts: Constrained, state: SubgradientState, move: Move, x: Tree
    ) -> SubgradientState:
        """The state at the new x, with the point that was left added to the averages."""
        k, weight, reach = state.evaluations, move.alpha, None
        if (old := state.switch) is not None:
            weight = jnp.where(old.feasible, move.alpha, 0)
            reach = old.next_reach(move.alpha * tree.norm(self._in_dual_norm(parts.C, move.s)))
        value, g, error = linearise(parts.f, x)
        value, switch = Switch.at(parts, x, value, reach, self.margin)
        average, recovery = state.average, state.recovery
        cut = cut_at(state.x, state.value - state.error, state.gradient, old)
        return SubgradientState(
            x=x,
            value=value,
            gradient=g,
            error=error,
            step_size=move.alpha,
            evaluations=k + 1,
            memory=move.memory,
            switch=switch,
            proof=state.proof.joined(cut, move.alpha, k),
            average=average and average.joined(state.x, weight),
            recovery=recovery and recovery.after(weight * tree.number(k, x), parts.f, parts.C, x),
        )

    def report(self, problem: Function, state: SubgradientState) -> Report:
        parts, x, dual = self.parts(problem), state.x, None
        bound, status = state.proof.lower_bound(parts, x, self.radius, state.evaluations)
        if (average := state.average) is not None:
            x = tree.where(average.weight > 0, average.value, x)
        if (recovery := state.recovery) is not None:
            bound, dual = jnp.fmax(bound, recovery.bound), recovery.point
        violation = None
        if parts.constraints and not parts.f.is_zero:
            # Switching visits feasible points, so one that is only within `tol` never stands in.
            violation = sum_of([parts.C, *parts.constraints]).violation(x)[1]
            violation = jnp.where(violation > SLACK * tree.eps(x), 1 + violation, violation)
        return Report(x=x, lower_bound=bound, dual=dual, status=status, violation=violation)

    def _recovers(self, f: Function) -> bool:
        term = dual_term(f)
        if self.primal and term is None:
            raise TypeError(f"{self.name}: primal=True needs a Lagrangian dual, and got {f.name}.")
        return self.primal or isinstance(term, HasPrimal)

    # What `MirrorDescent` changes.

    def _geometry(self, C: Function) -> Geometry:
        return Geometry()

    def _rule(self, C: Function, x: Tree) -> StepRule:
        return self.step_size

    def _in_dual_norm(self, C: Function, gradient: Tree) -> Tree:
        """The subgradient that the step rule is shown."""
        return gradient
