"""Which features a block works on."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.programs import program
from jaxcvx.engine.call import Call
from jaxcvx.engine.plans.block import Point
from jaxcvx.engine.plans.moments import PANEL, Columns, panel_width
from jaxcvx.engine.plans.regression import Regression, pooled
from jaxcvx.linear.operator import along_rows

NEAR = 4
"""Features are ranked by how far they would move if the gradient were this many times larger."""
CAPACITIES = (256, 512, 1024, 2048, 4096)
"""The lengths of `WorkingSet.index`. Each that is used is a program to compile."""
GROWTH = 1 / 3
"""How many new features a working set takes in at once, for each that is in use."""
SIZES = 8
"""How many sizes of the Hessian one capacity has."""
SLACK = 16
"""One feature in so many is spare, for those that come in late."""


class Survey(NamedTuple):
    """For each feature, over the running lanes."""

    used: jax.Array
    wanted: jax.Array
    priority: jax.Array


@program()
def survey(calls: Lanes, points: Point, columns: Columns) -> Survey:
    def one(call: Call, point: Point) -> Survey:
        problem = Regression.of(call.problem)
        x, gradient = point.x[: problem.features], point.gradient[: problem.features]
        sizes = jnp.broadcast_to(along_rows(columns.sizes, x), x.shape)
        metric = pooled(problem.penalty, sizes**2)
        # A short step, so that no bound cuts off the move.
        step = 1 / (problem.factor * metric)

        def pull(boost: float) -> jax.Array:
            moved = problem.penalty.prox(x - boost * step * gradient, step) - x
            return pooled(problem.penalty, metric * moved**2).reshape(len(x), -1).sum(axis=1)

        # A feature that cannot be 0, as under a box that excludes it, is always in use.
        used = ((x != 0) | (problem.penalty.prox(0 * x, step) != 0)).reshape(len(x), -1).any(axis=1)
        return Survey(
            used & point.running,
            (pull(1) > 0) & point.running,
            jnp.where(point.running, pull(NEAR), 0),
        )

    count = len(points.running)
    lanes = over_lanes(one, count, calls, Lanes.stacked(points)).full(count)
    return jax.tree.map(lambda u: u.max(axis=0), lanes)


class WorkingSet:
    """The features in use, and the most wanted of the others.

    They are the first `size` entries of `index`; the rest is padding, and then any intercept's row.
    `index` is None for all features in their own order. The first capacity holds `likely` features.
    """

    def __init__(self, features: int, intercept: bool, largest: float, likely: int = 0) -> None:
        self._features, self._intercept, self._largest = features, intercept, largest
        self.partial = largest > 0 and features > PANEL
        """Whether there is any choice to make."""
        self._capacities = [capacity for capacity in CAPACITIES if capacity >= likely]
        self.inside = np.full(features, not self.partial)
        self.index: np.ndarray | None = None
        self.sizes: tuple[int, ...]
        self.size, self.sizes = (0, ()) if self.partial else (features, (features,))
        self.crowded = False
        """Whether features that want to move were left out at the last change."""

    def _sizes(self, capacity: int) -> tuple[int, ...]:
        width = panel_width(capacity)
        stride = width * -(-capacity // (width * SIZES))
        return (*range(stride, capacity, stride), capacity)

    def update(self, survey: Survey, shrink: bool, newcomers: int = 32) -> bool:
        """Take in what `survey` asks for, and say whether that changed the set.

        However few features are in use, it may take in `newcomers`.
        """
        used, wanted, priority = map(np.asarray, survey)
        asked, count = used | wanted, int(used.sum())
        needed = min(int(asked.sum()), count + max(int(GROWTH * count), newcomers))
        needed = min(needed + needed // SLACK, self._features)
        needed = needed if shrink else max(needed, self.size)
        fitting = (min(c, self._features) for c in self._capacities if c >= needed)
        sizes = self._sizes(next(fitting, self._features))
        size = next(size for size in sizes if size >= needed)
        if needed > self._largest:
            size, sizes = self._features, (self._features,)
        self.crowded = False
        if not (asked & ~self.inside).any() and size >= self.size > 0:
            return False
        self.size, self.sizes, self.inside = size, sizes, np.ones_like(used)
        if needed > self._largest:
            self.index = None
            return True
        rank = priority / (priority.max() or 1) + wanted + 3.0 * used
        order = np.argpartition(-rank, (size - 1, sizes[-1] - 1))
        self.inside[order[size:]] = False
        rows = np.sort(order[:size]), order[size : sizes[-1]], [self._features] * self._intercept
        self.index = np.concatenate(rows).astype(np.int32)
        self.crowded = bool((asked & ~self.inside).any())
        return True
