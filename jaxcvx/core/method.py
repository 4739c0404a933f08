"""`Method`: two pure functions, and the little else that the loop may ask of them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_point, cast
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function, algebra
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree


class Report(NamedTuple):
    """What a method knows beyond its iterate. Every item is optional.

    - `x`: the point to certify, when it is not `state.x` (an average, say).
    - `minorant`: one of the terms that are not sets, such as an aggregate of cuts.
    - `hint`: an estimate of the dual variable of the loss, for the Fenchel gap.
    - `lower_bound`: a bound on the optimum that the method has proved, added constants left out.
    - `residual`: replaces the problem's residual; relative, so that it compares with `tol`.
    - `dual`: multipliers, passed on to `Solution.dual`.
    - `status`: a `Status` to stop with, or a negative number to go on. The loop alone decides
      `CONVERGED`.
    - `violation`: replaces the relative violation, for a method that can weigh each constraint by
      its multiplier.
    - `evaluation`: that of the terms outside the proximable part at that point, where the
      method has it and another would be costly.
    """

    x: Tree = None
    minorant: Minorant | None = None
    hint: Any = None
    lower_bound: jax.Array | None = None
    residual: jax.Array | None = None
    dual: Tree = None
    status: jax.Array | None = None
    violation: jax.Array | None = None
    evaluation: Evaluation | None = None


def _from_any_point(init: Callable[..., Any]) -> Callable[..., Any]:
    """Let `init` take a list for x0, and see all numbers in the dtype of the data."""

    @functools.wraps(init)
    def wrapped(self: Method, problem: Any, x0: Tree) -> Any:
        x0 = as_point(x0, getattr(problem, "dtype", None), "x0")
        return init(*cast((self, algebra().as_function(problem)), tree.dtype(x0)), x0)

    return wrapped


def _in_the_dtype_of_x(operation: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(operation)
    def wrapped(self: Method, problem: Any, state: Any) -> Any:
        return operation(*cast((self, algebra().as_function(problem)), tree.dtype(state.x)), state)

    return wrapped


class _Declarations:
    """The defaults. They stand outside `Module`, where annotations would make them fields."""

    check_every: Any = 10
    default_max_steps: Any = 10_000
    patience: Any = 8
    needs_convex: Any = True
    descends: Any = True
    whole_gradients: Any = False
    scratch: Any = ()
    lockstep: Any = False
    several_steps: Any = None
    leap: Any = None


class Method(Module, _Declarations):
    """An optimisation method: `init` makes a state, and `step` makes the next. That is all it needs.

    A state is any pytree with an attribute `x`. Everything below is optional.

    What the loop reads from the state:

    - `value`: the objective at `x` without added constants; infinite where `x` is infeasible.
    - `step_size`: the last one taken, for the history.
    - `evaluations`: the running count of function evaluations; by default one a step.
    - `accepted`: false after a trial that a line search rejected, which then counts as no step.

    What the method accepts and knows, as class attributes or properties, beside `parts` and `report`:

    - `needs_convex`: refuse a term that is known not to be convex.
    - `descends`: if false, the loop keeps the best `state.value` of all steps, and not only of those
      that it tests.

    When to stop, beside `at_rest`:

    - `check_every`: the steps between stopping tests.
    - `default_max_steps`: the limit when the user gives none.
    - `patience`: the tests in a row without progress after which a solve may be called stalled.

    Hints that change the speed and never the answer:

    - `whole_gradients`: the smooth part is used only through its value and gradient, so a sweep may
      put it in another form.
    - `lockstep`: each lane of a sweep factors matrices of its own, and all need about equally many
      steps. Small groups of lanes then run to their end.
    - `scratch`: the names of large fields of the state that only `step` reads, which the loop then
      need not copy.
    - `several_steps(problem, state, count)`, or `leap`: the same as `count` steps that end at the
      next test or before, for steps so cheap that a loop around them would cost as much.
    - `state.gap_estimate`: a cheap, optimistic guess of the relative gap. Steps go on without a
      stopping test for as long as it is above `tol` and falling.
    - `state.reduction`: the loop writes here the factor by which the error must still fall, or
      infinity once the solve has ended. An inner solve can take its accuracy from it.
    """

    def __init_subclass__(cls) -> None:
        if "init" in vars(cls):
            cls.init = _from_any_point(vars(cls)["init"])  # type: ignore[method-assign]
        if "leap" in vars(cls):
            cls.several_steps = vars(cls)["leap"]
        if "step" in vars(cls) and "several_steps" not in vars(cls):
            cls.several_steps = None
        for name in ("step", "report"):
            if name in vars(cls):
                setattr(cls, name, _in_the_dtype_of_x(vars(cls)[name]))
        super().__init_subclass__()

    def init(self, problem: Function, x0: Tree) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define init(problem, x0).")

    def step(self, problem: Function, state: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")

    def parts(self, problem: Function) -> Any:
        """The problem split as this method needs it. Raises `TypeError` if it does not fit."""
        return problem

    def report(self, problem: Function, state: Any) -> Report:
        return Report()

    def at_rest(self, state: Any, frozen: jax.Array) -> Any:
        """After `patience` tests with no progress: whether more steps are of no use.

        `frozen` says that only rounding has moved x since the last test.
        """
        return frozen

    def theorem(self, run: Any) -> Any:
        """For `compare`: the method's own bound on its error in this run, or None."""
        return None

    @property
    def name(self) -> str:
        return type(self).__name__

    def hoisted(self, x: Tree) -> Method:
        """The same method with any Python code in it, such as an optimiser, traced."""
        return self
