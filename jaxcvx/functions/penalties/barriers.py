"""Logarithmic barriers: smooth inside an open cone, and infinite outside."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import require
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.weighted import Weighted, spread
from jaxcvx.functions.sets.set import SLACK
from jaxcvx.functions.spectral import check_matrix, map_eigenvalues, symmetric


def _barrier_prox(u: jax.Array, reach: jax.Array) -> jax.Array:
    """The positive root of p² − u·p − reach, in the form that does not cancel."""
    root = tree.safe_sqrt(u * u + 4 * reach)
    return jnp.where(u < 0, tree.ratio(2 * reach, root - u), (u + root) / 2)


def _minus_log(u: jax.Array) -> jax.Array:
    return jnp.where(u <= 0, jnp.inf, -jnp.log(jnp.where(u <= 0, 1, u)))


class LogBarrier(Weighted):
    """−Σ weightᵢ·log xᵢ on x > 0. The weights are positive.

    >>> cx.LogBarrier(2.0).prox([1.0, -1.0], 1.0).tolist()
    [2.0, 1.0]
    """

    smooth = True
    separable = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight)
        require(lambda w: w > 0, self.weight, message="weight must be positive.")

    def interior(self, origin: Tree) -> Tree:
        return jax.tree.map(jnp.ones_like, origin)

    def __call__(self, x: Tree) -> jax.Array:
        u, weight, _ = self.entries(x)
        return jnp.sum(weight * _minus_log(u))

    def subgradient(self, x: Tree) -> Tree:
        u, weight, restore = self.entries(x)
        return restore(-tree.ratio(weight, jnp.where(u < 0, 0, u)))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        u, weight, restore = self.entries(x)
        return restore(_barrier_prox(u, spread(step_size, x) * weight))

    def conjugate(self, v: Tree) -> jax.Array:
        v, weight, _ = self.entries(v)
        return jnp.sum(weight * (_minus_log(-v / weight) - 1))

    def scaled(self, factor: Scalar) -> Any:
        return None  # a factor of 0 must not become a weight


def _factor(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether x is positive definite, and its Cholesky factor or else the identity."""
    definite = jnp.all(jnp.diag(jnp.linalg.cholesky(jax.lax.stop_gradient(x))) > 0)
    return definite, jnp.linalg.cholesky(jnp.where(definite, x, jnp.eye(len(x), dtype=x.dtype)))


def _minus_log_det(x: jax.Array) -> jax.Array:
    definite, factor = _factor(x)
    return jnp.where(definite, -2 * jnp.sum(jnp.log(jnp.diag(factor))), jnp.inf)


class NegativeLogDet(Function):
    """−weight·log det of the symmetric part of a matrix x, where that is positive definite.

    >>> precision = cx.solve(cx.Linear([[2.0, 1.0], [1.0, 1.0]]) + cx.NegativeLogDet()).x
    >>> precision.round(3).tolist()
    [[1.0, -1.0], [-1.0, 2.0]]
    """

    convex = True
    smooth = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = arrays.as_number(weight, "weight", positive=True)

    def check_point(self, x: Tree) -> None:
        check_matrix(x, self.name, square=True)

    def interior(self, origin: Tree) -> Tree:
        self.check_point(origin)
        return jnp.eye(len(origin), dtype=origin.dtype)

    def __call__(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return self.weight * _minus_log_det(x)

    def subgradient(self, x: Tree) -> Tree:
        self.check_point(x)
        definite, factor = _factor(x)
        inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(x), dtype=x.dtype))
        return jnp.where(definite, -self.weight * symmetric(inverse), 0)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        self.check_point(x)
        return map_eigenvalues(_barrier_prox, x, step_size * self.weight) + (x - x.T) / 2

    def conjugate(self, v: Tree) -> jax.Array:
        self.check_point(v)
        value = self.weight * (_minus_log_det(-v / self.weight) - len(v))
        skew = tree.max_abs(v - v.T) > SLACK * tree.eps(v) * tree.scaled_norm(v)
        return jnp.where(skew, jnp.inf, value)
