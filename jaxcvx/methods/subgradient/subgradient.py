"""The subgradient method: plain, projected and switching."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.oracle import linearise
from jaxcvx.functions.rules.sum import Zero, sum_of
from jaxcvx.functions.sets.set import SLACK
from jaxcvx.methods.subgradient import constraints
from jaxcvx.methods.subgradient.constraints import Breach, Constrained
from jaxcvx.methods.subgradient.cuts import Cut, Mean, Proof
from jaxcvx.methods.subgradient.directions import as_direction
from jaxcvx.methods.subgradient.geometry import Geometry
from jaxcvx.methods.subgradient.lagrangian import LagrangianDual
from jaxcvx.methods.subgradient.recovery import Recovery, dual_term
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate, StepRule


class Switch(Module):
    """What the switching method knows of the constraints at x."""

    feasible: jax.Array
    breach: Breach
    reach: jax.Array
    """The length that the next overshoot is a share of."""


class SubgradientState(Module):
    x: Tree
    value: jax.Array
    gradient: Tree
    error: jax.Array
    """The ε of the subgradient."""
    switch: Switch | None
    step_size: jax.Array
    evaluations: jax.Array
    memory: Any
    """That of the step rule, and that of the direction."""
    proof: Proof
    average: Mean | None
    recovery: Recovery | None


class Subgradient(Method):
    """x ← Π(x − αₖ·g), where g is a subgradient of the terms that are not sets.

    For a convex f with ‖g‖ ≤ G and ‖x0 − x*‖ ≤ R, the best value after k steps is within
    (R² + G²·Σαᵢ²)/(2·Σαᵢ) of the optimum, plus ε for an inexact `Oracle`. The method does not
    descend, so `solve` returns its best point. The default step is `DistanceOverGradients`.

    Where x breaks a constraint h(x) ≤ 0 that has no projection, the method switches: it follows a
    subgradient of h with α = (h(x) + margin)/‖g‖². By default the margin shrinks with the steps.

    - `direction`: "heavy_ball", "filtered" or "cfm"; or `Momentum`, `Filtered`, `CFM` with numbers.
    - `average`: also judge the mean of the iterates with weights αₖ, which has the same bound.
    - `radius`: your promise of an R. The mean of the cuts then bounds the optimum, as it does
      without one over a compact set.
    - `primal`: on a dual from `cx.problems`, return the mean of the Lagrangian's minimisers as
      `Solution.dual`. On a `LagrangianDual` that is always done.

    >>> f = cx.MaxAffine([[1.0], [-1.0]], [-1.0, 1.0]) + cx.Box(-3, 3)
    >>> sol = cx.solve(f, cx.Subgradient(cx.steps.Polyak(0.0)), tol=0, max_steps=5)
    >>> sol.x.tolist()
    [1.0]

    Boyd and Park, Subgradient Methods, §§2, 3, 6, 7 and 9; Bertsekas, Convex Optimization
    Algorithms, §6.8.1.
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
        memory = rule.init(f, Iterate(one, x, value, self._as_seen(C, g), constant))
        if rule.upcoming(memory) is not None:
            raise TypeError(f"{self.name} does not descend, so it cannot use a line search.")
        value, switch = self._switch(parts, x, value, zero)
        return SubgradientState(
            *(x, value, g, error, switch, zero, one),
            memory=(memory, self.direction.init(x, g)),
            proof=Proof.of(parts, _cut(x, value - error, g, switch), x, self.radius),
            average=Mean.of(x) if self.average else None,
            recovery=Recovery.of(f, C, x) if self._recovers(f) else None,
        )

    def step(self, problem: Function, state: SubgradientState) -> SubgradientState:
        f, C, _, constant = parts = self.parts(problem)
        k, x, switch = state.evaluations, state.x, state.switch

        y, s, steering = self.direction.steer(state.memory[1], x, state.gradient)
        at = Iterate(k, x, state.value, self._as_seen(C, s), constant)
        alpha, memory = self._rule(C, x).propose(state.memory[0], at)
        memory, weight, reach = (memory, steering), alpha, None
        if switch is not None:
            weight = jnp.where(switch.feasible, alpha, 0)
            reach = jnp.where(
                switch.feasible, weight * tree.norm(at.gradient), constraints.FADE * switch.reach
            )
            # The rule ages on the steps back too, unless they leave the objective's domain.
            aged = tree.where(tree.all_finite(s), memory[0], state.memory[0]), state.memory[1]
            back = x, switch.breach.gradient, self._step_back(C, switch), aged
            y, s, alpha, memory = tree.where(switch.feasible, (y, s, alpha, memory), back)
        new = self._geometry(C).step(y, s, alpha, C)

        value, g, error = linearise(f, new)
        value, new_switch = self._switch(parts, new, value, reach)
        cut = _cut(x, state.value - state.error, state.gradient, switch)
        return SubgradientState(
            *(new, value, g, error, new_switch, alpha, k + 1, memory),
            proof=state.proof.joined(cut, alpha, k),
            average=state.average and state.average.joined(x, weight),
            recovery=state.recovery and state.recovery.after(weight * tree.number(k, x), f, C, new),
        )

    def report(self, problem: Function, state: SubgradientState) -> Report:
        parts, x, dual = self.parts(problem), state.x, None
        bound, status = state.proof.verdict(parts, x, self.radius, state.evaluations)
        if state.average is not None:
            x = tree.where(state.average.weight > 0, state.average.value, x)
        if state.recovery is not None:
            bound, dual = jnp.fmax(bound, state.recovery.bound), state.recovery.point
        violation = None
        if parts.constraints and not isinstance(parts.f, Zero):
            # Switching visits feasible points, so one that is only within `tol` never stands in.
            violation = sum_of([parts.C, *parts.constraints]).violation(x)[1]
            violation = jnp.where(violation > SLACK * tree.eps(x), 1 + violation, violation)
        return Report(x=x, lower_bound=bound, dual=dual, status=status, violation=violation)

    def _recovers(self, f: Function) -> bool:
        term = dual_term(f)
        if self.primal and term is None:
            raise TypeError(f"{self.name}: primal=True needs a Lagrangian dual, and got {f.name}.")
        return self.primal or isinstance(term, LagrangianDual)

    def _switch(
        self, parts: Constrained, x: Tree, value: jax.Array, reach: Any
    ) -> tuple[jax.Array, Switch | None]:
        """The value, made infinite where x is infeasible, and the constraint to step back to."""
        if not parts.constraints:
            return value, None
        margin = 0 if self.margin is None else self.margin
        worst = constraints.farthest([constraints.breach(h, x, margin) for h in parts.constraints])
        feasible = constraints.satisfied(parts.constraints, x)
        reach = jnp.maximum(reach, jnp.nan_to_num(worst.distance, posinf=0))
        return jnp.where(feasible, value, jnp.inf), Switch(feasible, worst, reach)

    def _step_back(self, C: Function, switch: Switch) -> jax.Array:
        overshoot = constraints.OVERSHOOT * switch.reach if self.margin is None else 0
        return switch.breach.step_size(
            overshoot, self._geometry(C).dual_norm(switch.breach.gradient)
        )

    # What `MirrorDescent` changes.

    def _geometry(self, C: Function) -> Geometry:
        return Geometry()

    def _rule(self, C: Function, x: Tree) -> StepRule:
        return self.step_size

    def _as_seen(self, C: Function, gradient: Tree) -> Tree:
        """The subgradient that the step rule is shown."""
        return gradient


def _cut(x: Tree, value: jax.Array, gradient: Tree, switch: Switch | None) -> Cut:
    """That of the objective at a feasible x, and else that of the constraint."""
    if switch is None:
        return Cut.at(x, value, gradient)
    value, gradient = tree.where(switch.feasible, (value, gradient), switch.breach[:2])
    return Cut.at(x, value, gradient, switch.feasible)
