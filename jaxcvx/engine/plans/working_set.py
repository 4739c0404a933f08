"""Which features a block works on."""

from __future__ import annotations

import numpy as np

from jaxcvx.engine.plans.block import Survey
from jaxcvx.engine.plans.moments import PANEL, panel_width

CAPACITIES = (1024, 4096)
"""The lengths of `WorkingSet.index`. Each is a program to compile."""
SIZES = 8
"""How many sizes of the Hessian one capacity has."""
SLACK = 16
"""One feature in so many is spare, for those that come in late."""


class WorkingSet:
    """The features in use, and the most wanted of the others.

    They are the first `size` entries of `index`; the rest is padding, and then any intercept's row.
    `index` is None for all features in their own order.
    """

    def __init__(self, features: int, intercept: bool, largest: float) -> None:
        self._features, self._intercept, self._largest = features, intercept, largest
        self.partial = largest > 0 and features > PANEL
        """Whether there is any choice to make."""
        self.inside = np.full(features, not self.partial)
        self.index: np.ndarray | None = None
        self.size, self.sizes = (0, ()) if self.partial else (features, (features,))
        self.crowded = False
        """Whether features that want to move were left out at the last change."""

    def _sizes(self, capacity: int) -> tuple[int, ...]:
        width = panel_width(capacity)
        stride = width * -(-capacity // (width * SIZES))
        return (*range(stride, capacity, stride), capacity)

    def update(self, survey: Survey, shrink: bool, growth: float) -> bool:
        """Take in what `survey` asks for, and say whether that changed the set."""
        used, wanted, priority = map(np.asarray, survey)
        asked, count = used | wanted, int(used.sum())
        needed = min(int(asked.sum()), count + max(int(growth * count), int(growth**2 * 200), 32))
        needed = min(needed + needed // SLACK, self._features)
        needed = needed if shrink else max(needed, self.size)
        fitting = (min(c, self._features) for c in CAPACITIES if c >= needed)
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
