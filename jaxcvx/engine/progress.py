"""The progress bar. It is driven from the host between blocks, so it never changes a program."""

from __future__ import annotations

import time
from typing import Any, Self

import numpy as np

from jaxcvx.core import sharding


class Progress:
    """Counts finished lanes, or the steps of a single solve. A hidden bar costs nothing."""

    def __init__(self, shown: bool, total: int, unit: str) -> None:
        self.shown, self.done, self._bar = bool(shown), 0, None
        if shown:
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TextColumn(unit + " {task.description}"),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
            )
            self._task = self._bar.add_task("", total=total)

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.stop()

    def add(self, count: int, note: str = "") -> None:
        self.done += count
        if self._bar is not None:
            self._bar.update(self._task, completed=self.done, description=note)


class Pace:
    """How many blocks to run before the host looks again: a few times a second, if it watches."""

    def __init__(self, watched: bool, mesh: Any = None) -> None:
        self._blocks, self._watched, self._mesh, self._last = 1, watched, mesh, 0.0

    def blocks(self) -> np.int32:
        if not self._watched:
            return np.int32(2**30)
        taken, self._last = time.monotonic() - self._last, time.monotonic()
        # Processes that run one program must ask for the same number.
        if not sharding.largest(taken > 0.1, self._mesh):
            self._blocks = min(2 * self._blocks, 2**20)
        return np.int32(self._blocks)
