"""The proximal bundle method."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcvx.core.arrays import as_count, as_flag, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.module import static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.methods.polyhedral.explicit_sets import has_bounds
from jaxcvx.methods.polyhedral.master import solve_master
from jaxcvx.methods.polyhedral.outer import OuterMethod, OuterState
from jaxcvx.methods.polyhedral.proximity import Proximity, lost_in_rounding
from jaxcvx.methods.polyhedral.working_set import solve_on_working_set, unblocked_share

LEAST_SHARE = 0.01
"""At least this share of the first slope counts as free, however much the bounds block."""
HELD_BACK = 0.5
"""t counts as too short when ‖y − x‖²/t is more than this share of the predicted decrease."""


class Bundle(OuterMethod):
    """y = argmin of F(y) + g(y) + ‖y − x‖²/2t, where F is the largest of the cuts of f.

    g is the proximable part of the sum: bounds, a simple set, a penalty. The oracle is called at y,
    which is one step. If y gains at least `descent` of what the model predicted, it becomes the
    centre x (a serious step); otherwise its cut only improves the model (a null step). The error
    is ε after O(1/ε³) calls at worst, and a polyhedral f is minimised exactly once `capacity`
    exceeds the dimension.

    - `step_size`: a fixed t. By default t adapts by Kiwiel's rule.
    - `proximal_term`: the prediction is that of the model plus ‖y − x‖²/2t, as in both texts. By
      default it is the model's alone, as in Kiwiel's method. That is up to twice as large, so the
      default test is the stricter one.
    - `capacity`: the cuts kept for each model. When all are in use, the two lightest are merged.
      The default is 2n + 10, at most 128, and fewer for a large n or many models.
    - `working_set`: the dynamic bundle method, for very many multipliers of which few are positive.
      A master moves only this many: those in use, and those whose constraints are most violated.
      It needs bounds on x, and still stores whole cuts.
    - `separate`: each term of a sum gets a model of its own: fewer calls, but a larger master.
    - `primal`: for a Lagrangian dual, `Solution.dual` is the weighted mean of the subproblem's
      solutions, which solves the convexified primal problem.

    Without a bound, the residual is the most that the objective can fall within ‖x‖ of x, relative to
    its value. The slopes must also cancel in each entry's own units, and for `MaxAffine` to rounding.
    A value near 0 is measured against a thousandth of its distance from f(0), and none is resolved
    below the rounding of f(0).

    >>> f = cx.MaxAffine([[1, 0], [-1, 1], [-1, -1]], [-1, 0, 2])
    >>> sol = cx.solve(f + 1.0, cx.Bundle())
    >>> bool(sol.converged), sol.x.round(6).tolist()
    (True, [1.0, 1.0])

    Belloni, Introduction to Bundle Methods, §§9 and 12; Bertsekas, Convex Optimization Algorithms,
    §6.5.3.
    """

    working_set: int | None = static()

    def __init__(
        self,
        step_size: Scalar | None = None,
        *,
        capacity: int | None = None,
        descent: Scalar = 0.1,
        proximal_term: bool = False,
        working_set: int | None = None,
        separate: bool = True,
        primal: bool = False,
    ) -> None:
        super().__init__(capacity, partial=True, separate=separate, primal=primal)
        fixed = step_size is not None
        self.step_size = as_number(step_size, "step_size", positive=True) if fixed else None
        self.descent = as_number(descent, "descent", positive=True, below=1)
        self.proximal_term = as_flag(proximal_term, "proximal_term")
        self.working_set = None if working_set is None else as_count(working_set, "working_set")

    def parts(self, problem: Function) -> Parts:
        parts = super().parts(problem)
        if self.working_set is not None and not has_bounds(parts.g):
            raise SplitError(f"{self.name}(working_set=) needs bounds on x, such as NonNegative().")
        return parts

    def init(self, problem: Function, x0: Tree) -> OuterState:
        state, g = super().init(problem, x0), self.parts(problem).g
        t = state.step_size
        if has_bounds(g):
            # The slack constraints of a dual can make up most of its slope, and they move nothing.
            t /= jnp.maximum(unblocked_share(g, state.x, state.at_centre.slope), LEAST_SHARE)
        return state.replace(step_size=t, memory=Proximity.start())

    def step(self, problem: Function, state: OuterState) -> OuterState:
        _, g, _ = parts = self.parts(problem)
        t = state.step_size if self.step_size is None else self.step_size
        master, reference = self._master(parts, state)
        if self.working_set is None or self.working_set >= len(master.centre):
            y, weights, values, _ = solve_master(master, state.cuts.weights.ravel(), t)
        else:
            y, weights, values = solve_on_working_set(master, state, g, t, self.working_set)
        state, trial = self._add_cut(parts, state.with_weights(weights), y, reference)

        predicted = g.cost(state.x) - g.cost(trial.x) - weights @ values
        squared_move = jnp.sum((y - master.centre) ** 2)
        nominal = predicted - squared_move / (2 * t) if self.proximal_term else predicted
        serious = (trial.decrease > 0) & (trial.decrease >= self.descent * nominal)
        if self.step_size is None:
            cut, steepness = trial.reply.cut, state.steepness()
            cut_error = reference - jnp.sum(cut.offset + cut.slope @ master.centre)
            unresolved = lost_in_rounding(predicted, y - master.centre, t, steepness, master.noise)
            held_back = HELD_BACK * predicted < squared_move / t
            new, memory = state.memory.update(
                t, serious, predicted, trial.decrease, cut_error, unresolved, held_back
            )
            t = jnp.fmin(new, jnp.fmax(t, state.gauge.longest_step(master.centre, steepness)))
            t, state = jnp.fmin(t, state.resolving_step(predicted)), state.replace(memory=memory)
        return trial.accepted(state, serious).replace(step_size=t)
