"""The step 1/L for gradient methods: from the known constant, or by backtracking."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar
from jaxcvx.steps.rule import Iterate, StepRule, Trial

RESOLVED = 1000
"""A predicted change must be this many eps of the value for the values to show it."""


class Search(NamedTuple):
    step_size: jax.Array
    largest_value: jax.Array


def first_step(f: Function, at: Iterate) -> jax.Array:
    """The inverse of the curvature along the gradient, or where there is none a step as long as x."""
    slope = tree.scaled_norm(at.gradient)
    length = tree.eps(at.x) ** (1 / 3) * (1 + tree.norm(at.x))
    probe = tree.move(at.x, -tree.ratio(length, slope), at.gradient)
    curvature = tree.scaled_norm(tree.sub(f.subgradient(probe), at.gradient)) / length
    usable = jnp.isfinite(curvature) & (curvature > 0)
    unit = tree.ratio(1 + tree.norm(at.x), slope, 1)
    return lax.stop_gradient(jnp.where(usable, tree.ratio(1, curvature), unit))


def inverse(smoothness: Scalar, at: Iterate) -> jax.Array:
    """1/L. Without curvature any step is safe: it is then long, but leaves x half its digits."""
    far = (1 + tree.norm(at.x)) / tree.eps(at.x) ** 0.5
    flat = tree.ratio(far, tree.scaled_norm(at.gradient), 1)
    return tree.ratio(1, tree.number(smoothness, at.x), flat)


class Backtracking(StepRule):
    """Accept t if f(x + d) ≤ f(x) + ⟨g, d⟩ + ‖d‖²/2t; else shrink it. After a success it grows.

    The first trial is `initial`, or the inverse of the curvature along the gradient. A value that is
    NaN or infinite is rejected, so the search steps back into the domain.
    """

    def __init__(
        self, initial: Scalar | None = None, *, shrink: Scalar = 0.5, grow: Scalar = 1.1
    ) -> None:
        self.initial = None if initial is None else as_number(initial, "initial", positive=True)
        self.shrink = as_number(shrink, "shrink", positive=True, below=1)
        self.grow = as_number(grow, "grow", positive=True)

    def init(self, f: Function, at: Iterate) -> Any:
        if self.initial is not None:
            return Search(tree.number(self.initial, at.x), abs(at.value))
        return Search(first_step(f, at), abs(at.value))

    def upcoming(self, memory: Any) -> jax.Array | None:
        return memory.step_size

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        return memory.step_size, memory

    def review(self, memory: Any, trial: Trial) -> tuple[jax.Array | None, Any]:
        (step_size, size), d = memory, trial.move
        # A value near 0 may be a difference of large terms, so earlier values set its rounding too.
        size = jnp.where(jnp.isfinite(trial.value), jnp.maximum(size, abs(trial.value)), size)
        allowed = tree.dot(d, d) / (2 * step_size)
        rise = trial.new_value - trial.value - tree.dot(trial.gradient, d)
        # Near the optimum the values differ by rounding alone, but the gradients still tell.
        bend = tree.dot(tree.sub(trial.new_gradient, trial.gradient), d) / 2
        rounding = RESOLVED * tree.eps(d) * size
        blurred = (allowed <= rounding) & (rise <= 2 * rounding)
        accepted = jnp.where(blurred, bend <= allowed, rise <= allowed) & jnp.isfinite(bend + rise)
        factor = jnp.where(accepted, jnp.where(allowed > 0, self.grow, 1), self.shrink)
        return accepted, Search(jnp.maximum(step_size * factor, jnp.finfo(size.dtype).tiny), size)


class Known(NamedTuple):
    """The memory of `InverseSmoothness` when it need not search."""

    step_size: jax.Array


class InverseSmoothness(Backtracking):
    """1/L where the function declares L, and backtracking where it does not."""

    def init(self, f: Function, at: Iterate) -> Any:
        if (smoothness := f.smoothness) is None:
            return super().init(f, at)
        return Known(inverse(smoothness, at))

    def upcoming(self, memory: Any) -> jax.Array | None:
        return None if isinstance(memory, Known) else memory.step_size

    def review(self, memory: Any, trial: Trial) -> tuple[jax.Array | None, Any]:
        return (None, memory) if isinstance(memory, Known) else super().review(memory, trial)


def as_constants(smoothness: Scalar | None, modulus: Scalar | None = None) -> tuple[Any, Any]:
    """The arguments `smoothness` and `strong_convexity`, each None or a checked number."""
    return (
        None if smoothness is None else as_number(smoothness, "smoothness", positive=True),
        None if modulus is None else as_number(modulus, "strong_convexity"),
    )
