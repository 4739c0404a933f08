"""The columns of X as proximal Newton sees them, and the coordinates in which it works.

Its point is one array: the coefficients, and then any intercept as a last row.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import lane_sum
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.operator import Operator, common_part, is_sparse


class Design(Module):
    """What is known of the columns, under the mean row weights of the lanes that share X.

    - `copy`, `shifts`: in float32 with an intercept, a dense X less a shift of each column, and those
      shifts; otherwise None. Products with X itself would lose the digits that a certificate needs.
    - `level`: what is taken off the targets and the intercept, for the same reason; or None.
    - `means`: with an intercept, those of the columns that are worked on.
    - `squares`, `variances`: their mean squares, about 0 and about `means`; never 0.
    - `leverages`: each row's squared norm in standardised columns, where rows are to be sampled.
    - `at_origin`: the loss where the point is 0.
    - `sparse_means`: those of a sparse X, where there is no intercept to take them up.
    """

    copy: Operator | None
    shifts: jax.Array | None
    level: jax.Array | None
    means: jax.Array | None
    squares: jax.Array
    variances: jax.Array
    leverages: jax.Array | None
    at_origin: jax.Array
    sparse_means: jax.Array | None

    @staticmethod
    def of(loss: Loss, dtype: Any, sampled: bool) -> Design:
        X, copy, shifts, means = loss.X, None, None, None
        shares = loss.weigh(jnp.ones(loss.n_terms, dtype))
        if loss.weights is not None:
            shares = lane_sum(jnp.nan_to_num(shares), X)
            shares /= jnp.sum(shares)
        if loss.intercept:
            if dtype == jnp.float32 and X.indexable and not is_sparse(X):
                shifts = common_part(X.block(None, None), None if loss.weights is None else shares)
                copy = X.centred(shifts)
                X, shifts = (X, None) if copy is None else (copy, shifts)
            means = X.rmatvec(shares)
        # The certificate asks for the same sums, and the compiler makes one pass for both.
        squares = X.squared_norms(0) if loss.weights is None else X.weighted_squares(loss.weights)
        squares = jnp.ones(X.shape[1], dtype) if squares is None else squares / loss.n_terms
        if loss.weights is not None:
            sound = jnp.all(jnp.isfinite(loss.weights))
            squares = tree.ratio(*lane_sum((jnp.where(sound, squares, 0), sound.astype(dtype)), X))
        squares = variances = jnp.where(squares > 0, squares, 1)
        if means is not None:
            variances = jnp.maximum(squares - means**2, 4 * tree.eps(squares) * squares)
        leverages = X.weighted_row_squares(1 / squares) + 1 if sampled else None
        at_origin = loss.mean(loss.row_value(loss.null_predictions(dtype)))
        sparse_means = X.rmatvec(shares) if is_sparse(X) and not loss.intercept else None
        return Design(
            copy,
            shifts,
            loss.level(),
            means,
            squares,
            variances,
            leverages,
            at_origin,
            sparse_means,
        )

    def working(self, loss: Loss) -> Loss:
        """The loss as a function of `unpack(point)`."""
        y = loss.y if self.level is None else loss.y - self.level[None]
        return loss.replace(X=(self.copy or loss.X).for_lanes(), y=y)

    def point(self, x: Tree) -> jax.Array:
        """From the user's x."""
        return x if self.means is None else pack((x[0], self._intercept(x, 1)))

    def x(self, point: jax.Array) -> Tree:
        """The inverse of `point`, up to the rounding of the intercept."""
        x = self.unpack(point)
        return x if self.means is None else (x[0], self._intercept(x, -1))

    def _intercept(self, x: Tree, sign: int) -> jax.Array:
        terms = jnp.stack([x[1]] if self.level is None else [x[1], -sign * self.level])
        return terms.sum(0) if self.shifts is None else _plus_dot(terms, sign * self.shifts, x[0])

    def unpack(self, point: jax.Array) -> Tree:
        return point if self.means is None else (point[:-1], point[-1])


def pack(x: Tree) -> jax.Array:
    """Coefficients, or a pair of them and an intercept, as one array."""
    return jnp.concatenate([x[0], x[1][None]]) if isinstance(x, tuple) else x


def centre(means: jax.Array | None, move: jax.Array, sign: int = 1) -> jax.Array:
    """With the intercept of centred columns, b + ⟨means, w⟩, in the last row; `sign=-1` undoes it."""
    if means is None:
        return move
    return pack((move[:-1], move[-1] + sign * jnp.tensordot(means, move[:-1], 1)))


def centre_gradient(means: jax.Array | None, gradient: jax.Array, sign: int = 1) -> jax.Array:
    """The gradient in the coordinates of `centre`; `sign=-1` undoes it."""
    if means is None:
        return gradient
    return pack((gradient[:-1] - sign * jnp.tensordot(means, gradient[-1], 0), gradient[-1]))


def _plus_dot(b: jax.Array, a: jax.Array, w: jax.Array) -> jax.Array:
    """The sum of the rows of b, plus ⟨a, w⟩, in float32, rounded only once however much cancels.

    Halves of 12 bits have exact products, and terms on one grid have an exact sum (Rump, Ogita and
    Oishi, Accurate Floating-Point Summation, 2008).
    """

    def halves(u: jax.Array) -> jax.Array:
        high = lax.reduce_precision(u, 8, 11)
        return jnp.stack([high, u - high])

    left = halves(a).reshape(2, 1, -1, *(1,) * (b.ndim - 1))
    terms = jnp.concatenate([(left * halves(w)[None]).reshape(-1, *b.shape[1:]), b])
    bits = lax.bitcast_convert_type(jnp.sum(abs(terms), 0, keepdims=True), jnp.int32)
    grid = jnp.maximum(
        lax.bitcast_convert_type(bits & 0x7F800000, jnp.float32) * 2.0**-21, 2.0**-100
    )
    coarse = jnp.round(terms / grid) * grid
    return jnp.sum(coarse, 0) + jnp.sum(terms - coarse, 0)
