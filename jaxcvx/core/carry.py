"""What the loop is given, and what it carries from one stopping test to the next."""

from __future__ import annotations

from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import is_traced
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, is_valid, static
from jaxcvx.core.solution import RUNNING, History, Status
from jaxcvx.core.stopping import Measurement, Watch, choose_status
from jaxcvx.core.tree import Scalar, Tree

MOST_STEPS = 2**31 - 1024
"""Steps are counted in 32 bits, and a block may look beyond the limit."""


class Certifying(Protocol):
    """Measures points. It is a pytree, made by `jaxcvx.duality` from the problem."""

    def measure(self, problem: Function, x: Tree, report: Report, tol: Scalar) -> Measurement: ...

    def constant(self, problem: Function) -> Scalar: ...

    def overflow_only(self, problem: Function) -> bool: ...


class LoopLimits(Module):
    """When to stop, and what to keep on the way."""

    tol: Scalar
    max_steps: Any
    testing: bool = static()
    """False for `tol=0`."""
    stride: int = static()
    """The steps between history entries; 0 for no history."""
    length: int | None = static()
    """`max_steps` again, where the program's shape depends on it."""
    ragged: bool = static(default=False)
    """Whether `max_steps` was traced, so that it may differ between the lanes of a `vmap`."""
    metrics: Any = None
    """A traced function of x, whose dict of results joins each entry of the history."""

    @staticmethod
    def of(tol: Scalar, max_steps: int, stride: int = 0, testing: bool = True) -> LoopLimits:
        length = max_steps if stride or not testing else None
        if ragged := is_traced(max_steps):
            max_steps = jnp.minimum(max_steps, MOST_STEPS).astype(jnp.int32)  # type: ignore[assignment]
        return LoopLimits(tol, max_steps, testing, stride, length, ragged)

    @property
    def tested_tol(self) -> Scalar | None:
        return self.tol if self.testing else None

    def block(self, method: Method) -> int:
        """The calls of `step` between two checks."""
        if self.testing:
            return min(self.stride or method.check_every, method.check_every)
        # With no tolerance a check only looks for divergence, which is in no hurry.
        return self.stride or max(1, min(self.length or 0, 10 * method.check_every))


class Record(Module):
    """A lane's answer so far."""

    x: Tree
    at: Measurement
    dual: Tree
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array


class Carry(Module):
    """Everything that the loop carries, so that a run can be left and taken up again."""

    state: Any
    certifier: Certifying
    record: Record
    watch: Watch
    history: History | None
    steps: jax.Array
    checks: jax.Array

    @property
    def running(self) -> jax.Array:
        return self.record.status == RUNNING


class Solvable(Protocol):
    """A problem with a method and a start, as a pytree. `jaxcvx.engine` makes it from the arguments."""

    @property
    def problem(self) -> Any: ...

    @property
    def method(self) -> Method: ...

    @property
    def x0(self) -> Tree: ...

    def start(self, limits: LoopLimits) -> Carry: ...


def first_carry(
    problem: Function, method: Method, state: Any, certifier: Certifying, limits: LoopLimits
) -> Carry:
    """The carry before anything is measured. The first block takes no step and checks the start."""
    x, zero = state.x, jnp.int32(0)
    inf, nothing = tree.number(jnp.inf, x), tree.number(0, x)
    dual = tree.zeros_like(jax.eval_shape(lambda: method.report(problem, state).dual))
    unknown = Measurement(inf, -inf, inf, inf, inf, nothing, nothing)
    sound = (limits.tol >= 0) & (limits.tol < jnp.inf) & (limits.max_steps >= 0)  # if traced
    status = choose_status((~(is_valid((problem, method)) & sound), Status.INVALID))
    history = None
    if limits.stride and limits.length is not None:
        entries = limits.length // limits.stride + 1
        metrics = None if limits.metrics is None else jax.eval_shape(limits.metrics, x)
        entry = History(inf, inf, inf, inf, metrics=metrics)
        history = jax.tree.map(lambda u: jnp.zeros((entries, *u.shape), u.dtype), entry)
    record = Record(x, unknown, dual, zero, zero, status)
    return Carry(state, certifier, record, Watch.of(x), history, zero, zero)
