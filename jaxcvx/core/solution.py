"""What every solve returns."""

from __future__ import annotations

import enum
from typing import Any

import jax
import numpy as np

from jaxcvx.core.arrays import is_traced
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree

RUNNING = -1
"""The status of a lane inside the loop. No `Solution` carries it."""


class Status(enum.IntEnum):
    """Why a solve stopped. `Solution.status` is an integer array that compares equal to these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NON_FINITE = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    INVALID = 7

    def __jax_array__(self) -> Any:
        return jax.numpy.asarray(self.value)

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the tolerance was met",
    Status.MAX_STEPS: "the step limit was reached; raise max_steps, loosen tol or try another method",
    Status.STALLED: "progress stopped short of the tolerance; loosen tol, use float64, or try "
    "another step size or method",
    Status.DIVERGED: "the iterates blew up; use a smaller step size, or leave it to the method",
    Status.NON_FINITE: "the objective or its gradient is NaN or infinite; check x0 and the domain",
    Status.INFEASIBLE: "no point satisfies the constraints",
    Status.UNBOUNDED: "the objective has no lower bound; add a penalty or a constraint",
    Status.INVALID: "an argument is out of range or not finite, or an oracle contradicts itself; "
    "build this problem outside any trace to see which",
}


class ConvergenceWarning(UserWarning):
    """An eager solve with a positive tolerance ended without converging."""


class History(Module):
    """The course of a solve. With `history=m`, entry j belongs to step j·m."""

    value: jax.Array
    best: jax.Array
    gap: jax.Array
    step_size: jax.Array


class Solution(Module):
    """A point, and how good it is. After a sweep, every field has the grid's axes in front.

    - `x`, `value`: the answer, and the sum there of the terms that are not sets.
    - `lower_bound`, `gap`: a proven bound on the optimum and `value - lower_bound`; −∞ and ∞ when
      there is no proof.
    - `residual`, `violation`, `dual`: relative stationarity, the largest constraint violation, and
      multipliers where the method has them.
    - `steps`, `evaluations`: accepted iterations, and evaluations of the function.
    - `status`, `converged`, `certified`: why it stopped; whether by meeting the tolerance; whether
      the gap proves that.
    - `history`, `score`: present when asked for.
    """

    x: Tree
    value: jax.Array
    lower_bound: jax.Array
    gap: jax.Array
    residual: jax.Array
    violation: jax.Array
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array
    converged: jax.Array
    certified: jax.Array
    dual: Tree = None
    history: History | None = None
    score: Tree = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of the lanes: () for one solve."""
        return self.value.shape

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This Solution is a single solve, so it has no lanes.")
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("A Solution is neither true nor false; look at .converged.")

    def __getitem__(self, index: Any) -> Solution:
        if not is_traced(index):
            # NumPy refuses an index that is out of range or reaches into x, where JAX would not.
            positions = np.arange(int(np.prod(self.shape))).reshape(self.shape)[index]
            index = np.unravel_index(positions, self.shape)
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return super().__repr__()
        if self.shape:
            return (
                f"Solution of {' x '.join(map(str, self.shape))} lanes: {self.tally()}; "
                f"{int(np.sum(self.certified))} certified, largest gap {np.max(self.gap):.2e}"
            )
        return (
            f"Solution({Status(int(self.status)).name}{', certified' if self.certified else ''}, "
            f"value={self.value:.10g}, gap={self.gap:.2e}, residual={self.residual:.2e}, "
            f"violation={self.violation:.2e}, steps={self.steps})"
        )

    def tally(self) -> str:
        """How many lanes ended with each status."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return ", ".join(f"{n} {Status(int(c)).name}" for c, n in zip(codes, counts, strict=True))
