"""Step sizes that are set before the run (Boyd and Park, Subgradient Methods, §2.2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.closure import Closure
from jaxcvx.core.module import Module, complaint
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.steps.rule import Iterate, StepRule


class Constant(StepRule):
    """αₖ = a."""

    def __init__(self, a: Scalar) -> None:
        self.a = as_number(a, "a", positive=True)

    def size(self, at: Iterate) -> jax.Array:
        return self.a


class ConstantLength(StepRule):
    """αₖ = γ/‖g‖, so that every step has length γ."""

    def __init__(self, gamma: Scalar) -> None:
        self.gamma = as_number(gamma, "gamma", positive=True)

    def size(self, at: Iterate) -> jax.Array:
        return tree.ratio(self.gamma, tree.norm(at.gradient))


class SquareSummable(StepRule):
    """αₖ = a/(b + k): square summable but not summable."""

    def __init__(self, a: Scalar, b: Scalar = 0.0) -> None:
        self.a, self.b = as_number(a, "a", positive=True), as_number(b, "b")

    def size(self, at: Iterate) -> jax.Array:
        return self.a / (self.b + tree.number(at.k, at.x))


class SquareSummableLength(SquareSummable):
    """αₖ = a/((b + k)·‖g‖), so that step k has length a/(b + k)."""

    def size(self, at: Iterate) -> jax.Array:
        return tree.ratio(super().size(at), tree.norm(at.gradient))


class Diminishing(Constant):
    """αₖ = a/√k: diminishing but not summable."""

    def size(self, at: Iterate) -> jax.Array:
        return self.a / jnp.sqrt(tree.number(at.k, at.x))


class DiminishingLength(ConstantLength):
    """αₖ = γ/(√k·‖g‖), so that step k has length γ/√k."""

    def size(self, at: Iterate) -> jax.Array:
        return super().size(at) / jnp.sqrt(tree.number(at.k, at.x))


class Schedule(StepRule):
    """αₖ = schedule(k − 1), as in optax."""

    def __init__(self, schedule: Callable[[Any], Any]) -> None:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes the count with floats
            self.schedule = Closure.of(schedule, jax.ShapeDtypeStruct((), jnp.int32))

    def size(self, at: Iterate) -> jax.Array:
        return tree.number(self.schedule(at.k - 1), at.x)


class Coefficients(Module):
    """A schedule for a number other than the step size, such as the momentum. It counts from 0."""

    def __init__(self, schedule: Callable[[Any], Any], name: str) -> None:
        # A ratio of 32-bit counts would be a float32, also in a float64 problem.
        count = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
        with jax.numpy_dtype_promotion("standard"):
            self.schedule = Closure.of(schedule, count)
        if [u.shape for u in jax.tree.leaves(jax.eval_shape(self.schedule, count))] != [()]:
            raise ValueError(complaint(f"the schedule for {name} must return one number."))


def as_coefficient(value: Any, name: str, **limits: Any) -> Any:
    """An argument that is a number within the `limits` of `as_number`, or a schedule."""
    return Coefficients(value, name) if callable(value) else as_number(value, name, **limits)


def coefficient(value: Any, count: jax.Array, x: Tree) -> jax.Array:
    """What `as_coefficient` returned, after `count` steps and in the dtype of x."""
    if isinstance(value, Coefficients):
        value = value.schedule(jnp.asarray(count).astype(int))
    return tree.number(value, x)


def as_rule(step_size: Any, default: StepRule | None = None, name: str = "step_size") -> StepRule:
    """A method's `step_size` argument: a number, an optax schedule, a rule, or None."""
    if step_size is None and default is not None:
        return default
    if isinstance(step_size, StepRule):
        return step_size
    if isinstance(step_size, type):
        raise TypeError(f"{name} is the class {step_size.__name__}; call it to make a rule.")
    if callable(step_size):
        return Schedule(step_size)
    return Constant(as_number(step_size, name, positive=True))
