"""The solutions of a sweep, gathered as lanes finish."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxcvx.core import programs, sharding
from jaxcvx.core.lanes import Lanes
from jaxcvx.core.solution import Solution
from jaxcvx.engine.progress import Progress
from jaxcvx.storage import layout
from jaxcvx.storage.checkpoint import Journal, frozen, thawed


class Running(NamedTuple):
    """Lanes in the middle of their solves: their numbers, which of them count, and their state."""

    numbers: np.ndarray
    alive: np.ndarray
    carry: Lanes


@functools.partial(programs.program, donate_argnames="whole")
def _scatter(whole: Solution, lanes: jax.Array, part: Solution) -> Solution:
    return jax.tree.map(lambda out, u: out.at[lanes].set(u, mode="drop"), whole, part)


class Results:
    """They stay on their device, unless they come from several or are to be written to a file.

    With a journal it saves itself when a write is due, and on leaving its `with` block.
    """

    def __init__(self, count: int, progress: Progress, journal: Journal | None, mesh: Any) -> None:
        self._on_host = journal is not None or mesh is not None
        self.done = np.zeros(count, bool)
        self._progress, self._journal = progress, journal
        self._arrays: Any = None
        self._running: Any = None
        self._unsaved = False

    @property
    def watched(self) -> bool:
        """Whether the host needs control back every so often."""
        return self._progress.shown or self._journal is not None

    def _write(self, lanes: np.ndarray, solutions: Solution, rows: np.ndarray) -> None:
        count = len(self.done)
        if self._on_host:
            if self._arrays is None:
                self._arrays = jax.tree.map(
                    lambda u: np.zeros((count, *u.shape[1:]), u.dtype), solutions
                )
            for out, u in zip(
                *map(jax.tree.leaves, (self._arrays, sharding.to_host(solutions))), strict=True
            ):
                out[lanes[rows]] = u[rows]
        elif rows.all() and np.array_equal(lanes, np.arange(count)):
            self._arrays = solutions
        else:
            if self._arrays is None:
                self._arrays = jax.tree.map(
                    lambda u: jax.device_put(
                        np.zeros((count, *u.shape[1:]), u.dtype),
                        (u.committed and u.sharding) or None,
                    ),
                    solutions,
                )
            self._arrays = _scatter(self._arrays, np.where(rows, lanes, count), solutions)

    def store(
        self,
        lanes: np.ndarray,
        solutions: Solution,
        rows: np.ndarray,
        running: Callable[[], Running] | None = None,
    ) -> None:
        """Take the `rows` (a mask) of `solutions`, which belong to `lanes`."""
        if rows.any():
            finished = lanes[rows]
            self._write(lanes, solutions, rows)
            self._unsaved, self.done[finished] = True, True
            self._progress.add(len(finished))
        if self._journal is not None and self._journal.due():
            if running is not None:
                index, alive, carry = running()
                state = {"index": index, "alive": alive, "carry": frozen(carry.tree)}
                self._running = state if alive.any() else None
            self._save()

    def gathered(self) -> Solution:
        return self._arrays

    def _save(self, alone: bool = False) -> None:
        assert self._journal is not None
        finished = jax.tree.map(lambda u: u[self.done], self._arrays)
        running = None if self.done.all() else self._running
        self._journal.write(
            {"done": self.done, "finished": finished, "running": running}, alone=alone
        )
        self._unsaved = False

    def restore(self, like: Callable[[], Solution]) -> None:
        """Take in what the journal holds. `like` gives the pytree classes of a lane's solution."""
        if self._journal is None or (saved := self._journal.read()) is None:
            return
        self.done, self._running = np.array(saved["done"]), saved["running"]
        if (finished := saved["finished"]) is not None:
            finished = layout.solution_like(like(), finished)
            place = np.maximum(np.cumsum(self.done) - 1, 0)
            self._arrays = jax.tree.map(lambda u: u[place], finished) if self.done.any() else None
        self._progress.add(int(self.done.sum()))

    def interrupted(self, like: Callable[[], Any]) -> Running | None:
        """The lanes that were running at the restored write. `like` gives one lane's carry."""
        if self._running is None or (carry := thawed(self._running["carry"], like())) is None:
            return None
        index = self._running["index"]
        return Running(index, self._running["alive"] & ~self.done[index], Lanes(*carry))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        # After Ctrl-C too; but not where a write is what has just failed.
        if self._journal is not None and self._unsaved and not (kind and issubclass(kind, OSError)):
            self._save(alone=kind is not None)
