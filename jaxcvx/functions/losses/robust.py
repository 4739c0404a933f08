"""Losses that grow only linearly in the residual r = y − z."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.tree import Scalar
from jaxcvx.functions.losses.loss import Loss


def within(slope: jax.Array, least: Scalar, most: Scalar, value: jax.Array) -> jax.Array:
    """`value` where least ≤ slope ≤ most up to rounding, and infinity elsewhere."""
    room = 1 + 2 * tree.eps(slope)
    return jnp.where((slope >= room * least) & (slope <= room * most), value, jnp.inf)


class _Kinked(Loss):
    """Linear in z on either side of y, with the two `slopes`."""

    floor = 0.0

    @property
    def slopes(self) -> tuple[Scalar, Scalar]:
        raise NotImplementedError

    def row_value(self, z: jax.Array) -> jax.Array:
        return self.row_slope(z) * (z - self.y)

    def row_slope(self, z: jax.Array) -> jax.Array:
        least, most = self.slopes
        return jnp.where(z < self.y, least, jnp.where(z > self.y, most, jnp.zeros_like(z)))

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        return within(slope, *self.slopes, slope * self.y)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        least, most = self.slopes
        return jnp.clip(self.y, z - step_size * most, z - step_size * least)


class AbsoluteError(_Kinked):
    """The weighted mean of |y − z|.

    >>> float(cx.AbsoluteError([[1], [2]], [3, 0])([1]))
    2.0
    """

    @property
    def slopes(self) -> tuple[Scalar, Scalar]:
        return -1.0, 1.0


class Quantile(_Kinked):
    """The weighted mean of max(τr, (τ − 1)r), with r = y − z and 0 < τ < 1.

    >>> float(cx.Quantile([[1], [2]], [3, 0], tau=0.75)([1]))
    1.0
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        tau: Scalar = 0.5,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        super().__init__(X, y, weights=weights, intercept=intercept, offset=offset)
        self.tau = as_number(tau, "tau", positive=True, below=1)

    @property
    def slopes(self) -> tuple[Scalar, Scalar]:
        return -self.tau, 1 - self.tau


class Huber(Loss):
    """The weighted mean of r²/2 up to |r| = δ, and of δ(|r| − δ/2) beyond, with r = y − z.

    >>> float(cx.Huber([[1], [1]], [1, 4], delta=2.0)([0]))
    3.25
    """

    floor = 0.0
    of_residual = True
    smooth = True
    max_curvature = 1.0
    # Only where it curves; but that is the metric in which a dual point stays in its domain.
    strictly_convex = True

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        delta: Scalar = 1.0,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        super().__init__(X, y, weights=weights, intercept=intercept, offset=offset)
        self.delta = as_number(delta, "delta", positive=True)

    def row_value(self, z: jax.Array) -> jax.Array:
        slope = self.row_slope(z)
        return slope * (z - self.y - slope / 2)

    def row_slope(self, z: jax.Array) -> jax.Array:
        miss = z - self.y
        return jnp.where(abs(miss) > self.delta, self.delta * jnp.sign(miss), miss)

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        return within(slope, -self.delta, self.delta, slope * (slope / 2 + self.y))

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        return z - step_size * jnp.clip((z - self.y) / (1 + step_size), -self.delta, self.delta)
