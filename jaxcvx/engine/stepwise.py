"""One solve in pieces, between which the host sees Ctrl-C, draws the bar and writes checkpoints."""

from __future__ import annotations

import functools
from typing import Any

import jax

from jaxcvx.core import loop, programs, sharding
from jaxcvx.core.carry import Carry, LoopLimits
from jaxcvx.core.check import finish
from jaxcvx.core.solution import RUNNING, Solution
from jaxcvx.engine import identity
from jaxcvx.engine.call import Call
from jaxcvx.engine.progress import Pace, Progress
from jaxcvx.storage import layout
from jaxcvx.storage.checkpoint import Checkpoint, Journal, frozen, thawed

_start = programs.program(Call.start)


@functools.partial(programs.program, efforts=programs.LOOP, donate_argnames="carry")
def _advance(call: Call, limits: LoopLimits, carry: Carry, blocks: Any) -> tuple[Carry, Solution]:
    carry = loop.advance(call.problem, call.method, limits, carry, blocks=blocks)
    return carry, finish(call.problem, call.method, limits, carry)


def run_stepwise(
    call: Call, limits: LoopLimits, progress: bool, checkpoint: Checkpoint | None
) -> Solution:
    """What `call.run(limits)` returns, for a call outside any trace."""
    mesh, journal, resumed = sharding.mesh_of(call), None, None
    if checkpoint is not None:
        journal = Journal(checkpoint, identity.of_solve(call, limits), mesh)
        if (saved := journal.read()) is not None:
            like = _start.eval_shape(call, limits)
            if "solution" in saved:
                return jax.device_put(layout.solution_like(like.record, saved["solution"]))
            resumed = thawed(saved["carry"], like)
    with (
        programs.brief(call.is_brief(limits)),
        Progress(progress, int(limits.max_steps), "steps") as bar,
    ):
        carry = resumed[0] if resumed else _start(call, limits)
        pace = Pace(call, 1, mesh, progress or journal is not None)
        while True:
            carry, solution = _advance(call, limits, carry, pace.blocks)
            if progress:
                bar.add(int(solution.steps) - bar.done, f"value {solution.value:.8g}")
            if sharding.to_host(solution.status) != RUNNING:
                break
            pace.after(pace.blocks)
            if journal is not None and journal.due():
                journal.write({"carry": frozen(carry)})
    if journal is not None:
        journal.write({"solution": sharding.to_host(solution)})
    return solution
