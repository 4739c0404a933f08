"""Losses for two classes. Labels are ±1 or 0/1; m = yz with y = ±1 is the margin."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, sharding
from jaxcvx.core.logarithm import log1p_unit, log_positive
from jaxcvx.core.module import complaint, require
from jaxcvx.functions.losses.loss import Loss


class MarginLoss(Loss):
    """A loss that depends on the margin alone."""

    classifies = True

    def targets(self) -> jax.Array:
        return jnp.where(self.y > 0, 1, self.negative_label)

    def read_targets(self, y: Any) -> jax.Array:
        y = super().read_targets(y)
        labels = sharding.inspectable(y)
        if not arrays.is_traced(y) and not _two_classes(labels):
            found = sharding.distinct(labels)
            listed = ", ".join(f"{label:g}" for label in found[:5]) + ", …" * (len(found) > 5)
            remedy = "use Softmax for more than two classes" if len(found) > 2 else "use ±1 or 0/1"
            raise ValueError(complaint(f"y has {len(found)} distinct labels ({listed}); {remedy}."))
        require(_two_classes, labels, message="y must be ±1 or 0/1.")
        self.negative_label = arrays.on_device(labels.min())
        return arrays.on_device(2 * (labels > 0).astype(y.dtype) - 1)


def _two_classes(y: Any) -> Any:
    return ((y == 1) | (y == 0)).all() | (abs(y) == 1).all()


def _in_unit_interval(p: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.where((p >= 0) & (p <= 1), value, jnp.inf)


def _tail(t: jax.Array) -> jax.Array:
    """The sigmoid of −|t|. Value, slope and curvature all start here, so a pass computes it once."""
    small = jnp.exp(-abs(t))
    return small / (1 + small)


@jax.custom_jvp
def _softplus(t: jax.Array) -> jax.Array:
    return jnp.maximum(t, 0) - log1p_unit(-_tail(t))


def _sigmoid(t: jax.Array) -> jax.Array:
    return jnp.where(t > 0, 1 - _tail(t), _tail(t))


_smooth_sigmoid = jax.custom_jvp(_sigmoid)
_smooth_sigmoid.defjvps(lambda dt, _, t: dt * _smooth_sigmoid(t) * _smooth_sigmoid(-t))
_softplus.defjvps(lambda dt, _, t: dt * _smooth_sigmoid(t))


class Logistic(MarginLoss):
    """The weighted mean of log(1 + exp(−m)).

    >>> cx.Logistic([[2], [-4]], [1, 0]).subgradient([0]).tolist()
    [-1.5]
    """

    floor = 0.0
    smooth = True
    strictly_convex = True
    max_curvature = 0.25

    def row_value(self, z: jax.Array) -> jax.Array:
        return _softplus(-(self.y * z))

    def row_slope(self, z: jax.Array) -> jax.Array:
        return -self.y * _smooth_sigmoid(-(self.y * z))

    def row_curvature(self, z: jax.Array) -> jax.Array:
        return (tail := _tail(-(self.y * z))) * (1 - tail)

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        p = -self.y * slope
        less = jnp.minimum(p, 1 - p)
        normal = jnp.where(less >= jnp.finfo(p.dtype).tiny, less, 1)
        entropy = less * log_positive(normal) + (1 - less) * log1p_unit(-jnp.maximum(less, 0))
        return _in_unit_interval(p, entropy)


class Hinge(MarginLoss):
    """The weighted mean of max(0, 1 − m).

    >>> float(cx.Hinge([[2], [1]], [1, -1])([1]))
    1.0
    """

    floor = 0.0

    def row_value(self, z: jax.Array) -> jax.Array:
        return jnp.maximum(1 - self.y * z, 0)

    def row_slope(self, z: jax.Array) -> jax.Array:
        return jnp.where(self.y * z < 1, -self.y, 0)

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        return _in_unit_interval(-self.y * slope, self.y * slope)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        return z + self.y * jnp.clip(1 - self.y * z, 0, step_size)


class SquaredHinge(MarginLoss):
    """The weighted mean of max(0, 1 − m)².

    >>> float(cx.SquaredHinge([[2], [1]], [1, -1])([1]))
    2.0
    """

    floor = 0.0
    smooth = True
    max_curvature = 2.0
    # Only where it curves; but that is the metric in which a dual point stays in its domain.
    strictly_convex = True

    def _shortfall(self, z: jax.Array) -> jax.Array:
        return jnp.where(self.y * z >= 1, 0, 1 - self.y * z)

    def row_value(self, z: jax.Array) -> jax.Array:
        return self._shortfall(z) ** 2

    def row_slope(self, z: jax.Array) -> jax.Array:
        return -2 * self.y * self._shortfall(z)

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        p = -self.y * slope
        return jnp.where(p >= 0, p * (p / 4 - 1), jnp.inf)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        return z - step_size / (1 + 2 * step_size) * self.row_slope(z)
