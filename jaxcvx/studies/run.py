"""What a theorem may know of a run, and how it states its assumptions."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from jaxcvx.core import arrays
from jaxcvx.core.function import Function
from jaxcvx.duality.split import SplitError, split
from jaxcvx.engine.call import Call
from jaxcvx.functions.rules.sum import Zero, sum_of
from jaxcvx.studies.recording import Recording


class AssumptionError(Exception):
    """A run does not meet an assumption of its theorem. The message says which."""


@functools.partial(jax.jit, static_argnames="name")
def _declared(f: Function, name: str) -> Any:
    value = getattr(f, name)
    return value() if callable(value) else value


class Constants:
    """The constants that the user gave, and those that terms declare, each computed only once."""

    def __init__(self, **given: Any) -> None:
        self.given = {k: arrays.as_number(u, k) for k, u in given.items() if u is not None}
        self._known: dict[Any, tuple[Any, Function]] = {}

    def declared(self, f: Function, name: str) -> float | None:
        leaves, structure = jax.tree.flatten(f)
        key = (
            name,
            structure,
            *(float(u) if u.ndim == 0 else id(u) for u in leaves if hasattr(u, "ndim")),
        )
        if key not in self._known:
            self._known[key] = _declared(f, name), f  # f keeps the ids in use
        value = self._known[key][0]
        return None if value is None else float(value)


class Run:
    """A method's run on a convex problem f + g, where g is the part that is used through its prox.

    - `k`, `step_sizes`: the numbers 1, 2, … of the steps, and the size of each.
    - `distance`, `first_error`: how far the start is from a minimiser, and its value from the optimum.
    - `smoothness`, `strong_convexity`, `lipschitz`: the constants of f. An unknown modulus is 0.

    To read a number that is not known is to make an assumption that fails.
    """

    def __init__(
        self,
        call: Call,
        recording: Recording,
        first_error: float,
        distance: float | None,
        constants: Constants,
    ) -> None:
        self.problem, self.state = call.problem, recording.state
        self.method: Any = call.method
        self.step_sizes = recording.step_size[1:].astype(np.float64)
        self.k = np.arange(1, len(self.step_sizes) + 1)
        self.first_error, self._distance, self.constants = first_error, distance, constants
        self.parts = self.method.parts(self.problem)
        whole = getattr(self.parts, "whole", self.parts)
        self._costs = getattr(whole, "f", sum_of([u for u in self.problem.terms if not u.is_set]))
        if not hasattr(whole, "f"):  # the method does not say how it splits the problem
            with contextlib.suppress(SplitError):
                whole = split(self.problem)
        self.f, self.g = getattr(whole, "f", self._costs), getattr(whole, "g", Zero())

    def assume(self, holds: Any, what: str) -> None:
        """State an assumption. Unless it holds at every step, there is no bound, and `what` is why."""
        if not np.all(holds):
            raise AssumptionError(f"needs {what}")

    @property
    def distance(self) -> float:
        self.assume(self._distance is not None, "a minimiser: pass a Solution as optimum=")
        return self._distance or 0.0

    @property
    def smoothness(self) -> float:
        return self._constant(self.f, "smoothness")

    @property
    def lipschitz(self) -> float:
        return self._constant(self._costs, "lipschitz")

    @property
    def strong_convexity(self) -> float:
        return self.constants.given.get("strong_convexity", self.modulus(self.f))

    def modulus(self, f: Function) -> float:
        """Return the strong convexity that a part declares, or 0."""
        return self.constants.declared(f, "strong_convexity") or 0.0

    def _constant(self, f: Function, name: str) -> float:
        given = self.constants.given
        value = given[name] if name in given else self.constants.declared(f, name)
        self.assume(value is not None, f"{name}=, which the terms do not declare")
        return value or 0.0
