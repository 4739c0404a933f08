"""The small operators that the standard form is built with."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import static
from jaxcvx.core.tree import Scalar
from jaxcvx.duality.conic.rows import Layout
from jaxcvx.functions.sets.constraint import Constraint
from jaxcvx.linear import Operator
from jaxcvx.linear.operator import along_rows


class Identity(Operator):
    """A multiple of the identity."""

    size: int = static()
    factor: float = static(default=1.0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def matvec(self, x: jax.Array) -> jax.Array:
        return x if self.factor == 1 else self.factor * x

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.matvec(y)

    @property
    def entries(self) -> int:
        return self.size


class Copies(Operator):
    """`count` identities, one below the other."""

    size: int = static()
    count: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.count * self.size, self.size

    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([x] * self.count)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return jnp.sum(y.reshape(self.count, self.size, *y.shape[1:]), axis=0)


class RowScaled(Operator):
    """An operator with its rows multiplied by a number, or by one number each."""

    weights: Scalar
    operator: Operator

    @property
    def shape(self) -> tuple[int, ...]:
        return self.operator.shape

    def matvec(self, x: jax.Array) -> jax.Array:
        return along_rows(self.weights, x) * self.operator.matvec(x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.operator.rmatvec(along_rows(self.weights, y) * y)

    def dense(self, dtype: Any) -> jax.Array:
        matrix = self.operator.dense(dtype)
        return along_rows(self.weights, matrix) * matrix


class Congruence(Operator):
    """BᵀWB for a symmetric W."""

    outer: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[1], self.outer.shape[1]

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.outer.rmatvec(self.inner.matvec(self.outer.matvec(x)))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.matvec(y)

    def dense(self, dtype: Any) -> jax.Array:
        matrix = self.outer.dense(dtype)
        return jnp.tensordot(matrix, self.inner.matvec(matrix), (0, 0))


class OnColumns(Operator):
    """U ↦ AU for a flattened U with `count` columns."""

    A: Operator
    count: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n * self.count for n in self.A.shape)

    def _apply(self, product: Any, u: jax.Array) -> jax.Array:
        return product(u.reshape(len(u) // self.count, -1)).reshape(-1, *u.shape[1:])

    def matvec(self, x: jax.Array) -> jax.Array:
        return self._apply(self.A.matvec, x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self._apply(self.A.rmatvec, y)


class ConstraintJacobian(Operator):
    """The Jacobian of a constraint's residuals at a point. It is never stored."""

    point: jax.Array
    constraint: Constraint
    layout: Layout = static()
    shape: tuple[int, int] = static()

    def _residuals(self, u: jax.Array) -> jax.Array:
        return self.constraint.residuals(self.layout.restore(u))

    def matvec(self, x: jax.Array) -> jax.Array:
        if x.ndim > 1:
            return jax.vmap(self.matvec, 1, 1)(x)
        return jax.jvp(self._residuals, (self.point,), (x,))[1]

    def rmatvec(self, y: jax.Array) -> jax.Array:
        if y.ndim > 1:
            return jax.vmap(self.rmatvec, 1, 1)(y)
        return tree.flat(jax.vjp(self._residuals, self.point)[1](y))


def diagonal_matrix(entries: jax.Array) -> Operator:
    return RowScaled(entries, Identity(len(entries)))
