"""The progress bar. It is driven from the host between blocks, so it never changes a program."""

from __future__ import annotations

from typing import Any, Self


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
