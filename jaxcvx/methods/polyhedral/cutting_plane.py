"""Kelley's cutting-plane method, with its partial, central and proximal variants."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Report
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Scalar
from jaxcvx.duality.split import Parts
from jaxcvx.functions.rules.sum import Zero
from jaxcvx.methods.polyhedral.explicit_sets import flattened, has_bounds
from jaxcvx.methods.polyhedral.linear_master import lowest_point
from jaxcvx.methods.polyhedral.master import GROWTH, ExactPart, Master, solve_master
from jaxcvx.methods.polyhedral.outer import OuterMethod, OuterState
from jaxcvx.methods.polyhedral.proximity import GOOD
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout

MOST_FACES = 256
"""Up to this many faces of a box bound the central ball; beyond, only its centre is in the box."""


class CuttingPlane(OuterMethod):
    """y = argmin of F(y) + g(y), where F is the largest of the cuts of f; then a cut is added at y.

    The least value of the model bounds the optimum from below. For a polyhedral f the method ends
    after finitely many calls, but in general it has no useful rate: prefer `Bundle`. While the
    model has no minimum, a step goes a few times as far as the best point has travelled.

    - `partial`: keep penalties exact, beside the sets. If false they are linearised too.
    - `variant="central"`: y is the centre of the largest ball in the part of the model's epigraph
      that lies below the best value.
    - `variant="proximal"`: y = argmin of F(y) + g(y) + ‖y − x‖²/2t, with x the last point and t the
      `step_size`. It is solved as its dual, proximal inner linearisation: λ minimises
      F*(λ) − ⟨x, λ⟩ + t‖λ‖²/2 over the hull of the subgradients, and y = x − t·λ. `Solution.dual`
      is λ.
    - `capacity`, `separate`, `primal`: as for `Bundle`.

    >>> f = cx.MaxAffine([[1.0], [-2.0]], [-1.0, 2.0]) + cx.Box(-3, 3)
    >>> sol = cx.solve(f + 1.0, cx.CuttingPlane())
    >>> bool(sol.certified), sol.x.round(6).tolist()
    (True, [1.0])

    Bertsekas, Convex Optimization Algorithms, §§6.4.1, 6.5.2 and 6.6.2; Belloni, Introduction to
    Bundle Methods, §8.2.
    """

    def __init__(
        self,
        variant: str = "kelley",
        *,
        step_size: Scalar | None = None,
        capacity: int | None = None,
        partial: bool = True,
        separate: bool = True,
        primal: bool = False,
    ) -> None:
        self.variant = as_choice(variant, "variant", ("kelley", "central", "proximal"))
        whole = variant == "central"  # its ball lies in the epigraph of the whole objective
        super().__init__(
            capacity, partial=not whole and partial, separate=not whole and separate, primal=primal
        )
        if step_size is not None and variant != "proximal":
            raise ValueError(complaint('step_size belongs to variant="proximal".'))
        fixed = step_size is not None
        self.step_size = as_number(step_size, "step_size", positive=True) if fixed else None

    @property
    def descends(self) -> bool:
        return self.variant != "proximal"

    def _default_capacity(self, size: int, models: int) -> int:
        # With no centre to hold the iterates together, old cuts are needed again.
        return super()._default_capacity(2 * size, models)

    def step(self, problem: Function, state: OuterState) -> OuterState:
        parts = self.parts(problem)
        master, reference = self._master(parts, state)
        weights, gauge = state.cuts.weights.ravel(), state.gauge
        length = gauge.length(master.centre)
        if self.variant == "proximal":
            t = state.step_size if self.step_size is None else self.step_size
            y, weights, values, _ = solve_master(master, weights, t)
        elif self.variant == "central":
            y, weights, t = _ball_centre(master, parts, state)
        else:
            longest = gauge.longest_step(master.centre, state.steepness())
            t, restore = _resumed(state, length, longest), tree.ravel(state.x)[1]
            (y, weights, *_), t = lowest_point(
                master, parts.g, restore, weights, t, length, longest
            )
        state, trial = self._add_cut(parts, state.with_weights(weights), y, reference)
        if self.variant == "proximal" and self.step_size is None:
            # Convergence needs a t that stays away from 0. It doubles while the model is right.
            right = trial.decrease >= -GOOD * (weights @ values)
            longest = gauge.longest_step(master.centre, state.steepness())
            t = jnp.where(right & (2 * t <= longest), 2 * t, t)
        moves = (trial.decrease > 0) | (self.variant == "proximal")
        return trial.accepted(state, moves).replace(step_size=t)

    def report(self, problem: Function, state: OuterState) -> Report:
        report = super().report(problem, state)
        if self.variant != "proximal" or self.primal:
            return report
        return report._replace(dual=tree.ravel(state.x)[1](state.aggregate().slope))


def _resumed(state: OuterState, length: jax.Array, longest: jax.Array) -> jax.Array:
    """The first t of a linear master: somewhat below the last, but not so long as to move x far."""
    natural = tree.ratio(length, state.steepness(), state.step_size)
    return jnp.minimum(jnp.minimum(state.step_size / GROWTH, GROWTH * natural), longest)


def _ball_centre(master: Master, parts: Parts, state: OuterState) -> tuple[jax.Array, ...]:
    """The centre of the largest ball under the best value, the weights on the cuts, and the last t.

    Heights are counted in units of the first slope G, so the scale of f does not matter. A ball of
    radius σ fits under the best value if cutᵢ(y) − best ≤ −σ·(G + √(G² + ‖gᵢ‖²)) for every cut.
    """
    (u, restore), gauge, g = tree.ravel(state.x), state.gauge, parts.g
    unit = jnp.where(gauge.first_slope > 0, gauge.first_slope, 1)
    widths = unit + jnp.hypot(unit, state.cuts.points.norm[0])
    rows, levels, live = master.rows / widths[:, None], master.levels / widths, master.live
    weights, exact = state.cuts.weights[0] * widths, master.exact
    if has_bounds(g) and 2 * len(u) <= MOST_FACES:
        box, axes = flattened(g, state.x), jnp.eye(len(u), dtype=u.dtype)
        faces = jnp.concatenate([box.lower - u, u - box.upper])
        # A face of an entry that is fixed would leave no room for any ball.
        movable = box.lower < box.upper
        real, rows = jnp.isfinite(faces) & jnp.tile(movable, 2), jnp.where(movable, rows, 0)
        rows, live = jnp.concatenate([rows, -axes, axes]), jnp.concatenate([live, real])
        levels = jnp.concatenate([levels, jnp.where(real, faces, 0)])
        weights = jnp.pad(weights, (0, len(faces)))
        # The faces keep the centre in the box. Its prox would only hide from the master the
        # curvature of the entries that it clips, at the cost of a quadratic program for each.
        exact = ExactPart.of(Zero(), restore)
    ball = Master(WeightLayout(1, len(rows)), rows, levels, live, u, exact, master.noise / unit)
    length = gauge.length(u)
    longest = gauge.longest_step(u, jnp.ones_like(length))
    answer, t = lowest_point(ball, g, restore, weights / jnp.sum(weights), length, length, longest)
    on_cuts = answer.weights[: len(widths)] / widths
    total = jnp.sum(on_cuts)
    y = answer.x if exact is master.exact else master.exact.prox(answer.x, t)
    return y, tree.ratio(on_cuts, total, state.cuts.weights[0]), t / unit
