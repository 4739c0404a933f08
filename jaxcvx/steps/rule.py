"""The interface between a method and its step size."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax

from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree


class Iterate(NamedTuple):
    """Where step k starts. `value` is the objective, and `constant` what was left out of it.

    A method that does not follow the gradient gives its `direction`, scaled so that 1 is a good step.
    """

    k: jax.Array
    x: Tree
    value: jax.Array
    gradient: Tree
    constant: Scalar
    direction: Tree = None


class Trial(NamedTuple):
    """A step that was tried: the smooth part and its gradient before and after the `move`.

    A method with a direction of its own gives `fall`, the decrease of the objective that the gradient
    predicts, and says whether the move was `cut` short, so that a longer one should not be asked for.
    """

    step_size: jax.Array
    move: Tree
    value: jax.Array
    gradient: Tree
    new_value: jax.Array
    new_gradient: Tree
    fall: jax.Array | None = None
    cut: Any = False
    penalty_decrease: jax.Array | None = None
    """After a prox step, how far the term with the prox is sure to have fallen."""


class StepRule(Module):
    """Chooses step sizes. A subclass writes `size`, or with a memory `init` and `propose`.

    Each gets an `at` with the step's number `k`, counted from 1, and `x`, `value` and `gradient`. The
    memory is any pytree, and lives in the method's state.

    A line search is a rule that may reject a trial. It has no loop of its own: the method stays
    where it is and the next call of `step` tries again, so no lane waits for another.

    `check_every` and `patience` are those of `Method`, for `ProximalGradient` with this rule.
    """

    check_every = 10
    patience = 8

    def init(self, f: Function, at: Iterate) -> Any:
        """The first memory. `f` is the part that the method takes gradients of."""
        return ()

    def propose(self, memory: Any, at: Iterate) -> tuple[jax.Array, Any]:
        """The step size to take from `at`, and the new memory."""
        return self.size(at), memory

    def size(self, at: Iterate) -> jax.Array:
        """The step size, for a rule with no memory."""
        raise NotImplementedError

    def upcoming(self, memory: Any) -> jax.Array | None:
        """For a line search, the size of its next trial; None for a rule that rejects nothing."""
        return None

    def review(self, memory: Any, trial: Trial) -> tuple[jax.Array | None, Any]:
        """Whether the trial is accepted (None if the rule never asks), and the new memory.

        `trial` has the `step_size` and the `move`, with the smooth part's `value` and `gradient` before
        it, and its `new_value` and `new_gradient` after.
        """
        return None, memory
