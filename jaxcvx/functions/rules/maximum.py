"""The pointwise maximum of functions."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.autodiff import as_function
from jaxcvx.functions.rules.sum import Terms, aligned


def _of_largest(values: Sequence[jax.Array], items: Sequence[Tree]) -> Tree:
    """The item that goes with the first of the largest values."""
    index = jnp.argmax(jnp.stack(values)).astype(jnp.int32)
    return jax.tree.map(lambda *leaves: jax.lax.select_n(index, *leaves), *items)


class Maximum(Terms):
    """x ↦ the largest of f₁(x), …, fₙ(x). It is convex if they all are.

    >>> f = cx.Maximum(cx.L1(), cx.Linear([3.0, 0.0]))
    >>> f.subgradient([1.0, -1.0]).tolist()
    [3.0, 0.0]
    """

    def __init__(self, *functions: Any) -> None:
        if len(functions) == 1 and isinstance(functions[0], list | tuple):
            functions = tuple(functions[0])
        if not functions:
            raise ValueError("Maximum needs at least one function.")
        self.terms = aligned([as_function(f, "each argument of Maximum") for f in functions])
        for term in self.terms:
            if term.is_set:
                raise TypeError(f"Maximum: {term.name} is a set; add it, or take its Distance.")

    @property
    def lipschitz(self) -> Any:
        constants = [term.lipschitz for term in self.terms]
        known = all(constant is not None for constant in constants)
        return functools.reduce(jnp.maximum, constants) if known else None

    @property
    def floor(self) -> Any:
        floors = [floor for floor in (term.floor for term in self.terms) if floor is not None]
        return functools.reduce(jnp.maximum, floors) if floors else None

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.max(jnp.stack([term(x) for term in self.terms]))

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        answers = [term.value_and_subgradient(x) for term in self.terms]
        return _of_largest([value for value, _ in answers], answers)

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        values, gradients, minorants = zip(*(term.evaluate(x) for term in self.terms), strict=True)

        def offset(s: Scalar) -> jax.Array:
            return _of_largest(values, [tree.number(m.offset(s), x) for m in minorants])

        slope, size = _of_largest(values, [(m.slope, m.size) for m in minorants])
        value, gradient = _of_largest(values, list(zip(values, gradients, strict=True)))
        return Evaluation(value, gradient, Minorant(slope, offset, size))
