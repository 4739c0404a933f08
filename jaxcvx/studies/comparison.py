"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcvx.core.display import html_table, text_table
from jaxcvx.core.extras import optional
from jaxcvx.core.solution import Solution, Status
from jaxcvx.studies.rate import Rate

_HEADER = "method", "status", "error", "steps", "evaluations", "seconds", "measured", "theorem"


class Course(NamedTuple):
    """One method's run. The arrays have an entry for the start and one for each step.

    - `error`: the distance of the value from the optimum; of the best value so far, for a method
      that does not descend.
    - `steps`, `evaluations`, `seconds`: three costs. The seconds leave out compilation and the
      stopping test.
    - `bound`: what the method's theorem proves of the error, or None.
    - `measured`, `theorem`: rates with a `slope` or a `factor`, or None.
    """

    error: np.ndarray
    steps: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    bound: np.ndarray | None
    measured: Rate | None
    theorem: Rate | None
    solution: Solution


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
        """A pandas data frame with a row for each step of each method."""
        pandas = optional("pandas", "Comparison.to_frame", "pandas")
        fields = "steps", "evaluations", "seconds", "error"
        frames = (
            pandas.DataFrame(
                {"method": name} | {key: getattr(course, key) for key in fields}
            ).assign(bound=np.nan if course.bound is None else course.bound)
            for name, course in self.items()
        )
        return pandas.concat(frames, ignore_index=True)

    def _rows(self) -> Iterator[list[str]]:
        """Each method where it ends, or where its error first falls to the floor."""
        for name, course in self.items():
            solved = np.flatnonzero(course.error <= self.floor)
            k = solved[0] if len(solved) else -1
            status = "at the optimum" if len(solved) else Status(int(course.solution.status)).name
            costs = str(course.steps[k]), str(course.evaluations[k]), f"{course.seconds[k]:.2g}"
            rates = (str(rate or "-") for rate in (course.measured, course.theorem))
            yield [str(name), status, f"{course.error[k]:.2e}", *costs, *rates]

    def __repr__(self) -> str:
        return text_table(_HEADER, self._rows())

    def _repr_html_(self) -> str:
        caption = f"Errors from the optimum {self.optimum:.10g}, resolved to {self.floor:.0e}"
        return html_table(_HEADER, self._rows(), caption)
