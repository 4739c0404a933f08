"""Running many lanes of one method: in chunks that fit, and dropping lanes as they finish."""

from __future__ import annotations

import functools
import operator
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import backend, loop, programs, sharding, tree
from jaxcvx.core.arrays import is_traced
from jaxcvx.core.carry import Carry, LoopLimits
from jaxcvx.core.check import finish
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.module import modules
from jaxcvx.core.solution import RUNNING, Solution, Status
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family
from jaxcvx.engine.progress import Pace
from jaxcvx.engine.results import Results, Running
from jaxcvx.engine.spread import Spread
from jaxcvx.linear import Operator

LEAST_WORK = 2**17
"""Multiplications a step. Below this the loop's overhead rules, and fewer lanes save nothing."""
HEADROOM = 2
"""Compacting copies the lanes, and XLA does not count its libraries' buffers."""
FEWEST_LANES = 4
"""With fewer, a product waits for the shared data and not for the arithmetic."""
MOST_FOOTPRINTS = 1024
"""How many programs' sizes are remembered."""


def default_memory() -> int:
    """A quarter of what the device has."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit // 4
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4
    return 2**31


def power_of_two(count: int) -> int:
    """The smallest size on the ladder 1, 2, 4, … that holds `count`."""
    return 1 << max(count - 1, 0).bit_length()


@functools.partial(jax.jit, static_argnames="spread")
def _steps(
    call: Call, limits: LoopLimits, carry: Carry, left: Any, blocks: Any, spread: Spread
) -> Carry:
    return loop.advance(call.problem, call.method, limits, carry, left, blocks, spread.total)


@functools.partial(programs.program, static_argnames="spread")
def _start(calls: Lanes, limits: LoopLimits, alive: jax.Array, spread: Spread) -> Lanes:
    """The carry, with a lane axis wherever the steps will need one, so that one program runs them."""

    def on_a_device(calls: Lanes, limits: LoopLimits, alive: jax.Array) -> Lanes:
        def one(call: Call, alive: jax.Array) -> Carry:
            return _only(alive, call.start(limits))

        def steps(call: Call, carry: Carry) -> Carry:
            return _steps(call, limits, carry, np.int32(0), np.int32(0), spread)

        def likely(call: Call, carry: Carry) -> Carry:
            def step(_: Any, state: Any) -> Any:
                return call.method.step(call.problem, state)

            kept = {name: getattr(carry, name) for name in ("record", "watch", "history")}
            kept = jax.tree.map(lambda u: jnp.where(carry.running, u, u), kept)
            return carry.replace(state=jax.lax.fori_loop(0, 2, step, carry.state), **kept)

        # `vmap` traces a loop again for as long as it finds more lane axes. The bare steps show
        # nearly all of them, at a fraction of the cost of the whole loop.
        carry = over_lanes(one, len(alive), calls, Lanes.stacked(alive))
        for fn in likely, steps:
            later = jax.eval_shape(functools.partial(over_lanes, fn, len(alive), calls, carry))
            carry = carry.widened(later.varying, len(alive))
        return spread.left(carry)

    return spread.locally(on_a_device, calls, limits, alive)


def _only(alive: jax.Array, carry: Carry) -> Carry:
    status = jnp.where(alive, carry.record.status, np.int32(Status.INVALID))
    return carry.replace(record=carry.record.replace(status=status))


@functools.partial(
    programs.program, efforts=programs.LOOP, static_argnames="spread", donate_argnames="carry"
)
def _advance(
    calls: Lanes,
    limits: LoopLimits,
    carry: Lanes,
    alive: jax.Array,
    left: Any,
    blocks: Any,
    spread: Spread,
) -> tuple[Lanes, Solution]:
    """Run until at most `left` lanes are running, or `blocks` blocks are done."""

    def on_a_device(calls: Lanes, shared: Any, by_lane: Any) -> tuple[Lanes, Solution]:
        (limits, left, blocks), (carry, alive) = shared, by_lane

        def one(call: Call, carry: Carry, alive: jax.Array) -> tuple[Carry, Solution]:
            carry = _steps(call, limits, _only(alive, carry), left, blocks, spread)
            return carry, finish(call.problem, call.method, limits, carry)

        count, entered = len(alive), spread.entered(carry)
        both = over_lanes(one, count, calls, entered, Lanes.stacked(alive))
        carry, solutions = (both.part(operator.itemgetter(k)) for k in (0, 1))
        return spread.left(carry.widened(entered.varying, count)), solutions.full(count)

    return spread.locally(on_a_device, calls, (limits, left, blocks), (carry, alive))


def first_program(calls: Lanes, limits: LoopLimits, count: int, spread: Spread) -> Any:
    """The compiled program that runs `count` lanes."""
    layout = spread.layout(True)
    own = [jax.ShapeDtypeStruct((count, *u.shape), u.dtype, sharding=layout) for u in calls.own()]
    alive, zero = jax.ShapeDtypeStruct((count,), bool), np.int32(0)
    calls, limits = jax.tree.map(_abstract, (calls.replace(tree=calls.with_own(own)), limits))
    with jax.core.eval_context():
        carry = _start.eval_shape(calls, limits, alive, spread)
        return _advance.lower(calls, limits, carry, alive, zero, zero, spread).compile()


def _abstract(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf


_footprints: dict[Any, int] = {}


def chunk_size(family: Family, limits: LoopLimits, memory: int, spread: Spread) -> int:
    """How many lanes fit in `memory` on each device, going by the compiled program's buffers."""
    first, each = family.first, -(-family.grid.size // spread.count)
    if family.template.method.lockstep:
        each = min(each, backend.lockstep_lanes())
    leaves, structure = jax.tree.flatten((first, limits))
    key = structure, tuple(map(jax.typeof, leaves)), each, spread
    if key not in _footprints:
        if len(_footprints) >= MOST_FOOTPRINTS:
            _footprints.clear()
        buffers = first_program(first, limits, each * spread.count, spread).memory_analysis()
        own = each * sum(leaf.nbytes for leaf in first.own())
        _footprints[key] = own + buffers.temp_size_in_bytes + buffers.output_size_in_bytes
    fitting = each * memory // (HEADROOM * _footprints[key])
    return spread.count * (each if fitting >= each else max(1, power_of_two(fitting + 1) // 2))


def run_eagerly(
    family: Family, limits: LoopLimits, chunk: int, results: Results, spread: Spread
) -> None:
    """Solve the lanes that `results` lacks, first of all those that a checkpoint has half done."""
    work = tree.size(family.template.x0) + sum(
        node.entries if isinstance(node, Operator) else 0 for node in modules(family.template)
    )
    arrays = [leaf for leaf in jax.tree.leaves(family.template.problem) if hasattr(leaf, "size")]
    work = max(work, tree.size(arrays) // 2)
    smallest = max(FEWEST_LANES, power_of_two(LEAST_WORK // work))
    lockstep = family.template.method.lockstep
    run = _Chunk(family, limits, results, spread, chunk if lockstep else smallest)

    if resumed := results.interrupted(lambda: jax.eval_shape(Call.start, family.template, limits)):
        index, alive, carry = resumed
        if len(index) <= chunk and not len(index) % spread.count:
            run.finish(index, alive, carry)
        else:  # written with more memory, or on another mesh
            for keep, real in _in_chunks(np.flatnonzero(alive), chunk):
                run.finish(index[keep], real, carry.take(keep))
    for index, alive in _in_chunks(np.flatnonzero(~results.done), chunk):
        run.finish(index, alive, None)


def _in_chunks(lanes: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return (padded(lanes[start : start + size], size) for start in range(0, len(lanes), size))


class _Chunk(NamedTuple):
    family: Family
    limits: LoopLimits
    results: Results
    spread: Spread
    smallest: int
    """No device is left with fewer lanes."""

    def finish(self, index: np.ndarray, alive: np.ndarray, carry: Any) -> None:
        """Whenever half of the lanes are done, the rest move to a smaller program."""
        family, limits, results, spread, smallest = self
        calls = spread.distributed(family.lanes(index))
        carry = spread.parted(carry) if carry else _start(calls, limits, alive, spread)
        pace = Pace(family.template, len(index), spread.mesh, results.watched)

        def state() -> Running:
            return Running(index, alive, spread.merged(carry, len(index)))

        while alive.any():
            half = power_of_two(len(index) // spread.count) // 2
            left = np.int32(half * spread.count if half >= smallest else 0)
            if alive.sum() <= left:
                each = max(power_of_two(-(-int(alive.sum()) // spread.count)), smallest)
                carry = state().carry
                keep, alive = padded(np.flatnonzero(alive), each * spread.count)
                calls, carry = spread.distributed(calls.take(keep)), spread.parted(carry.take(keep))
                index = index[keep]
                continue
            carry, solutions = _advance(calls, limits, carry, alive, left, pace.blocks, spread)
            was, alive = alive, sharding.to_host(solutions.status) == RUNNING
            if alive.sum() > left:
                pace.after(pace.blocks)
            results.store(index, solutions, was & ~alive, state)
            del solutions  # or they would be held through the next call


def padded(lanes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`lanes` with its last entry repeated up to `size`, and a mask of the real entries."""
    place = np.arange(size)
    return lanes[np.minimum(place, len(lanes) - 1)].astype(np.int32), place < len(lanes)


def run_traced(family: Family, limits: LoopLimits, chunk: int, spread: Spread) -> Solution:
    """Under the user's own trace: fixed shapes, and finished lanes are only masked."""
    count, chunk = family.grid.size, -(-chunk // spread.count) * spread.count
    index = np.minimum(np.arange(-(-count // chunk) * chunk, dtype=np.int32), count - 1)
    solutions = _run_chunks(family, limits, index.reshape(-1, chunk), spread)
    return jax.tree.map(lambda u: u.reshape(-1, *u.shape[2:])[:count], solutions)


@functools.partial(jax.jit, static_argnames="spread")
def _run_chunks(family: Family, limits: LoopLimits, index: jax.Array, spread: Spread) -> Solution:
    def on_a_device(calls: Lanes, limits: LoopLimits, lanes: jax.Array) -> Solution:
        return over_lanes(lambda call: call.run(limits), len(lanes), calls).full(len(lanes))

    return jax.lax.map(lambda i: spread.locally(on_a_device, family.lanes(i), limits, i), index)
