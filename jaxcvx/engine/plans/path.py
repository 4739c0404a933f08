"""Proximal Newton along a path: blocks of lanes that share a working set and one Hessian.

A round ranks the features, minimises each lane's quadratic model on the working set with float32
products, and then makes one pass over the data in its own precision. That pass gives every lane's
certificate for the whole problem, and the gradient from which the next round corrects the last.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.loop import Limits
from jaxcvx.core.solution import RUNNING, Solution
from jaxcvx.duality.certificate import Certifier
from jaxcvx.engine.call import Call
from jaxcvx.engine.plans import block, hessian
from jaxcvx.engine.plans.model import Outcome
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.engine.plans.working_set import CAPACITIES, WorkingSet
from jaxcvx.linear import Dense

LOOSE, TIGHT, NEWTON = 3e-2, 1e-4, 3e-2
"""By how much a round reduces the residual: while features are missing; on an exact model, as far
as float32 carries; on a model that the next round will correct anyway."""
DRAFT_ACCURACY = 1e-4
"""The relative gap that a float32 Gram matrix can be trusted with."""
GATHER_COST = 30
"""A stored entry of a sparse product costs about this many multiplications of a dense one."""
TRACE: list[Any] | None = None


@jax.jit
def _prepare(calls: Lanes, limits: Limits, count: jax.Array) -> tuple[Any, ...]:
    def one(call: Call) -> tuple[Certifier, Any]:
        problem = Regression.of(call.problem)
        loss, gradient = problem.loss.value_and_subgradient(problem.loss.zeros(limits.tol.dtype))
        return Certifier.of(call.problem, call.x0, limits.tol), (loss, problem.pack(gradient))

    both, loss = over_lanes(one, len(count), calls), Regression.of(calls.lane(0).problem).loss
    shares = loss.weigh(jnp.ones(loss.n_terms, limits.tol.dtype))
    columns = hessian.columns_of(loss.X, loss.intercept)
    return both.part(lambda pair: pair[0]), both.part(lambda pair: pair[1]), columns, shares


@jax.jit
def _squares(X: Any, sizes: jax.Array) -> Any:
    """In float32. Only ratios within a column are read, so one factor may keep them in range."""
    scaled = jax.tree.map(lambda u: u / jnp.max(sizes) if arrays.is_float(u) else u, X)
    return arrays.cast(scaled, jnp.float32).squared()


class Newton:
    """What lasts from one block to the next. `exact` lanes share one quadratic loss."""

    def __init__(self, problem: Regression, limits: Limits, lanes: int, exact: bool) -> None:
        self.X, self.limits, self.exact = problem.loss.X, limits, exact
        self.tol, self.dtype = float(limits.tol), np.dtype(limits.tol.dtype)
        self.precision = np.dtype(np.float32)
        rows, features = self.X.shape
        self.pass_cost = lanes * 2 * self.X.entries * (1 if type(self.X) is Dense else GATHER_COST)
        # A stored Hessian must beat the two products with X, and repay its making in 100 steps.
        self.largest = min(
            CAPACITIES[-1], (self.pass_cost / lanes) ** 0.5, (200 * self.pass_cost / rows) ** 0.5
        )
        self.largest = max(self.largest, 2 * hessian.PANEL)
        largest = 0 if problem.penalty.smooth else self.largest
        self.set = WorkingSet(features, problem.loss.intercept, largest)
        self.hessian: Any = None
        self.reference = self.whole = self._plain = self._squares = self._low = None
        self._debt = 0.0

    def prepare(self, calls: Lanes, count: int, anew: bool) -> None:
        """Before a block with other losses than the last. `anew` if their weights differ too."""
        prepared = _prepare(calls, self.limits, np.empty((count, 0)))
        self.judges, self.origin, self.columns, self.shares = prepared
        if anew:
            self.hessian = self.whole = None
        if not self.exact and self._squares is None:
            self._squares = _squares(self.X, self.columns.sizes)

    def form_whole(self, several: bool) -> None:
        """The Hessian over all features; for one of `several` folds, from that over all rows."""
        X, columns, shares = self.X, self.columns, np.asarray(self.shares)
        if several and type(X) is Dense and 2 * np.sum(shares < shares.max()) < len(shares):
            if self._plain is None:
                even = np.full_like(shares, 1 / len(shares))
                self._plain = hessian.moments(X, even, columns, None, X.shape[1], self.precision)
            rows = np.argsort(shares == shares.max(), kind="stable").astype(np.int32)
            sums = hessian.reweighted(self._plain, X, shares, rows, columns)
        else:
            sums = hessian.moments(X, shares, columns, None, X.shape[1], self.precision)
        self.whole = hessian.stored(sums, columns, None)

    def _renew(self, points: block.Point, curvatures: block.Curvature | None) -> None:
        index, weights, columns = self.set.index, self.shares, self.columns
        size, sizes = self.set.size, self.set.sizes
        if curvatures is not None:
            weights, self.reference = block.pilot(points, curvatures)
        if self.whole is not None:
            self.hessian = self.whole if index is None else self.whole.on(index).cut(sizes, size)
        elif index is not None or size <= self.largest:
            sums = hessian.moments(self.X, weights, columns, index, size, self.precision)
            self.hessian = hessian.stored(sums, columns, index).cut(sizes, size)
        else:
            if self._low is None:
                self._low = arrays.cast(self.X, self.precision)
            self.hessian = hessian.implicit(self.X, self._low, weights, columns, self.precision)
        self._debt = self.X.shape[0] * min(self.set.size, self.largest) ** 2 / 2

    def _step(
        self,
        calls: Lanes,
        points: Any,
        curvatures: Any,
        changed: bool,
        fresh: bool,
        accuracy: float,
    ) -> Outcome:
        # A Hessian that moves with x is formed again once the passes since have cost as much.
        self._debt -= self.pass_cost
        if changed or self.hessian is None or (not self.exact and (fresh or self._debt <= 0)):
            self._renew(points, curvatures)
        unsure = self.set.crowded or (fresh and self.set.index is not None)
        reduction = LOOSE if unsure else TIGHT if self.exact else NEWTON
        arguments = (
            self.hessian,
            self.reference,
            self.set.index,
            self.set.size,
            reduction,
            accuracy / 2,
        )
        found = block.propose(calls, self.limits, points, curvatures, *arguments)
        if TRACE is not None:
            TRACE.append(
                (
                    self.set.size,
                    changed,
                    reduction,
                    int(np.max(found.steps)),
                    int(np.sum(points.running)),
                )
            )
        return found

    def draft(
        self, calls: Lanes, x: np.ndarray, alive: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nearly the solutions, and the steps taken, from the whole Hessian alone."""
        steps, finished = np.zeros(len(x), np.int32), False
        for rounds in range(20):
            arguments = self.origin, self.whole, x, steps, alive, self.columns
            points, survey = block.foresee(calls, *arguments)
            changed = self.set.partial and self.set.update(survey, shrink=not rounds)
            if finished and not changed:
                break
            found = self._step(calls, points, None, changed, False, max(self.tol, DRAFT_ACCURACY))
            x, steps, finished = found.x, steps + np.asarray(found.steps), not self.set.crowded
        return np.asarray(x), steps

    def solve(self, calls: Lanes, x: np.ndarray, steps: np.ndarray, alive: np.ndarray) -> Solution:
        """Rounds, until every lane of the block has its status."""
        lanes = block.blank(calls, x, steps, alive, not self.exact)
        trials = Outcome(lanes.point.x, np.zeros_like(steps), alive)
        rounds = settled = 0
        while True:
            arguments = trials, self.columns, self._squares, self.set.partial
            lanes, solutions, survey = block.assess(
                calls, self.judges, self.limits, lanes, *arguments
            )
            running = np.asarray(lanes.status) == RUNNING
            if not running.any():
                return solutions
            changed = survey is not None and self.set.update(survey, shrink=not rounds)
            settled = 0 if changed else settled + 1
            if np.asarray(lanes.idle)[running].max() >= 3 or settled > (4 if self.exact else 30):
                self._leave_float32()
            trials = self._step(calls, lanes.point, lanes.curvature, changed, not rounds, self.tol)
            rounds += 1

    def _leave_float32(self) -> None:
        if self.precision != self.dtype:
            self.precision = self.dtype
            self.hessian = self.whole = self._plain = self._low = None
