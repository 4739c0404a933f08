"""The derivative of the iterations themselves: the one loop, as checkpointed scans."""

from __future__ import annotations

import math
from typing import Any

import jax
from jax import lax

from jaxcvx.core import loop
from jaxcvx.core.carry import Carry, LoopLimits, Solvable
from jaxcvx.core.check import finish
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Report
from jaxcvx.core.module import Module
from jaxcvx.core.solution import Solution, Status
from jaxcvx.core.stopping import Measurement, choose_status
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.differentiation.tangents import detached, moving_with

TRIALS_PER_STEP = 4
SPARE_TRIALS = 100
"""A scan has a fixed length, so a line search gets this many calls of `step`."""


class _ValueOnly(Module):
    """A certifier of which only the value has a derivative. Those of a certificate are of no use."""

    certifier: Any

    def measure(self, problem: Function, x: Tree, report: Report, tol: Any) -> Measurement:
        at = detached(self.certifier.measure(*detached((problem, x, report, tol))))
        return at._replace(
            value=moving_with(at.value, problem.cost(x) - self.constant(problem), True)
        )

    def constant(self, problem: Function) -> Scalar:
        return self.certifier.constant(problem)

    def overflow_only(self, problem: Function) -> bool:
        return self.certifier.overflow_only(problem)


def _frugal_scan(body: Any, carry: Any, length: int) -> Any:
    """Keeps only the carries for the backward pass. A `cond` in the body would keep the data too."""
    return lax.scan(jax.checkpoint(body, prevent_cse=False), carry, length=length)


@jax.jit
def unrolled(call: Solvable, limits: LoopLimits) -> Solution:
    """`call.run`, in a form that has a reverse mode. Its memory grows as √`limits.length`."""
    problem, method, calls = call.problem, call.method, limits.length or 0
    carry = call.start(limits)
    carry = carry.replace(certifier=_ValueOnly(detached(carry.certifier)))
    if getattr(carry.state, "accepted", None) is not None:
        calls = TRIALS_PER_STEP * calls + SPARE_TRIALS
    blocks = 1 + -(-calls // limits.block(method))
    if limits.stride:
        blocks += calls // limits.stride  # a block ends early at an entry of the history
    inner = math.isqrt(blocks)

    def block(carry: Carry, _: None) -> tuple[Carry, None]:
        def run(carry: Carry) -> Carry:
            return loop.run_block(problem, method, limits, carry, _frugal_scan)

        return lax.cond(any_lane(carry.running), run, lambda same: same, carry), None

    def segment(carry: Carry, _: None) -> tuple[Carry, None]:
        return _frugal_scan(block, carry, length=inner)[0], None

    carry, _ = _frugal_scan(segment, carry, length=-(-blocks // inner))
    status = choose_status((carry.running, Status.STALLED), otherwise=carry.record.status)
    carry = carry.replace(record=carry.record.replace(status=status))
    return finish(problem, method, limits, carry)
