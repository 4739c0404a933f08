"""What `compare` returns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxcvx.core.display import html_table, text_table
from jaxcvx.core.extras import optional
from jaxcvx.core.solution import Solution, Status
from jaxcvx.studies.rate import Rate

_HEADER = (
    *("method", "status", "error", "steps", "evaluations", "seconds"),
    *("measured", "theorem", "why no bound"),
)


@dataclasses.dataclass(eq=False)
class Course:
    """One method's run. The arrays have an entry for the start and one for each step.

    - `error`: the distance of the value from the optimum. For a method that does not descend, it is
      that of the best value so far. With seeds, a randomised method has a row for each seed.
    - `metrics`: the value of each of the metrics at each step, also with a row for each seed.
    - `steps`, `evaluations`, `seconds`: three costs, averaged over the seeds. The seconds are the
      method's alone, without compilation or measuring.
    - `incremental`: whether a step is a pass over the data.
    - `bound`: what the method's theorem proves of the error. It is infinite at a step of which the
      theorem says nothing. Where it is None, `reason` names the assumption that fails.
    - `measured`, `theorem`: rates with a `slope` or a `factor`, or None.
    - `status`: why the run ended, or the worst of these over the seeds.
    """

    error: np.ndarray
    steps: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    bound: np.ndarray | None
    measured: Rate | None
    theorem: Rate | None
    solve: Callable[[], Solution] | None = dataclasses.field(repr=False)
    reason: str | None = None
    status: Status = Status.MAX_STEPS
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    incremental: bool = False

    @functools.cached_property
    def solution(self) -> Solution | None:
        """The same run by `solve`, with a certificate at each step. It runs when first asked for."""
        return None if self.solve is None else self.solve()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the solution, and not the problem with its data."""
        return vars(self) | {"solution": self.solution, "solve": None}


class Comparison(Mapping[str, Course]):
    """Each method's `Course`, by name. It prints as a table.

    `optimum` is the value that errors are measured from, and no error below `floor` can be resolved.
    """

    def __init__(self, courses: dict[str, Course], optimum: float, floor: float) -> None:
        self._courses, self.optimum, self.floor = courses, optimum, floor

    def __getitem__(self, name: str) -> Course:
        return self._courses[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._courses)

    def __len__(self) -> int:
        return len(self._courses)

    def to_frame(self) -> Any:
        """Make a pandas data frame with a row for each method, seed and step."""
        pandas = optional("pandas", "Comparison.to_frame", "pandas")
        frames = []
        for name, course in self.items():
            shared = {key: getattr(course, key) for key in ("steps", "evaluations", "seconds")}
            bound = np.nan if course.bound is None else course.bound
            for lane in np.ndindex(course.error.shape[:-1]):
                columns = {"method": name, **shared, "error": course.error[lane], "bound": bound}
                columns |= {"seed": lane[0]} if lane else {}
                for path, leaf in jax.tree.leaves_with_path(course.metrics):
                    key = jax.tree_util.keystr(path, simple=True, separator="_")
                    key = f"metric_{key}" if key in columns or key == "seed" else key
                    for k, column in enumerate(leaf[lane].reshape(len(course.steps), -1).T):
                        columns[key if leaf.ndim == course.error.ndim else f"{key}_{k}"] = column
                frames.append(pandas.DataFrame(columns))
        return pandas.concat(frames, ignore_index=True)

    def _rows(self) -> Iterator[list[str]]:
        """Show each method where it ends, or where its median error first falls to the floor."""
        for name, course in self.items():
            error = np.median(np.atleast_2d(course.error), axis=0)
            solved = np.flatnonzero(error <= self.floor)
            k = solved[0] if len(solved) else -1
            status = "at the optimum" if len(solved) else course.status.name
            steps = f"{course.steps[k]}{' passes' * course.incremental}"
            costs = steps, f"{course.evaluations[k]:.0f}", f"{course.seconds[k]:.2g}"
            theory = (str(u or "-") for u in (course.measured, course.theorem, course.reason))
            yield [str(name), status, f"{error[k]:.2e}", *costs, *theory]

    def __repr__(self) -> str:
        return text_table(_HEADER, self._rows())

    def _repr_html_(self) -> str:
        caption = f"Errors from the optimum {self.optimum:.10g}, resolved to {self.floor:.0e}"
        return html_table(_HEADER, self._rows(), caption)
