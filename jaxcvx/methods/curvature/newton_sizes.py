"""The shapes in a proximal Newton program, from the cost of a Hessian beside that of a pass."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcvx.duality.split import Regression
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.operator import Operator, is_sparse
from jaxcvx.methods.curvature import working_set
from jaxcvx.methods.curvature.fista import Goal
from jaxcvx.methods.curvature.shared_hessian import sample_size

GATHER_COST = 30
"""A stored entry of a sparse product costs about this many multiplications of a dense one."""
ROW_COST = 200
"""The cost of evaluating the loss on one row, in multiplications."""
STEP_COST = 2**13
"""That of a step of FISTA, beside its product."""
MOST_FEATURES = 4096
MOST_DENSE_ENTRIES = 2**26
"""The most entries of a sparse matrix, zeros included, that a Hessian is formed from."""
SMALL_GRAM = 2**26
"""A Hessian of up to so many multiplications is formed in the data's precision, not in float32."""
MOST_UNTESTED, UNTESTED_WORK = 16, 2**29
"""The steps between two tests, and one lane's multiplications in them. Ctrl-C waits for a test."""
LONG_PRODUCT = 2**24
"""From so many multiplications on, a needless product costs more than a test after each."""
FEW = 2 * working_set.SMALLEST


def product_cost(X: Operator) -> int:
    """That of Xx for one lane, in multiplications of a dense product."""
    return X.entries * (GATHER_COST if is_sparse(X) else 1)


def _selects(parts: Regression) -> bool:
    features, penalty = parts.loss.shape[0], parts.penalty
    sparse = working_set.splits(penalty, features) and not penalty.smooth
    return sparse and parts.loss.X.indexable


def default_capacity(parts: Regression, lanes: int = 4) -> int:
    """A stored Hessian must beat the two products with X, and repay its making in 100 steps."""
    X, product = parts.loss.X, product_cost(parts.loss.X)
    (rows, features), lanes = X.shape, lanes * math.prod(parts.loss.outputs)
    most = (
        min((MOST_FEATURES // (1 + is_sparse(X))) ** 2, 2 * product, 400 * lanes * product / rows)
        ** 0.5
    )
    if _selects(parts):
        most = min(most, 1.25 * rows * math.prod(parts.loss.outputs))  # a lasso uses at most rows
    most = 16 * math.ceil(max(most, FEW) / 16)
    most = features if features <= 1.25 * most else most
    while (
        is_sparse(X)
        and most * (rows if parts.loss.quadratic else sample_size(X, most)) > MOST_DENSE_ENTRIES
    ):
        most = 3 * most // 4
    return most


def steps_per_test(parts: Regression) -> int:
    """The most steps between two stopping tests. Only for a quadratic loss is a test cheap."""
    if parts.loss.quadratic or not parts.penalty.supports("conjugate"):
        return 1
    work = product_cost(parts.loss.X) * math.prod(parts.loss.outputs)
    return min(max(UNTESTED_WORK // work, 1), MOST_UNTESTED)


class Sizes(NamedTuple):
    """- `ladder`: the numbers of features for which there is a stored Hessian.
    - `selective`: whether features are chosen, rather than all taken in their own order.
    - `matrix_free`: whether there is a branch for more features than the ladder holds.
    - `fixed`: whether the Hessian of all features is formed once, at the start.
    - `sampled`: whether a Hessian may be formed from a sample of the rows.
    - `precise`: whether it is formed in the data's precision.
    """

    ladder: tuple[int, ...]
    selective: bool
    matrix_free: bool
    fixed: bool
    sampled: bool
    precise: bool

    @staticmethod
    def of(parts: Regression, capacity: int, precompute: bool) -> Sizes:
        loss, (rows, features) = parts.loss, parts.loss.X.shape
        X, precompute = loss.X, precompute and loss.quadratic
        capacity = features if precompute else min(capacity, features)
        if not (X.indexable or (X.resident and not is_sparse(X))):
            capacity = 0
        selective = _selects(parts) and capacity > 0 and features > min(FEW, capacity)
        ladder: tuple[int, ...] = (features,) if capacity == features else ()
        if selective:
            ladder = working_set.ladder(capacity, 1 if is_sparse(X) else 1.4)
        fixed = loss.quadratic and capacity == features and (precompute or not selective)
        sampled = bool(ladder) and X.indexable and not loss.quadratic
        sampled = sampled and sample_size(X, ladder[0]) < rows
        precise = rows * capacity**2 <= SMALL_GRAM or (loss.quadratic and parts.penalty.quadratic)
        return Sizes(ladder, selective, capacity < features, fixed, sampled, precise)

    def dtype(self, of_data: Any) -> Any:
        return of_data if self.precise else np.dtype(np.float32)

    def inner_goal(self, goal: Goal, size: int, quadratic: bool) -> Goal:
        """`goal`, with the numbers of steps for a stored Hessian of this size.

        Each test blocks the host of an accelerator, and a larger set needs more steps anyway. On an
        ill-conditioned model one long run gains far more than many short ones, if the digits last.
        """
        between = min(max(size // 8, 8), 64 if quadratic else 16)
        long = self.precise and goal.reduction.dtype == np.float64
        most = max(goal.most_steps, long * UNTESTED_WORK // (size**2 + STEP_COST))
        return goal._replace(steps_between_tests=between, most_steps=most)

    def matrix_free_goal(self, goal: Goal, X: Operator) -> Goal:
        """The same for a model that multiplies by X."""
        return goal._replace(steps_between_tests=1 if product_cost(X) >= LONG_PRODUCT else 4)

    def passes_per_hessian(self, loss: Loss, size: int) -> int:
        """A Hessian that moves with x is formed again once the passes since have cost as much."""
        rows = sample_size(loss.X, size) if self.sampled else loss.n_terms
        # A mean over many outputs moves more slowly, and is worth less.
        one_pass = math.prod(loss.outputs) ** 0.5 * (
            2 * product_cost(loss.X) + ROW_COST * loss.n_terms
        )
        # Gathering the columns costs as much as 512 more, and sparse rows take a scatter too.
        scatter = 8 * product_cost(loss.X) * rows / loss.n_terms * is_sparse(loss.X)
        forming = rows * size * (size + 512) + scatter
        return 0 if forming <= SMALL_GRAM / 32 else min(int(forming / one_pass), 2**30)
