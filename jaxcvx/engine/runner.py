"""Running many lanes of one method: in chunks that fit, and dropping lanes as they finish."""

from __future__ import annotations

import functools
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import loop, tree
from jaxcvx.core.arrays import is_traced
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.loop import Carry, Limits
from jaxcvx.core.module import modules
from jaxcvx.core.solution import RUNNING, Solution, Status
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family
from jaxcvx.engine.progress import Progress
from jaxcvx.linear import Operator

LEAST_WORK = 2**17
"""Multiplications a step. Below this the loop's overhead rules, and fewer lanes save nothing."""
HEADROOM = 2
"""Compacting copies the lanes, and XLA does not count its libraries' buffers."""
FEWEST_LANES = 4
"""With fewer, a product waits for the shared data and not for the arithmetic."""


def is_eager() -> bool:
    """Whether a JAX operation runs now, rather than being staged into someone's `jit` or `scan`."""
    return not isinstance(-_probe(), jax.core.Tracer)


@functools.cache
def _probe() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jnp.zeros((), jnp.int32)


def default_memory() -> int:
    """A quarter of what the device has."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit // 4
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4
    return 2**31


def rung(count: int) -> int:
    """The smallest size on the ladder 1, 2, 4, … that holds `count`."""
    return 1 << max(count - 1, 0).bit_length()


class Pace:
    """How many blocks to run before the host looks again: a few times a second, for a bar."""

    def __init__(self, watched: bool) -> None:
        self._blocks, self._watched, self._last = 1, watched, 0.0

    def blocks(self) -> np.int32:
        if not self._watched:
            return np.int32(2**30)
        quick, self._last = time.monotonic() - self._last < 0.1, time.monotonic()
        self._blocks = min(2 * self._blocks, 2**20) if quick else self._blocks
        return np.int32(self._blocks)


class Results:
    """The solutions of a sweep, gathered on the host as lanes finish."""

    def __init__(self, count: int, progress: Progress) -> None:
        self._count, self._progress, self._arrays = count, progress, None

    def store(self, lanes: np.ndarray, solutions: Solution, rows: np.ndarray) -> None:
        """Take the `rows` (a mask) of `solutions`, which belong to `lanes`."""
        solutions = jax.device_get(solutions)
        if self._arrays is None:
            self._arrays = jax.tree.map(
                lambda u: np.zeros((self._count, *u.shape[1:]), u.dtype), solutions
            )
        jax.tree.map(lambda out, u: out.__setitem__(lanes[rows], u[rows]), self._arrays, solutions)
        self._progress.add(int(rows.sum()))

    def gathered(self) -> Solution:
        return self._arrays  # type: ignore[return-value]


def _advance_lanes(
    calls: Lanes, limits: Limits, carry: Lanes | None, alive: jax.Array, left: Any, blocks: Any
) -> tuple[Lanes, Solution]:
    def one(call: Call, carry: Carry | None, alive: jax.Array) -> tuple[Carry, Solution]:
        carry = call.start(limits) if carry is None else carry
        status = jnp.where(alive, carry.record.status, np.int32(Status.INVALID))
        carry = carry.replace(record=carry.record.replace(status=status))
        carry = loop.advance(call.problem, call.method, limits, carry, left, blocks)
        return carry, loop.finish(call.problem, call.method, limits, carry)

    count = len(alive)
    both = over_lanes(one, count, calls, carry or Lanes.shared(None), Lanes.stacked(alive))
    return both.part(lambda pair: pair[0]), both.part(lambda pair: pair[1]).full(count)


_advance = jax.jit(_advance_lanes, donate_argnames="carry")


def _arguments(calls: Lanes, limits: Limits, count: int) -> tuple[Any, ...]:
    """Those of a first `_advance` over `count` lanes, in shape only."""
    own = [jax.ShapeDtypeStruct((count, *u.shape), u.dtype) for u in calls.own()]
    alive = jax.ShapeDtypeStruct((count,), bool)
    return calls.replace(tree=calls.with_own(own)), limits, None, alive, np.int32(0), np.int32(0)


_footprints: dict[Any, int] = {}


def chunk_size(family: Family, limits: Limits, memory: int) -> int:
    """How many lanes fit in `memory`, going by the buffers of the compiled program."""
    first, count = family.first, family.grid.size
    leaves, structure = jax.tree.flatten((first, limits))
    key = structure, tuple(map(jax.typeof, leaves)), count
    if key not in _footprints:
        with jax.core.eval_context():
            shapes = jax.tree.map(_abstract, _arguments(first, limits, count))
            buffers: Any = _advance.lower(*shapes).compile().memory_analysis()
        own = count * sum(leaf.nbytes for leaf in first.own())
        _footprints[key] = own + buffers.temp_size_in_bytes + buffers.output_size_in_bytes
    fitting = count * memory // (HEADROOM * _footprints[key])
    return count if fitting >= count else max(1, rung(fitting + 1) // 2)


def _abstract(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf


def run_eagerly(
    family: Family, limits: Limits, chunk: int, results: Results, lanes: np.ndarray, watched: bool
) -> None:
    """Solve `lanes`. Whenever half of a chunk has finished, the rest move to a smaller program."""
    work = tree.size(family.template.x0) + sum(
        node.entries if isinstance(node, Operator) else 0 for node in modules(family.template)
    )
    work = max(work, tree.size(family.template.problem) // 2)
    smallest = max(FEWEST_LANES, rung(LEAST_WORK // work))
    for start in range(0, len(lanes), chunk):
        index, alive = padded(lanes[start : start + chunk], chunk)
        calls, carry, pace = family.lanes(index), None, Pace(watched)
        while alive.any():
            size = rung(len(index)) // 2
            left = np.int32(size if size >= smallest else 0)
            carry, solutions = _advance(calls, limits, carry, alive, left, pace.blocks())
            running = np.asarray(solutions.status) == RUNNING
            results.store(index, solutions, alive & ~running)
            alive = running
            if 0 < alive.sum() <= left:
                keep, alive = padded(np.flatnonzero(alive), max(rung(int(alive.sum())), smallest))
                index, calls, carry = index[keep], calls.take(keep), carry.take(keep)


def padded(lanes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`lanes` with its last entry repeated up to `size`, and a mask of the real entries."""
    place = np.arange(size)
    return lanes[np.minimum(place, len(lanes) - 1)].astype(np.int32), place < len(lanes)


def run_traced(family: Family, limits: Limits, chunk: int | None) -> Solution:
    """Under the user's own trace: fixed shapes, and finished lanes are only masked."""
    count = family.grid.size
    chunk = min(chunk or count, count)
    index = np.minimum(np.arange(-(-count // chunk) * chunk, dtype=np.int32), count - 1)
    solutions = _run_chunks(family, limits, index.reshape(-1, chunk))
    return jax.tree.map(lambda u: u.reshape(-1, *u.shape[2:])[:count], solutions)


@jax.jit
def _run_chunks(family: Family, limits: Limits, index: jax.Array) -> Solution:
    def run(lanes: jax.Array) -> Solution:
        count = len(lanes)
        return over_lanes(lambda call: call.run(limits), count, family.lanes(lanes)).full(count)

    return jax.lax.map(run, index)
