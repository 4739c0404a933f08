"""Vector algebra on pytrees of arrays."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

Tree: TypeAlias = Any
Scalar: TypeAlias = Any
"""A Python number, or an array or tracer of shape ()."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Vector:
    """A pytree with `+`, `-` and products with a scalar, so that an update reads as its formula.

    >>> x, g = vectors({"w": 1.0}, {"w": 4.0})
    >>> (x - 0.5 * g).tree
    {'w': -1.0}
    """

    tree: Tree

    __array_ufunc__ = None  # makes NumPy hand `numpy_scalar * vector` to `__rmul__`

    def __add__(self, other: Vector) -> Vector:
        return Vector(add(self.tree, other.tree))

    def __sub__(self, other: Vector) -> Vector:
        return Vector(sub(self.tree, other.tree))

    def __rmul__(self, a: Scalar) -> Vector:
        return Vector(scale(a, self.tree))

    def __truediv__(self, a: Scalar) -> Vector:
        return Vector(jax.tree.map(lambda u: u / a, self.tree))


def vectors(*trees: Tree) -> tuple[Vector, ...]:
    """Each of the trees as a `Vector`."""
    return tuple(map(Vector, trees))


def add(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(operator.add, x, y)


def sub(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(operator.sub, x, y)


def scale(a: Scalar, x: Tree) -> Tree:
    return jax.tree.map(lambda u: a * u, x)


def move(x: Tree, a: Scalar, direction: Tree) -> Tree:
    """x + a·direction."""
    return jax.tree.map(lambda u, d: u + a * d, x, direction)


def total(trees: Iterable[Tree]) -> Tree:
    """The sum of one or more trees."""
    return functools.reduce(add, trees)


def sum_of(term: Callable[..., Any], *trees: Tree) -> jax.Array:
    """The sum over all entries of `term`, applied leaf by leaf."""
    return total(jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(term, *trees)))


def max_of(term: Callable[..., Any], *trees: Tree) -> jax.Array:
    """The largest entry of `term`, applied leaf by leaf, and at least 0."""
    leaves = jax.tree.leaves(jax.tree.map(term, *trees))
    return functools.reduce(jnp.maximum, (jnp.max(leaf, initial=0) for leaf in leaves))


def dot(x: Tree, y: Tree) -> jax.Array:
    return sum_of(operator.mul, x, y)


def abs_dot(x: Tree, y: Tree) -> jax.Array:
    """Σ|xᵢyᵢ|: the size against which the rounding error of `dot` is measured."""
    return sum_of(lambda u, v: jnp.abs(u * v), x, y)


def max_abs(x: Tree) -> jax.Array:
    return max_of(jnp.abs, x)


def norm(x: Tree) -> jax.Array:
    """The Euclidean norm, with derivative 0 at the origin."""
    return safe_sqrt(dot(x, x))


def scaled_norm(x: Tree) -> jax.Array:
    """The Euclidean norm of entries whose squares might overflow or vanish; two passes."""
    if not size(x):
        return number(0, x)
    largest = jax.lax.stop_gradient(max_abs(x))
    return largest * norm(jax.tree.map(lambda u: ratio(u, largest), x))


def safe_sqrt(a: Scalar) -> jax.Array:
    """√max(a, 0), with derivative 0 rather than infinity at 0. NaN stays NaN."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def ratio(a: Any, b: Any, otherwise: Any = 0) -> jax.Array:
    """a / b, or `otherwise` where b is 0, with no NaN in the value or its derivative."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def zeros_like(x: Tree) -> Tree:
    return jax.tree.map(lambda u: jnp.zeros(u.shape, u.dtype), x)


def where(condition: Any, x: Tree, y: Tree) -> Tree:
    """x if `condition` else y. A leaf that both share stays as it is, so lanes still share it."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), x, y)


def all_finite(x: Tree) -> jax.Array:
    return functools.reduce(operator.and_, (jnp.all(jnp.isfinite(u)) for u in jax.tree.leaves(x)))


def size(x: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def dtype(x: Tree) -> Any:
    return jax.tree.leaves(x)[0].dtype


def eps(x: Tree) -> float:
    """The machine precision of x."""
    return float(jnp.finfo(dtype(x)).eps)


def number(value: Scalar, x: Tree) -> jax.Array:
    """`value` in the dtype of x and not weakly typed, as the carry of a loop needs it."""
    return jnp.asarray(value, dtype(x))


def ravel(x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """All entries as one vector, and the way back."""
    if isinstance(x, jax.Array):
        return x.ravel(), lambda flat: flat.reshape(x.shape)
    return ravel_pytree(x)


def flat(x: Tree) -> jax.Array:
    return ravel(x)[0]
