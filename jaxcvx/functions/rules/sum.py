"""Sums of functions, and the function that is no term at all."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_array, declared_dtype, default_dtype
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.autodiff import as_function
from jaxcvx.functions.rules.intercept import OnCoefficients

MOST_FREE = 32
"""Up to this many unpenalised entries, making a dual point feasible counts as cheap."""


class Zero(Function):
    """f(x) = 0: the part of a split that no term went to."""

    is_zero = True
    convex = True
    smooth = True
    smoothness = 0.0
    lipschitz = 0.0
    floor = 0.0
    quadratic = True
    separable = True

    def __call__(self, x: Tree) -> jax.Array:
        return tree.number(0, x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return x

    def project(self, x: Tree) -> Tree:
        return x

    def conjugate(self, v: Tree) -> jax.Array:
        return jnp.where(tree.max_abs(v) == 0, tree.number(0, v), jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        return tree.number(tree.max_abs(v) == 0, v)

    def unpenalised(self, x: Tree) -> Tree | None:
        few = tree.size(x) <= MOST_FREE
        return jax.tree.map(lambda u: jnp.ones(u.shape, bool), x) if few else None

    def on_rows(self, index: jax.Array, shape: tuple[int, ...]) -> Function:
        return self


class Constant(Module):
    """A number added to a problem. It is kept apart, so that it cannot blur any tolerance."""

    def __init__(self, value: Any) -> None:
        self.value = as_array(value, "the constant", shape=(), dtype=default_dtype())


def every(name: str) -> Any:
    """A declaration that holds if it does for all `terms`."""
    return property(lambda self: all(getattr(term, name) for term in self.terms))


def total_of(name: str) -> Any:
    """A constant that is the sum of those of the `terms`, if all are known."""

    def add_up(self: Terms) -> Any:
        values = [getattr(term, name) for term in self.terms]
        return None if any(value is None for value in values) else sum(values)

    return property(add_up)


class Terms(Function):
    """A function made from several functions of the same x."""

    terms: tuple[Function, ...]

    convex = every("convex")

    @property
    def nonconvex(self) -> bool:
        return any(term.nonconvex for term in self.terms)

    @property
    def intercept(self) -> bool:
        return any(term.intercept for term in self.terms)

    @property
    def shape(self) -> Any:
        return next((term.shape for term in self.terms if term.shape is not None), None)

    @property
    def dtype(self) -> Any:
        # Sets and penalties follow the data: a float64 bound does not widen a float32 loss.
        costs = [term.dtype for term in self.terms if not term.is_set]
        return declared_dtype(*costs) or declared_dtype(*(term.dtype for term in self.terms))

    def zeros(self, dtype: Any) -> Tree | None:
        # A term that fixes the shape goes before one whose arrays merely broadcast to it.
        terms = sorted(self.terms, key=lambda term: term.shape is None)
        x = next((x for x in (term.zeros(dtype) for term in terms) if x is not None), None)
        return None if x is None else self.interior(x)

    def interior(self, origin: Tree) -> Tree:
        return functools.reduce(lambda x, term: term.interior(x), self.terms, origin)

    def check_point(self, x: Tree) -> None:
        for term in self.terms:
            term.check_point(x)

    def hoisted(self, x: Tree) -> Function:
        return self.replace(terms=tuple(term.hoisted(x) for term in self.terms))


class Sum(Terms):
    """f₁ + … + fₙ + constants. Made by `+`."""

    constants: tuple[Constant, ...] = ()

    smooth = every("smooth")
    quadratic = every("quadratic")
    linear = every("linear")
    separable = every("separable")
    is_set = every("is_set")
    smoothness = total_of("smoothness")
    lipschitz = total_of("lipschitz")

    @property
    def constant(self) -> Scalar:
        return sum(constant.value for constant in self.constants)

    @property
    def floor(self) -> Any:
        floor = total_of("floor").fget(self)
        return None if floor is None else floor + self.constant

    @property
    def strong_convexity(self) -> Any:
        known = [m for m in (term.strong_convexity for term in self.terms) if m is not None]
        return sum(known) if known and self.convex else None

    @property
    def bounded(self) -> bool:
        return any(term.bounded for term in self.terms)

    @property
    def name(self) -> str:
        return " + ".join(term.name for term in self.terms)

    def __call__(self, x: Tree) -> jax.Array:
        return sum(term(x) for term in self.terms) + self.constant

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        value, gradient = tree.total(term.value_and_subgradient(x) for term in self.terms)
        return value + self.constant, gradient

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return self._merged("prox").prox(x, step_size)

    def conjugate(self, v: Tree) -> jax.Array:
        return self._merged("conjugate").conjugate(v) - self.constant

    def project(self, x: Tree) -> Tree:
        return self._merged("project").project(x)

    def lmo(self, direction: Tree) -> Tree:
        return self._merged("lmo").lmo(direction)

    def dual_scale(self, v: Tree) -> Scalar:
        return self._merged("conjugate").dual_scale(v)

    def unpenalised(self, x: Tree) -> Tree | None:
        merged, rest = merge_terms(self.terms)
        return None if rest else merged.unpenalised(x)

    def empty(self, x: Tree = None) -> Any:
        merged, rest = merge_terms(self.terms)
        return functools.reduce(operator.or_, (term.empty(x) for term in (merged, *rest)))

    def supports(self, operation: str) -> bool:
        merged, rest = merge_terms(self.terms)
        return not rest and merged.supports(operation)

    def _merged(self, operation: str) -> Function:
        if not self.supports(operation):
            raise self._lacks(operation)
        return merge_terms(self.terms)[0]

    def cost(self, x: Tree) -> jax.Array:
        return sum(term.cost(x) for term in self.terms) + self.constant

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        absolute, relative = zip(*(term.violation(x) for term in self.terms), strict=True)
        return functools.reduce(jnp.maximum, absolute), functools.reduce(jnp.maximum, relative)

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        # No term gets `free`: the slopes need only cancel there, not vanish one by one.
        values, gradients, minorants = zip(*(term.evaluate(x) for term in self.terms), strict=True)
        minorant = Minorant(
            tree.total(m.slope for m in minorants),
            lambda s: sum(m.offset(s) for m in minorants) + self.constant,
            sum(m.size for m in minorants),
        )
        return Evaluation(sum(values) + self.constant, tree.total(gradients), minorant)

    def diagonal(self, x: Tree) -> Tree | None:
        return next((d for d in (term.diagonal(x) for term in self.terms) if d is not None), None)

    def scaled(self, factor: Scalar) -> Function:
        constants = tuple(Constant(factor * c.value) for c in self.constants)
        return Sum(tuple(factor * term for term in self.terms), constants)

    def __repr__(self) -> str:
        return " + ".join([*map(repr, self.terms), *(str(c.value) for c in self.constants)])


def as_sum(problem: Any) -> Sum:
    """Any problem as a flat sum."""
    problem = as_function(problem)
    return problem if isinstance(problem, Sum) else Sum((problem,))


def sum_of(terms: Sequence[Function]) -> Function:
    """Terms that already agree about the intercept, as one function."""
    return Sum(tuple(terms)) if len(terms) > 1 else terms[0] if terms else Zero()


def add(left: Any, right: Any) -> Function:
    """`left + right`, each a function, a bare callable or a number."""
    terms: list[Function] = []
    constants: list[Constant] = []
    for side in (left, right):
        if callable(side):
            terms += as_sum(side).terms
            constants += as_sum(side).constants
        else:
            constants.append(Constant(side))
    return Sum(aligned(terms), tuple(constants))


def aligned(terms: Sequence[Function]) -> tuple[Function, ...]:
    """The terms, made to agree about the intercept and checked to agree about the shape."""
    if any(term.intercept for term in terms):
        # A user's own function (intercept is None) is given the pair as it is.
        terms = [OnCoefficients(t) if t.intercept is False else t for t in terms]
    shaped = [term for term in terms if term.shape is not None]
    for term in shaped:
        if term.shape != shaped[0].shape:
            raise ValueError(
                f"Cannot combine {shaped[0].name}, which needs x of shape {list(shaped[0].shape)}, "
                f"and {term.name}, which needs {list(term.shape)}."
            )
    return tuple(terms)


def merge_terms(terms: Sequence[Function]) -> tuple[Function, list[Function]]:
    """The first term with all others merged in that have a closed form with it; and the rest."""
    if not terms:
        return Zero(), []
    merged, rest = terms[0], []
    for term in terms[1:]:
        if (both := merged.merge(term) or term.merge(merged)) is None:
            rest.append(term)
        else:
            merged = both
    return merged, rest
