"""Tall least squares: the path is drafted on the Gram matrix, and the data only judges it.

A draft is cheapest on few lanes, which need few features. A pass over the data is cheapest on many.
So a block is worked on in parts, and certified whole.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.loop import Limits
from jaxcvx.core.programs import program
from jaxcvx.engine.call import Call
from jaxcvx.engine.plans import hessian
from jaxcvx.engine.plans.block import Lane, Point
from jaxcvx.engine.plans.model import Outcome
from jaxcvx.engine.plans.moments import Columns, Moments, of_folds
from jaxcvx.engine.plans.path import Newton
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.engine.plans.working_set import Survey, survey
from jaxcvx.linear.operator import along_rows

ACCURACY = 1e-4
"""The relative gap that a float32 Gram matrix can be trusted with."""
NEWCOMERS = 200
"""A working set may always take in so many features at once, as its Hessian is only looked up."""
MOST_ROUNDS = 20


@program()
def _foresee(
    calls: Lanes, origin: Any, whole: hessian.Stored, columns: Columns, *lanes: Any
) -> tuple[Point, Survey]:
    """`lanes` is x, steps and alive. `origin` is the loss and its gradient at zero."""

    def one(call: Call, origin: Any, x: jax.Array, steps: Any, alive: Any) -> Point:
        problem, scales = Regression.of(call.problem), along_rows(whole.scales, x)
        image = whole.uncentre_gradient(scales * whole.correlate(scales * whole.centre(x)))
        loss = problem.factor * (origin[0] + tree.dot(x, origin[1] + image / 2))
        value = loss + problem.penalty.cost(x[: problem.features])
        return Point(x, loss, problem.factor * (origin[1] + image), value, steps, alive)

    count = len(lanes[0])
    points = over_lanes(one, count, calls, origin, *map(Lanes.stacked, lanes)).full(count)
    return points, survey(calls, points, columns)


class Drafted(Newton):
    """`whole` is the Hessian over all features, until float32 proves too coarse for it."""

    likely = 512  # here a larger capacity costs only one more program

    def __init__(self, problem: Regression, limits: Limits, part: int) -> None:
        super().__init__(problem, limits, part, True)
        self._part = part
        self.whole: Any = None

    def moments_of(self, count: int) -> list[Moments]:
        shares = np.asarray(self._losses.tree[2]).reshape(-1, self.X.shape[0])[:count]
        return of_folds(self.X, shares, self.columns, self.precision)

    def take_up(self, moments: Any) -> None:
        self.hessian, self.whole = None, hessian.stored(moments, self.columns, None)

    def draft(self, calls: Lanes, x: Any, alive: np.ndarray) -> Outcome:
        """Nearly the solutions of one part, from the points x."""
        steps, finished = np.zeros(len(x), np.int32), False
        for rounds in range(MOST_ROUNDS if self.whole is not None else 0):
            points, ranks = _foresee(calls, self.origin, self.whole, self.columns, x, steps, alive)
            changed = self.set.partial and self.set.update(ranks, not rounds, NEWCOMERS)
            if finished and not changed:
                break
            found = self._step(calls, points, None, changed, False, max(self.tol, ACCURACY))
            x, steps, finished = found.x, steps + np.asarray(found.steps), not self.set.crowded
        return Outcome(np.asarray(x), steps)  # type: ignore[arg-type]

    def _rehearse(self, calls: Lanes, lanes: Lane) -> None:
        """The drafts come next, and compile meanwhile."""

    def _renew(self) -> None:
        if self.whole is None:
            super()._renew()
        elif (index := self.set.index) is None:
            self.hessian = self.whole
        else:
            self.hessian = self.whole.on(index, self.set.sizes, self.set.size)

    def _trials(self, calls: Lanes, lanes: Lane, first: bool) -> Outcome:
        self._count_round(lanes, False)
        found, every = [], jax.device_get(lanes.point)
        for part in np.arange(len(every.x)).reshape(-1, self._part):
            points = jax.tree.map(lambda u, part=part: u[part], every)
            outcome = Outcome(points.x, 0 * points.steps)
            if points.running.any():
                some = calls.take(part)
                changed = self._ranked(some, points, self.whole is not None)
                outcome = self._step(some, points, None, changed, False, self.tol)
            found.append(outcome)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def _be_exact(self) -> None:
        if self.precision != self.dtype:
            self.whole = None
        super()._be_exact()
