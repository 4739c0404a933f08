"""Negative log-likelihoods of counts and of several classes."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, sharding, tree
from jaxcvx.core.module import complaint, require
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.penalties.entropy import x_log_x
from jaxcvx.functions.roots import omega_shares, wright_omega
from jaxcvx.functions.sets.set import SLACK


class Poisson(Loss):
    """The weighted mean of exp(z) − yz, for counts or rates y ≥ 0.

    >>> cx.Poisson([[1], [2]], [3, 0]).subgradient([0]).tolist()
    [0.0]
    """

    smooth = True
    strictly_convex = True

    def read_targets(self, y: Any) -> jax.Array:
        y = super().read_targets(y)
        require(lambda y: y >= 0, y, message="y must be non-negative.")
        return y

    @property
    def floor(self) -> Any:
        own = arrays.cast(self, self.X.work_dtype)
        return own.mean(own.y - x_log_x(own.y))

    def row_value(self, z: jax.Array) -> jax.Array:
        return jnp.exp(z) - self.y * z

    def row_slope(self, z: jax.Array) -> jax.Array:
        return jnp.exp(z) - self.y

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        rate = slope + self.y
        return jnp.where(rate >= 0, x_log_x(rate) - rate, jnp.inf)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        target, log_step = z + step_size * self.y, jnp.log(jnp.where(step_size == 0, 1, step_size))
        omega = wright_omega(target + log_step)
        # Two forms of one number; each cancels where the other does not.
        u = jnp.where(omega > 1, jnp.log(jnp.maximum(omega, 1)) - log_step, target - omega)
        return jnp.where(step_size == 0, z, u)


class Softmax(Loss):
    """The weighted mean of log Σ exp(z_k) − z_y. The coefficients have shape (features, classes).

    The classes are the distinct integers in y, in ascending order. With `n_classes`, which a traced
    y needs, they are 0 to `n_classes` − 1, whether or not all occur.

    >>> cx.Softmax([[1], [2]], [0, 1]).subgradient([[0, 0]]).tolist()
    [[0.25, -0.25]]
    """

    floor = 0.0
    smooth = True
    strictly_convex = True  # apart from the constant that all classes share
    max_curvature = 0.5
    classifies = True

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        n_classes: int | None = None,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        super().__init__(X, y, weights=weights, intercept=intercept, offset=offset)
        labels = self.X.per_row(y, "y")
        with sharding.now(labels):
            labels = labels.astype(np.int32) if labels.dtype == bool else labels
        require(lambda y: y % 1 == 0, labels, message="y must hold integer labels.")
        if n_classes is not None:
            count = arrays.as_count(n_classes, "n_classes", least=2)
            message = f"with n_classes={count}, the labels in y must be 0 to {count - 1}."
            require(lambda y: (y >= 0) & (y < count), labels, message=message)
            classes = np.arange(count).astype(labels.dtype)
        elif arrays.is_traced(labels):
            raise TypeError(complaint("y is traced, so its classes are unknown; give n_classes=."))
        elif len(classes := sharding.distinct(labels)) < 2:
            raise ValueError(complaint(f"y has only the label {classes[0]:g}; give n_classes=."))
        with sharding.now(labels):
            self.y = arrays.on_device(labels[:, None] == classes[None], self.y.dtype)
        self.classes = arrays.on_device(classes)

    def targets(self) -> jax.Array:
        return self.classes[jnp.argmax(self.y, axis=1)]

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.y.shape[1:]

    def _odds(self, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Whether each class is the true one; exp(z − max z) of the others; and max z − z_y.

        The classes come first, so that the arithmetic runs along the rows.
        """
        index = jnp.arange(self.y.shape[1], dtype=self.y.dtype)
        true = index[:, None] == jnp.sum(self.y * index[None], axis=1)[None]
        top = lax.stop_gradient(jnp.max(z.T, axis=0))
        lead = top - jnp.sum(jnp.where(true, z.T, 0), axis=0)
        return true, jnp.where(true, 0, jnp.exp(z.T - top[None])), lead

    def _shares(self, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """`true`, and the probabilities: of the other classes, of those together, of the true one."""
        true, others, lead = self._odds(z)
        rest, own = jnp.sum(others, axis=0)[None], jnp.exp(-lead)[None]
        scale = 1 / (rest + own)
        return true, others * scale, rest * scale, own * scale

    def row_value(self, z: jax.Array) -> jax.Array:
        _, others, lead = self._odds(z)
        return lead + jnp.log1p(jnp.sum(others, axis=0) + jnp.expm1(-lead))

    def row_slope(self, z: jax.Array) -> jax.Array:
        true, others, rest, _ = self._shares(z)
        return jnp.where(true, -rest, others).T  # unlike p − 1, this stays accurate as p nears 1

    def row_curvature(self, z: jax.Array) -> jax.Array:
        """The diagonal of each row's Hessian."""
        true, others, rest, own = self._shares(z)
        return jnp.where(true, own * rest, others * (1 - others)).T

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        own, slack = jnp.sum(self.y * slope, axis=1), SLACK * tree.eps(slope)
        entropy = jnp.sum(x_log_x((1 - self.y) * slope), axis=1)
        entropy += (1 + own) * jnp.log1p(jnp.where(own > -1, own, 0))
        # The other classes get no slack: times a huge entry of X, it would cancel a real gradient.
        in_simplex = jnp.all(slope + self.y >= -slack * self.y, axis=1)
        in_simplex &= abs(slope.sum(axis=1)) <= slack
        return jnp.where(in_simplex, entropy, jnp.inf)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        step = jnp.where(step_size == 0, 1, step_size)
        target = z + step * self.y
        return jnp.where(step_size == 0, z, target - omega_shares(target, step))

    def balanced(self, slopes: jax.Array) -> jax.Array:
        """The rows of each class shrink by one factor, which keeps them in the domain.

        The slopes summed by class are the rates of a Markov chain, and the factors that balance
        them are its stationary distribution.
        """
        present = jnp.sum(self.weigh(self.y), axis=0, keepdims=True) > 0
        others = jnp.where(present, (1 - self.y) * slopes, 0)
        slopes = others - self.y * jnp.sum(others, axis=1, keepdims=True)
        rates = self.weigh(slopes).T @ self.y
        rates = tree.ratio(rates, tree.max_abs(rates))
        factors = jnp.maximum(1 - jnp.linalg.pinv(rates) @ jnp.sum(rates, axis=1), 0)
        factors = tree.ratio(factors, jnp.max(jnp.where(present, factors[None], 0)))
        return slopes * (self.y @ factors)[:, None]
