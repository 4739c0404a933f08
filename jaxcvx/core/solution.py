"""What every solve returns."""

from __future__ import annotations

import enum
from typing import Any

import jax
import numpy as np

from jaxcvx.core.arrays import is_traced
from jaxcvx.core.display import html_table
from jaxcvx.core.extras import optional
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Tree

RUNNING = -1
"""The status of a lane inside the loop. No `Solution` carries it."""
SHOWN_LANES = 12
"""The most rows of a notebook's table."""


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


class DerivativeWarning(UserWarning):
    """The derivative of a solution does not exist, or could not be computed accurately."""


class History(Module):
    """The course of a solve. With `history=m`, entry j belongs to step j·m, and `stride` is m.

    - `value`, `best`, `gap`: the objective at that step, the least so far, and the proven gap.
    - `step_size`: that of the step which led there; NaN for a method that has none.
    - `metrics`: for each name in `metrics=`, its function at that step's x.
    - `grid`: after a sweep, the same as `Solution.grid`.
    """

    value: jax.Array
    best: jax.Array
    gap: jax.Array
    step_size: jax.Array
    stride: int = static(default=1)
    metrics: Any = None
    grid: Any = None

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each lane and recorded step.

        A metric that is an array has a column for each of its entries.
        """
        if is_traced(self):
            raise TypeError("A History has no table while it is traced; return it first.")
        *lanes, entries = shape = self.value.shape
        position = np.indices(shape).reshape(len(shape), -1)
        columns = {"lane": np.arange(position.shape[1]) // entries} if lanes else {}
        columns["step"] = position[-1] * self.stride
        columns |= {n: np.ravel(getattr(self, n)) for n in ("value", "best", "gap", "step_size")}
        for path, leaf in jax.tree.leaves_with_path(self.metrics):
            name = jax.tree_util.keystr(path, simple=True, separator="_")
            name = f"metric_{name}" if name in columns else name
            for k, column in enumerate(np.reshape(leaf, (position.shape[1], -1)).T):
                columns[name if leaf.shape == shape else f"{name}_{k}"] = column
        axes = {
            f"grid_{name}" if name in columns else name: np.repeat(np.ravel(values), entries)
            for name, values in (self.grid or {}).items()
        }
        return optional("pandas", "History.to_frame", "pandas").DataFrame(axes | columns)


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
    - `grid`: after a sweep, each lane's value on each axis; or its position there, where the values
      are not single numbers.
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
    grid: Any = None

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
        if not self._concrete:
            return super().__repr__()
        if self.shape:
            certified = np.asarray(self.certified)
            largest = np.asarray(self.gap)[certified].max(initial=0)
            return (
                f"Solution of {' x '.join(map(str, self.shape))} lanes: {self.tally()}; "
                f"{certified.sum()} certified"
                + f", gaps up to {largest:.2e}"
                * bool(certified.any())
            )
        shown = {name: column[0] for name, column in self._columns().items()}
        status = shown["status"] + (", certified" if shown["certified"] else "")
        names = ["value", "gap" if np.isfinite(shown["gap"]) else "residual", "violation", "steps"]
        names = [name for name in names if name != "violation" or shown[name] != 0]
        return f"Solution({status}, {', '.join(f'{n}={_text(n, shown[n])}' for n in names)})"

    @property
    def _concrete(self) -> bool:
        return not is_traced(self) and isinstance(self.status, jax.Array | np.ndarray)

    def _columns(self) -> dict[str, np.ndarray]:
        """One entry for each lane, of everything that is one number."""
        if not self._concrete:
            raise TypeError("A Solution has no table while it is traced; return it first.")
        columns = {"status": np.array([code.name for code in Status])[np.ravel(self.status)]}
        columns |= {name: np.ravel(getattr(self, name)) for name in _COLUMNS}
        for path, leaf in jax.tree.leaves_with_path(self.score):
            name = (
                "score"
                + ("_" if path else "")
                + jax.tree_util.keystr(path, simple=True, separator="_")
            )
            if leaf.shape == self.shape:
                columns[name] = np.ravel(leaf)
        axes = (self.grid or {}).items()
        return {f"grid_{n}" if n in columns else n: np.ravel(u) for n, u in axes} | columns

    def to_frame(self) -> Any:
        """A pandas data frame: a row for each lane, with its grid values, results and scores."""
        return optional("pandas", "Solution.to_frame", "pandas").DataFrame(self._columns())

    def _repr_html_(self) -> str | None:
        if not self._concrete:
            return None
        columns, count, half = self._columns(), int(np.prod(self.shape)), SHOWN_LANES // 2
        lanes = range(count) if count <= SHOWN_LANES else [*range(half), *range(-half, 0)]
        rows = [[_text(name, u[i]) for name, u in columns.items()] for i in lanes]
        if count > SHOWN_LANES:
            rows.insert(half, ["⋮"] * len(columns))
        caption = repr(self) if self.shape else Status(int(self.status)).message
        return html_table(columns, rows, caption)

    def tally(self) -> str:
        """How many lanes ended with each status."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return ", ".join(f"{n} {Status(int(c)).name}" for c, n in zip(codes, counts, strict=True))


_COLUMNS = (
    "converged",
    "certified",
    "value",
    "lower_bound",
    "gap",
    "residual",
    "violation",
    "steps",
    "evaluations",
)


def _text(name: str, entry: Any) -> str:
    if not isinstance(entry, np.floating):
        return str(entry)
    if name in ("gap", "residual", "violation"):
        return f"{entry:.2e}" if entry else "0"
    return f"{entry:.{min(10, np.finfo(entry).precision) if name in _COLUMNS else 4}g}"
