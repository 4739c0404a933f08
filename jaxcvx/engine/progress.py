"""The progress bar. It is driven from the host between blocks, so it never changes a program."""

from __future__ import annotations

import time
from typing import Any, Self

import jax
import numpy as np

from jaxcvx.core import programs, sharding

FIRST_WORK = 2**30
"""Entries of the data times steps and lanes, in the first program of a call: under a second."""
MOST_GROWTH = 16


class Progress:
    """Counts finished lanes, or the steps of a single solve. A hidden bar costs nothing."""

    def __init__(self, shown: bool, total: int, unit: str) -> None:
        self.shown, self.done, self._told, self._bar = bool(shown), 0, False, None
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
            self._token = programs.on_compile.set(self._compiling)
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            programs.on_compile.reset(self._token)
            self._bar.stop()

    def _compiling(self) -> None:
        if self._bar is not None and not self._told:
            self._bar.console.print("Compiling for these shapes; the next call will skip this.")
        self._told = True

    def add(self, count: int, note: str = "") -> None:
        self.done += count
        if self._bar is not None:
            self._bar.update(self._task, completed=self.done, description=note)


class Pace:
    """How many blocks of steps to run before the host looks again.

    Python sees Ctrl-C only between programs, so each should take under a second. If a bar or a
    checkpoint is `watched`, it is a tenth of a second, and the first looks come sooner still.
    """

    def __init__(self, call: Any, lanes: int, mesh: Any = None, watched: bool = False) -> None:
        entries = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(call))
        first = FIRST_WORK // (entries * lanes * call.method.check_every)
        self.blocks = np.int32(1 if watched else np.clip(first, 2, MOST_GROWTH))
        self._seconds, self._growth = (0.1, 2) if watched else (0.8, MOST_GROWTH)
        self._mesh, self._last, self._each = mesh, time.monotonic(), 0.0

    def after(self, blocks: Any) -> None:
        """Take note that so many blocks have run since the last look; 0 if that is unknown."""
        taken, self._last = time.monotonic() - self._last, time.monotonic()
        if not blocks:
            return
        # Blocks differ in cost, so one cheap block does not undo what the earlier ones took.
        self._each = max(taken / int(blocks), self._each / 2, 1e-9)
        wanted = min(self._seconds / self._each, self._growth * int(self.blocks))
        # Processes that run one program must ask for the same number.
        self.blocks = np.int32(-sharding.largest(-np.clip(wanted, 1, 2**24), self._mesh))
