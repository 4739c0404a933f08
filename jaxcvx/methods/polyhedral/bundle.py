"""The proximal bundle method."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar
from jaxcvx.duality.split import Parts
from jaxcvx.methods.polyhedral.master import Answer, Master, solve_master
from jaxcvx.methods.polyhedral.outer import OuterMethod, OuterState
from jaxcvx.methods.polyhedral.proximity import Proximity


class Bundle(OuterMethod):
    """y = argmin of F(y) + g(y) + ‖y − x‖²/2t, where F is the largest of the cuts of f.

    g is the proximable part of the sum: bounds, a simple set, a penalty. The oracle is called at y,
    which is one step. If y gains at least `descent` of what the model predicted, it becomes the
    centre x (a serious step); otherwise its cut only improves the model (a null step). The error
    is ε after O(1/ε³) calls at worst, and a polyhedral f is minimised exactly once `capacity`
    exceeds the dimension.

    - `step_size`: a fixed t. By default t adapts by Kiwiel's rule.
    - `capacity`: the cuts kept for each model. When all are in use, two are replaced by their mean.
    - `separate`: each term of a sum gets a model of its own.
    - `primal`: for a Lagrangian dual, `Solution.dual` is the weighted mean of the subproblem's
      solutions, which solves the convexified primal problem.

    >>> f = cx.MaxAffine([[1, 0], [-1, 1], [-1, -1]], [-1, 0, 2])
    >>> sol = cx.solve(f + 1.0, cx.Bundle())
    >>> bool(sol.converged), sol.x.round(6).tolist()
    (True, [1.0, 1.0])

    Belloni, Introduction to Bundle Methods, §9; Bertsekas, Convex Optimization Algorithms, §6.5.
    """

    def __init__(
        self,
        step_size: Scalar | None = None,
        *,
        capacity: int | None = None,
        descent: Scalar = 0.1,
        separate: bool = True,
        primal: bool = False,
    ) -> None:
        super().__init__(capacity, partial=True, separate=separate, primal=primal)
        fixed = step_size is not None
        self.step_size = as_number(step_size, "step_size", positive=True) if fixed else None
        self.descent = as_number(descent, "descent", positive=True, below=1)

    def _first_memory(self, parts: Parts, state: OuterState) -> Proximity:
        return Proximity.start(state.value)

    def _solve(self, parts: Parts, master: Master, weights: jax.Array, t: jax.Array) -> Answer:
        return solve_master(master, weights, t)

    def step(self, problem: Function, state: OuterState) -> OuterState:
        _, g, _ = parts = self.parts(problem)
        t = state.step_size if self.step_size is None else self.step_size
        master, reference = self._master(parts, state)
        y, weights, values = self._solve(parts, master, state.cuts.weights.ravel(), t)
        state, trial = self._try(parts, state.with_weights(weights), y, reference)

        predicted = g.cost(state.x) - g.cost(trial.x) - weights @ values
        serious = (trial.decrease > 0) & (trial.decrease >= self.descent * predicted)
        if self.step_size is None:
            cut = trial.reply.cut
            cut_error = reference - jnp.sum(cut.offset + cut.slope @ master.centre)
            noise = 10 * tree.eps(t) * jnp.sum(cut.size)
            t, memory = state.memory.update(t, serious, predicted, trial.decrease, cut_error, noise)
            longest = state.gauge.longest_step(master.centre, tree.norm(trial.reply.slope))
            state = state.replace(memory=memory)
            t = jnp.fmin(t, jnp.fmax(longest, state.step_size))
        return trial.accepted(state, serious).replace(step_size=t)
