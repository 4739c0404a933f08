"""The level bundle method."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts
from jaxcvx.methods.polyhedral.cuts import Cut
from jaxcvx.methods.polyhedral.linear_master import least_of_mean
from jaxcvx.methods.polyhedral.master import GROWTH, Master, solve_master
from jaxcvx.methods.polyhedral.outer import OuterMethod, OuterState
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout

MOST_ROUNDS = 40
NEARLY_EMPTY = 0.1
"""A level set counts as empty once the bound is within this share of the way from it to the top."""
DESCENT = 0.1


class Levels(NamedTuple):
    """How far below the centre the level lies, and the cut that showed the last one out of reach."""

    depth: jax.Array
    proof: Cut


class _LevelSearch(NamedTuple):
    x: jax.Array
    weights: jax.Array
    t: jax.Array
    depth: jax.Array
    proof: jax.Array
    lowered: jax.Array
    done: jax.Array
    rounds: jax.Array


class LevelBundle(OuterMethod):
    """y is the point of the set nearest to the centre x at which the model is at most a level.

    The level lies the share `level` of the gap below f(x). If the model cannot reach it, it is a
    lower bound, and a higher level is tried at once, without a call of the oracle. Without a compact
    set, a level that is farther away than ‖x‖ is given up in the same way. The error is ε after
    O(1/ε²) calls, up to a logarithm, and there is no proximal weight to choose. On a smooth cost with
    no compact set it can end `STALLED` at about 1e-9 of its first value; use `Bundle` there.

    `capacity` and `primal` are as for `Bundle`.

    >>> f = cx.MaxAffine([[1.0], [-2.0]], [-1.0, 2.0]) + cx.Box(-3, 3)
    >>> sol = cx.solve(f + 1.0, cx.LevelBundle())
    >>> bool(sol.certified), sol.x.round(4).tolist()
    (True, [1.0])

    Lemaréchal, Nemirovskii and Nesterov, New Variants of Bundle Methods (1995); Brännlund, Kiwiel
    and Lindberg, A Descent Proximal Level Bundle Method (1995).
    """

    def __init__(
        self, level: Scalar = 0.5, *, capacity: int | None = None, primal: bool = False
    ) -> None:
        super().__init__(capacity, partial=False, separate=False, primal=primal)
        self.level = as_number(level, "level", positive=True, below=1)

    def init(self, problem: Function, x0: Tree) -> OuterState:
        state = super().init(problem, x0)
        depth = state.step_size * state.gauge.first_slope**2
        return state.replace(memory=Levels(depth=depth, proof=state.aggregate()))

    def _proof(self, state: OuterState) -> Cut:
        return state.memory.proof

    def step(self, problem: Function, state: OuterState) -> OuterState:
        parts = self.parts(problem)
        master, reference = self._master(parts, state)
        depth, proof = state.memory
        bound = self._bound(parts, state, proof) - reference
        depth = jnp.where(bound > -jnp.inf, -self.level * bound, depth)
        found = self._project(master, parts, state, depth, bound)

        # Until a level has been given up, the latest aggregate is the best that there is.
        latest = state.with_weights(
            jnp.where(found.lowered, found.proof, found.weights)
        ).aggregate()
        higher = self._bound(parts, state, latest) - reference > bound
        proof = tree.where(higher | (found.lowered & (bound == -jnp.inf)), latest, proof)
        state, trial = self._add_cut(parts, state.with_weights(found.weights), found.x, reference)
        depth = jnp.where(trial.decrease >= 0.5 * found.depth, 2 * found.depth, found.depth)
        depth = jnp.where(trial.reply.finite, depth, depth / 4)
        state = trial.accepted(state, trial.decrease >= DESCENT * found.depth)
        return state.replace(step_size=found.t, memory=Levels(depth, proof))

    def _project(
        self, master: Master, parts: Parts, state: OuterState, depth: jax.Array, bound: jax.Array
    ) -> _LevelSearch:
        """Project the centre on the first level set that is within reach.

        The level joins the model as a flat cut. A proximal step on that model is the projection as
        soon as t is long enough to give the flat cut some weight.
        """
        centre, restore = tree.ravel(state.x)
        reach = state.gauge.length(centre)
        longest = state.gauge.longest_step(centre, state.steepness())
        least = 4 * master.noise
        flat = master._replace(
            layout=WeightLayout(1, master.layout.capacity + 1),
            rows=jnp.pad(master.rows, ((0, 1), (0, 0))),
            live=jnp.append(master.live, True),
        )

        def attempt(old: _LevelSearch) -> _LevelSearch:
            t = jnp.minimum(GROWTH * old.t, longest)
            share = jnp.minimum(old.t / t, 1)
            start = jnp.append(share * old.weights, 1 - share)
            floored = flat._replace(levels=jnp.append(master.levels, -old.depth))
            x, weights, values, _ = solve_master(floored, start, t, ~old.done)
            mass, reached = jnp.sum(weights[:-1]), weights[-1] > 0
            weights = tree.ratio(weights[:-1], mass, old.weights)
            t = jnp.where(mass > 0, mass * t, old.t)

            floor = jnp.maximum(least_of_mean(master, parts.g, restore, weights), bound)
            distance = tree.norm(x - centre)
            # The aggregate falls by distance/t for each further unit of length.
            beyond = weights @ values[:-1] - (reach - distance) * distance / t > -old.depth
            beyond = jnp.where(reached, distance > reach, beyond | (distance > reach))
            empty = ~reached & (floor >= -(1 + NEARLY_EMPTY * (1 / self.level - 1)) * old.depth)
            # On a level just out of reach, t grows until rounding lets the flat cut in.
            missed = jnp.where(reached, master.height(values[:-1]) > -old.depth / 2, t >= longest)
            give_up = jnp.where(floor > -jnp.inf, empty, beyond) | missed
            depth = self.level * jnp.where(empty, jnp.minimum(-floor, old.depth), old.depth)
            done = ((reached & ~give_up) | (give_up & (old.depth <= least))) | ~tree.all_finite(x)
            new = _LevelSearch(
                x=x,
                weights=weights,
                t=jnp.where(give_up & ~done, t / GROWTH, t),
                depth=jnp.where(give_up, jnp.maximum(depth, least), old.depth),
                proof=jnp.where(give_up, weights, old.proof),
                lowered=old.lowered | give_up,
                done=done,
                rounds=old.rounds + 1,
            )
            return tree.where(old.done, old, new)

        weights, no = state.cuts.weights[0], jnp.asarray(False)
        depth = jnp.maximum(depth, least)
        start = _LevelSearch(
            x=centre,
            weights=weights,
            t=state.step_size,
            depth=depth,
            proof=weights,
            lowered=no,
            done=no,
            rounds=jnp.int32(0),
        )
        return lax.while_loop(
            lambda s: any_lane(~s.done & (s.rounds < MOST_ROUNDS)), attempt, start
        )
