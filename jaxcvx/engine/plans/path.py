"""Proximal Newton along a path: blocks of lanes that share a working set and one Hessian.

A round ranks the features, minimises each lane's quadratic model on the working set with float32
products, and then makes one pass over the data in its own precision. That pass gives every lane's
certificate for the whole problem, and the gradient from which the next round corrects the last.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.loop import Limits
from jaxcvx.core.module import map_modules
from jaxcvx.core.programs import program
from jaxcvx.core.solution import RUNNING, Solution, Status
from jaxcvx.duality.certificate import Certifier
from jaxcvx.engine.call import Call
from jaxcvx.engine.plans import block, hessian, proposal
from jaxcvx.engine.plans.model import Outcome
from jaxcvx.engine.plans.moments import PANEL, Columns, moments, sampled
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.engine.plans.working_set import CAPACITIES, WorkingSet, survey
from jaxcvx.linear import Dense

LOOSE, TIGHT, NEWTON = 3e-2, 1e-4, 3e-2
"""By how much a round reduces the residual: while features are missing; on an exact model, as far
as float32 carries; on a model that the next round will correct anyway."""
GATHER_COST = 30
"""A stored entry of a sparse product costs about this many multiplications of a dense one."""
ROW_COST = 200
"""And so many go to the formulas of one row."""
SAMPLE = 40
"""Rows for each feature in a Hessian that is only near the lanes' own anyway."""
MOST_ROUNDS, SETBACK = 50, 6
"""After so many rounds of one block its Hessian is given up, and after half as many where steps on
the loss itself are cheap. There, a round with a step that went uphill counts for several."""


class _AtZero(Dense):
    """For where x = 0, which the compiler may not make use of."""

    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((len(self.matrix), *x.shape[1:]), x.dtype)


@program(static_argnames="count")
def _prepare(calls: Lanes, limits: Limits, count: int) -> tuple[Lanes, Columns]:
    """For each loss: its judge, its value and gradient at zero, and its rows' shares."""

    def one(call: Call) -> Any:
        problem, dtype = Regression.of(call.problem), limits.tol.dtype
        loss, zero = problem.loss, problem.loss.zeros(dtype)
        loss = map_modules(lambda X: _AtZero(X.matrix, X.dtype), loss, Dense)
        value, gradient = loss.value_and_subgradient(zero)
        judge = Certifier.of(loss, zero, limits.tol)
        return judge, (value, problem.pack(gradient)), loss.weigh(jnp.ones(loss.n_terms, dtype))

    loss = Regression.of(calls.lane(0).problem).loss
    return over_lanes(one, count, calls), Columns.of(loss.X, loss.intercept)


@program()
def _squares(X: Any, sizes: jax.Array) -> Any:
    """In float32. Only ratios within a column are read, so one factor may keep them in range."""
    scaled = jax.tree.map(lambda u: u / jnp.max(sizes) if arrays.is_float(u) else u, X)
    return arrays.cast(scaled, jnp.float32).squared()


@program()
def _influence(squares: Any, pilot: block.Pilot, inside: jax.Array) -> jax.Array:
    """Each row's shares of the Hessian's diagonal, added up: its leverage, were that all of it."""
    inverse = tree.ratio(inside.astype(pilot.rows.dtype), pilot.diagonal[: len(inside)])
    return pilot.rows * squares.matvec(inverse)


class Newton:
    """What lasts from one block to the next. `exact` lanes share one quadratic loss."""

    likely = 1024
    """The features that a working set should be able to hold without a new program."""

    def __init__(self, problem: Regression, limits: Limits, lanes: int, exact: bool) -> None:
        self.X, self.limits, self.exact = problem.loss.X, limits, exact
        self.tol, self.dtype = float(limits.tol), np.dtype(limits.tol.dtype)
        self.precision = np.dtype(np.float32)
        rows, features = self.X.shape
        product = self.X.entries * (1 if type(self.X) is Dense else GATHER_COST)
        self.pass_cost = lanes * (2 * product + ROW_COST * rows)
        # A stored Hessian must beat the two products with X, and repay its making in 100 steps.
        most = min(CAPACITIES[-1] ** 2, 2 * product, 400 * lanes * product / rows) ** 0.5
        self.largest = max(most, 2 * PANEL)
        self._smooth = problem.penalty.smooth
        largest = 0 if self._smooth else self.largest
        # A lasso uses no more features than there are rows.
        self.set = WorkingSet(features, problem.loss.intercept, largest, min(2 * rows, self.likely))
        plain = problem.loss.quadratic and type(self.X) is Dense
        self._assess = block.assess_least_squares if plain else block.assess
        self.hessian: Any = None
        self._squares: Any = None
        self._reference: Any = None
        self._pilot: Any = None
        if not exact:
            self._pilot = block.Pilot._make(np.zeros(k, np.float32) for k in (rows, problem.size))
        self._debt, self._sample, self._direct, self._settled = 0.0, SAMPLE, False, 0

    def prepare(self, calls: Lanes, count: int) -> None:
        """Take in the losses of `count` calls, which `focus` then refers to by their places."""
        self._losses, self.columns = _prepare(calls, self.limits, count)
        self._losses = Lanes(
            self._losses.with_own(jax.device_get(self._losses.own())), self._losses.varying
        )
        if not self.exact and self._squares is None:
            self._squares = _squares(self.X, self.columns.sizes)

    def focus(self, places: Any) -> None:
        """The next block has the losses at `places`, or all its lanes have that at one place."""
        losses = self._losses.with_own([leaf[places] for leaf in self._losses.own()])
        chosen = Lanes(losses, self._losses.varying) if np.ndim(places) else Lanes.shared(losses)
        self.judges, self.origin = (chosen.part(operator.itemgetter(i)) for i in range(2))
        self.shares = losses[2]

    def moments_of(self, count: int) -> list[Any]:
        """For `take_up`: what is known in advance of each of the first `count` prepared losses."""
        return [None] * count

    def take_up(self, moments: Any) -> None:
        """Before a quadratic loss with other weights."""
        self.hessian = None

    def _renew(self) -> None:
        X, columns, index, size = self.X, self.columns, self.set.index, self.set.size
        weights = np.asarray(self.shares if self._pilot is None else self._pilot.rows, self.dtype)
        self._reference = None if self._pilot is None else self._pilot.diagonal
        flat = type(X) is Dense and self.set.sizes[-1] >= max(2 * self.likely, 4 * X.shape[0])
        if self._direct or (size > self.largest if index is None else flat):
            weights = np.full_like(weights, 1 / len(weights)) if self._direct else weights
            self.hessian = hessian.implicit(X, weights, columns, index, self.precision)
            self._debt = np.inf if self._direct else 0
            return
        if self._pilot is not None and self._sample and len(weights) > 1.5 * self._sample * size:
            influence = _influence(self._squares, self._pilot, self.set.inside)
            weights = sampled(weights, np.asarray(influence, self.dtype), self._sample * size)
        sums = moments(X, weights, columns, self.precision, index, size)
        self.hessian = hessian.stored(sums, columns, index).cut(self.set.sizes, size)
        self._debt = np.count_nonzero(weights) * size * (size + 4 * PANEL) / 2

    def _step(
        self,
        calls: Lanes,
        points: Any,
        curvatures: Any,
        changed: bool,
        unsure: bool,
        accuracy: float,
    ) -> Outcome:
        """`unsure` says that the working set may well lack features."""
        # A Hessian that moves with x is formed again once the passes since have cost as much.
        self._debt -= self.pass_cost
        if changed or self.hessian is None or (not self.exact and self._debt <= 0):
            self._renew()
        unsure = self.set.crowded or (unsure and self.set.index is not None)
        index, direct = self.set.index, self._direct
        reduction = LOOSE if unsure else TIGHT if self.exact or direct else NEWTON
        size = self.set.sizes[-1] if isinstance(self.hessian, hessian.Implicit) else self.set.size
        return proposal.propose(
            calls,
            self.limits,
            points,
            None if direct else curvatures,
            self.hessian,
            self._reference,
            index,
            size,
            reduction,
            accuracy / 2,
            direct,
        )

    def _ranked(self, calls: Lanes, points: block.Point, first: bool) -> bool:
        """Update the working set, and say whether it changed."""
        if not self.set.partial:
            return False
        return self.set.update(survey(calls, points, self.columns), first)

    def anticipate(self, calls: Lanes, lanes: block.Lane) -> None:
        """At a first call, the pass over the data compiles in one thread and the rest in this one."""
        trials = Outcome(lanes.point.x, lanes.idle)
        arguments = calls, self.judges, self.limits, lanes, trials, self._squares, self._pilot
        if self.hessian is None and self._assess.ahead(*arguments):
            self._rehearse(calls, lanes)

    def _rehearse(self, calls: Lanes, lanes: block.Lane) -> None:
        """A step in which no lane runs, by a copy, so that nothing here changes."""
        twin, points = copy.copy(self), lanes.point._replace(running=lanes.idle != lanes.idle)
        twin.set, twin._pilot = copy.copy(self.set), jax.tree.map(np.ones_like, self._pilot)
        twin._ranked(calls, points, True)
        twin._step(calls, points, lanes.curvature, True, True, self.tol)

    def solve(
        self, calls: Lanes, lanes: block.Lane, watch: Callable[[Solution], None] = lambda _: None
    ) -> tuple[block.Lane, Solution]:
        """Rounds, until every lane of the block has its status."""
        self.anticipate(calls, lanes)
        trials = Outcome(lanes.point.x, lanes.idle)  # no steps so far
        known, rounds, setbacks, self._settled = np.asarray(lanes.rounds).any(), 0, 0, 0
        while True:
            if rounds or not known:
                arguments = self.limits, lanes, trials, self._squares, self._pilot
                lanes, solutions, self._pilot = self._assess(calls, self.judges, *arguments)
                watch(solutions)
            running = np.asarray(lanes.status) == RUNNING
            if not running.any():
                return lanes, solutions
            if lanes.curvature is not None and not self._direct:
                setbacks += np.asarray(lanes.curvature.caution)[running].max() > 1
                few_rows = self.X.shape[0] < 16 * self.set.size
                if rounds + SETBACK * setbacks * few_rows > MOST_ROUNDS / (1 + few_rows):
                    self._go_direct()
            trials = self._trials(calls, lanes, not rounds)
            rounds += 1

    def _trials(self, calls: Lanes, lanes: block.Lane, first: bool) -> Outcome:
        changed = self._ranked(calls, lanes.point, first)
        self._count_round(lanes, changed)
        return self._step(calls, lanes.point, lanes.curvature, changed, first, self.tol)

    def _count_round(self, lanes: block.Lane, changed: bool) -> None:
        """Slow rounds on one working set call for a better Hessian."""
        self._settled = 0 if changed else self._settled + 1
        idle = np.asarray(lanes.idle)[np.asarray(lanes.status) == RUNNING]
        if idle.max() >= 3 or self._settled > (4 if self.exact else 20):
            self._be_exact()

    def stuck(self, solutions: Solution) -> np.ndarray:
        """The lanes that stopped far above rounding. The one loop gets another try at those."""
        residual, status = jax.device_get((solutions.residual, solutions.status))
        # Steps on the loss itself are first-order ones, which a quasi-Newton method outruns.
        outrun = (status == Status.MAX_STEPS) & (self._direct and self._smooth)
        return ((status == Status.STALLED) | outrun) & ~(
            residual <= np.finfo(self.dtype).eps ** 0.5
        )

    def _go_direct(self) -> None:
        """For the rest of the sweep, as weaker penalties are only harder on a shared Hessian."""
        self._direct, self.hessian = True, None
        if not isinstance(self.X, Dense):
            self.set = WorkingSet(self.X.shape[1], self.columns.means is not None, 0)

    def _be_exact(self) -> None:
        """After slow rounds: a Hessian from all rows, in the precision of the data."""
        if self._sample and not self.exact:
            self._sample, self.hessian = 0, None
        if self.precision != self.dtype:
            self.precision = self.dtype
            self.hessian = None
