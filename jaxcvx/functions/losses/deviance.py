"""Half the deviance of generalised linear models under a log link: the mean is μ = exp(z)."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.arrays import as_number
from jaxcvx.core.module import require
from jaxcvx.core.tree import Scalar
from jaxcvx.functions.losses.loss import Loss


class _Deviance(Loss):
    smooth = True
    strictly_convex = True

    def _log_targets(self) -> jax.Array:
        return jnp.log(jnp.where(self.y > 0, self.y, 1))


class Tweedie(_Deviance):
    """The weighted mean of half the Tweedie deviance, for the variance μ^power, 1 ≤ power ≤ 2.

    Power 1 is the Poisson deviance. Power 2 is the gamma deviance, which needs y > 0; the others take
    y ≥ 0. It is the loss of scikit-learn's `TweedieRegressor` with `link="log"`.

    >>> round(cx.solve(cx.Tweedie([[1], [1]], [0, 4], power=1.5), tol=1e-12).x.item(), 5)
    0.69315
    """

    floor = 0.0

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        power: Scalar = 1.5,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        super().__init__(X, y, weights=weights, intercept=intercept, offset=offset)
        self.power = as_number(power, "power")
        require(lambda p: (p >= 1) & (p <= 2), self.power, message="power must be from 1 to 2.")
        require(
            lambda y, p: (y > 0) | ((y == 0) & (p < 2)),
            self.y,
            self.power,
            message="y must be non-negative, and positive at power=2.",
        )

    def row_value(self, z: jax.Array) -> jax.Array:
        a, log_y = 2 - self.power, self._log_targets()
        positive = _integral(a, z - log_y) - _integral(a - 1, z - log_y)
        at_zero = jnp.exp(a * z) / jnp.where(a > 0, a, 1)
        return jnp.where(self.y > 0, jnp.exp(a * log_y) * positive, at_zero)

    def row_slope(self, z: jax.Array) -> jax.Array:
        falling = jnp.exp((1 - self.power) * jnp.where(self.y > 0, z, 0))
        return jnp.exp((2 - self.power) * z) - self.y * falling


def _integral(a: Scalar, r: jax.Array) -> jax.Array:
    """That of exp(a·t) from 0 to r, with its limit and its derivative at a = 0."""
    return jnp.where(a == 0, r + a * r * r / 2, jnp.expm1(a * r) / jnp.where(a == 0, 1, a))


class NegativeBinomial(_Deviance):
    """The weighted mean of half the negative binomial deviance, for counts y ≥ 0.

    The variance is μ + dispersion·μ². As the dispersion falls to 0, the fit tends to `Poisson`'s.

    >>> round(cx.solve(cx.NegativeBinomial([[1], [1]], [0, 4]), tol=1e-12).x.item(), 5)
    0.69315
    """

    floor = 0.0

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        dispersion: Scalar = 1.0,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        super().__init__(X, y, weights=weights, intercept=intercept, offset=offset)
        self.dispersion = as_number(dispersion, "dispersion", positive=True)
        require(lambda y: y >= 0, self.y, message="y must be non-negative.")

    def row_value(self, z: jax.Array) -> jax.Array:
        alpha, y = self.dispersion, self.y
        rise = jax.nn.softplus(z + jnp.log(alpha)) - jnp.log1p(alpha * y)
        return y * (self._log_targets() - z) + (y + 1 / alpha) * rise

    def row_slope(self, z: jax.Array) -> jax.Array:
        t = z + jnp.log(self.dispersion)
        return jax.nn.sigmoid(t) / self.dispersion - self.y * jax.nn.sigmoid(-t)
