"""A sum of functions of different parts of a pytree."""

from __future__ import annotations

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import declared_dtype
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.module import static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.autodiff import as_function
from jaxcvx.functions.rules.sum import Zero, every, total_of


def _extreme(name: str, pick: Any) -> Any:
    def declared(self: Separable) -> Any:
        values = [getattr(term, name) for term in self.terms]
        return None if any(value is None for value in values) else functools.reduce(pick, values)

    return property(declared)


class Separable(Function):
    """Σ fₖ(xₖ). `functions` is a pytree with a function in the place of each part of x.

    A part may be a whole subtree, and None leaves it free. The sum has the operations that all its
    functions have.

    >>> penalty = cx.Separable({"w": cx.L1(1.0), "b": None})
    >>> jax.tree.map(float, penalty.prox({"w": 3.0, "b": 3.0}, 1.0))
    {'b': 3.0, 'w': 2.0}
    """

    terms: tuple[Function, ...]
    structure: Any = static()

    intercept = None  # takes x as it comes, so that a user who wants to can reach the intercept
    convex = every("convex")
    smooth = every("smooth")
    quadratic = every("quadratic")
    separable = every("separable")
    bounded = every("bounded")
    floor = total_of("floor")
    smoothness = _extreme("smoothness", jnp.maximum)
    lipschitz = _extreme("lipschitz", jnp.hypot)
    strong_convexity = _extreme("strong_convexity", jnp.minimum)

    def __init__(self, functions: Any) -> None:
        parts, self.structure = jax.tree.flatten(functions, lambda f: f is None or callable(f))
        if not parts:
            raise ValueError("Separable: functions holds no function.")
        name = "each leaf of Separable's functions"
        self.terms = tuple(Zero() if f is None else as_function(f, name) for f in parts)

    @property
    def is_set(self) -> bool:  # type: ignore[override]
        used = [term for term in self.terms if not term.is_zero]
        return bool(used) and all(term.is_set for term in used)

    @property
    def nonconvex(self) -> bool:  # type: ignore[override]
        return any(term.nonconvex for term in self.terms)

    @property
    def dtype(self) -> Any:
        return declared_dtype(*(term.dtype for term in self.terms))

    def supports(self, operation: str) -> bool:
        return super().supports(operation) and all(term.supports(operation) for term in self.terms)

    def _pairs(self, x: Tree) -> list[tuple[Function, Tree]]:
        try:
            return list(zip(self.terms, self.structure.flatten_up_to(x), strict=True))
        except (TypeError, ValueError):
            got = jax.tree.structure(x)
            raise ValueError(f"Separable needs x like {self.structure}, got {got}.") from None

    def _each(self, operation: str, x: Tree) -> list[Any]:
        return [getattr(term, operation)(part) for term, part in self._pairs(x)]

    def zeros(self, dtype: Any) -> Tree | None:
        parts = [term.zeros(dtype) for term in self.terms]
        return None if any(part is None for part in parts) else self.structure.unflatten(parts)

    def check_point(self, x: Tree) -> None:
        self._each("check_point", x)

    def hoisted(self, x: Tree) -> Function:
        return self.replace(terms=tuple(self._each("hoisted", x)))

    def empty(self, x: Tree = None) -> Any:
        found = (term.empty() for term in self.terms) if x is None else self._each("empty", x)
        return functools.reduce(operator.or_, found)

    def __call__(self, x: Tree) -> jax.Array:
        return tree.total(self._each("__call__", x))

    def cost(self, x: Tree) -> jax.Array:
        return tree.total(self._each("cost", x))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        absolute, relative = zip(*self._each("violation", x), strict=True)
        return tree.max_abs(absolute), tree.max_abs(relative)

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        values, slopes = zip(*self._each("value_and_subgradient", x), strict=True)
        return tree.total(values), self.structure.unflatten(slopes)

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        values, gradients, minorants = zip(*self._each("evaluate", x), strict=True)
        minorant = Minorant(
            self.structure.unflatten([m.slope for m in minorants]),
            lambda s: tree.total(m.offset(s) for m in minorants),
            sum(m.size for m in minorants),
        )
        return Evaluation(tree.total(values), self.structure.unflatten(gradients), minorant)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        one = isinstance(step_size, int | jax.Array)
        steps = [step_size] * len(self.terms) if one else self.structure.flatten_up_to(step_size)
        pairs = zip(self._pairs(x), steps, strict=True)
        return self.structure.unflatten([term.prox(part, step) for (term, part), step in pairs])

    def project(self, x: Tree) -> Tree:
        return self.structure.unflatten(self._each("project", x))

    def lmo(self, direction: Tree) -> Tree:
        return self.structure.unflatten(self._each("lmo", direction))

    def conjugate(self, v: Tree) -> jax.Array:
        return tree.total(self._each("conjugate", v))

    def dual_scale(self, v: Tree) -> Scalar:
        return functools.reduce(jnp.minimum, self._each("dual_scale", v))

    def unpenalised(self, x: Tree) -> Tree | None:
        masks = self._each("unpenalised", x)
        if all(mask is None for mask in masks):
            return None
        return self.structure.unflatten(
            jax.tree.map(lambda u: jnp.zeros(u.shape, bool), part) if mask is None else mask
            for mask, (_, part) in zip(masks, self._pairs(x), strict=True)
        )

    def merge(self, other: Function) -> Function | None:
        if not isinstance(other, Separable) or other.structure != self.structure:
            return None
        terms = tuple(
            g if f.is_zero else f if g.is_zero else f.merge(g) or g.merge(f)
            for f, g in zip(self.terms, other.terms, strict=True)
        )
        return None if any(term is None for term in terms) else self.replace(terms=terms)

    def scaled(self, factor: Scalar) -> Function:
        return self.replace(terms=tuple(f if f.is_zero else factor * f for f in self.terms))
