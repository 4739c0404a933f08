"""Convex functions with given values and slopes at given points."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout, improve_weights


class Interpolant(Function):
    """The largest of the affine functions `values[i] + ⟨slopes[i], x − points[i]⟩`, times `scale`.

    Where several pieces tie, the subgradient is that of the piece whose point is nearest.
    """

    convex = True

    def __init__(self, points: Any, slopes: Any, values: Any, scale: Any, **constants: Any) -> None:
        self.points, self.slopes, self.values, self.scale = points, slopes, values, scale
        vars(self).update(constants)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape[-1:]

    @property
    def dtype(self) -> Any:
        return self.points.dtype

    def __call__(self, x: jax.Array) -> jax.Array:
        pieces = self._pieces(x)
        # The semidefinite program resolves a tie to about half the digits.
        tied = pieces >= jnp.max(pieces) - 10 * tree.eps(x) ** 0.5 * jnp.max(abs(self.values))
        distances = jnp.sum((x - self.points) ** 2, axis=1)
        chosen = pieces[jnp.argmin(jnp.where(tied, distances, jnp.inf))]
        return self.scale * (chosen + lax.stop_gradient(jnp.max(pieces) - chosen))

    def _pieces(self, x: jax.Array) -> jax.Array:
        return self.values + jnp.sum(self.slopes * (x - self.points), axis=1)

    def _weights(self, x: jax.Array, step_size: Scalar) -> jax.Array:
        """Solve the dual of the prox of the unscaled maximum, for the weights of the slopes."""
        pieces, gram = lax.stop_gradient((self._pieces(x), step_size * self.slopes @ self.slopes.T))
        count = len(pieces)
        weights = jax.nn.one_hot(jnp.argmax(pieces - jnp.diag(gram) / 2), count, dtype=x.dtype)
        live = jnp.ones(count, bool)
        return weights + improve_weights(
            WeightLayout(1, count), gram, gram @ weights - pieces, weights, live
        )


class ProximableInterpolant(Interpolant):
    """An `Interpolant` with its prox, which is a quadratic program over a simplex."""

    def prox(self, x: jax.Array, step_size: Scalar) -> jax.Array:
        step_size = step_size * self.scale
        return x - step_size * self._weights(x, step_size) @ self.slopes


class SmoothInterpolant(Interpolant):
    """`scale` = L − μ times the Moreau envelope of the largest affine function, plus μ‖x‖²/2."""

    smooth = True

    def __call__(self, x: jax.Array) -> jax.Array:
        weights = self._weights(x, 1.0)
        envelope = weights @ self._pieces(x) - jnp.sum((weights @ self.slopes) ** 2) / 2
        return self.scale * envelope + (self.smoothness - self.scale) * (x @ x) / 2

    def prox(self, x: jax.Array, step_size: Scalar) -> jax.Array:
        shrink = 1 + step_size * (self.smoothness - self.scale)
        x, step_size = x / shrink, step_size * self.scale / shrink
        return x - step_size * self._weights(x, 1 + step_size) @ self.slopes
