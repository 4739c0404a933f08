"""XᵀDX on a working set, which the lanes of a `vmap` share, and each lane's corrections to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcvx.core import tree
from jaxcvx.core.lanes import lane_sum
from jaxcvx.core.tree import Tree
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.gram import weighted_gram
from jaxcvx.linear.operator import Operator
from jaxcvx.methods.curvature.design import Design

Map = Callable[[jax.Array], jax.Array]

INVERTED = 512
"""The largest Cholesky factor that is inverted."""
SAMPLE = 40
"""The rows for each feature in a Hessian that is only near the lanes' own anyway."""


class Hessian(NamedTuple):
    """diag(roots)·correlations·diag(roots), of the columns less their weighted `means`.

    Centring uncouples the intercept, whose curvature is `total`. The unit diagonal takes out the
    units of the columns, so that float32 can hold the rest.
    """

    correlations: jax.Array
    roots: jax.Array
    means: jax.Array | None
    total: jax.Array

    @staticmethod
    def of(
        X: Operator,
        weights: jax.Array,
        design: Design,
        index: jax.Array | None,
        dtype: Any,
        unweighted: Hessian | None = None,
    ) -> Hessian:
        """Over the features at `index`, or over all. D = diag(weights).

        With the `unweighted` Hessian of all features, a fold only needs the rows that it leaves out.
        """

        def chosen(u: jax.Array) -> jax.Array:
            return u if index is None else u[index]

        total, sizes, rows = jnp.sum(weights), jnp.sqrt(chosen(design.variances)), None
        weights = weights / total
        means = None if design.means is None else chosen(X.rmatvec(weights))
        if design.leverages is not None and (count := sample_size(X, len(sizes))) < len(weights):
            rows, weights = _sample(weights, design.leverages, count)
        if unweighted is None:
            matrix = weighted_gram(X, weights, dtype, rows, index, means, sizes)
        else:
            matrix = unweighted._reweighted(X, weights, means, sizes)
        variances = jnp.diag(matrix).astype(total.dtype)
        # A constant column is left with the rounding error of its mean, which grows with the rows.
        blur = min(max(16, X.shape[0]) * tree.eps(total), tree.eps(total) ** 0.75)
        varies = variances > (0 if means is None else (blur * means / sizes) ** 2)
        inverse = jnp.where(varies, lax.rsqrt(jnp.where(varies, variances, 1)), 0).astype(dtype)
        # A little more than 1, or rounding could leave a singular matrix indefinite.
        diagonal = jnp.eye(len(matrix), dtype=bool)
        matrix = jnp.where(diagonal, 1 + 4 * tree.eps(matrix), matrix * jnp.outer(inverse, inverse))
        squares = jnp.where(varies, sizes**2 * variances, chosen(design.squares))
        return Hessian(matrix, jnp.sqrt(total * squares), means, total)

    def _reweighted(
        self, X: Operator, weights: jax.Array, means: jax.Array | None, sizes: jax.Array
    ) -> jax.Array:
        """`weighted_gram`, by subtraction from this one where that is shorter and cancels little."""
        dtype, most = self.correlations.dtype, jnp.max(weights)
        scales = self.roots / sizes * jnp.sqrt(most * len(weights) / self.total)
        subtracts = (jnp.sum(weights < most) < jnp.sum(weights > 0)) & (jnp.max(scales) < 4)
        shares, centre = jnp.where(subtracts, most - weights, weights), None
        known = jnp.outer(scales, scales).astype(dtype) * self.correlations
        if means is not None:
            centre = jnp.where(
                subtracts, X.rmatvec(jnp.full_like(weights, 1 / len(weights))), means
            )
            shift = ((means - centre) / sizes).astype(dtype)
            known -= jnp.outer(shift, shift)
        rows = jnp.argsort(shares == 0).astype(jnp.int32)
        part = weighted_gram(X, shares[rows], dtype, rows, None, centre, sizes, jnp.sum(shares > 0))
        return jnp.where(subtracts, known - part, part)

    def take(self, index: jax.Array) -> Hessian:
        """On the features at these places."""
        matrix = jnp.take(jnp.take(self.correlations, index, 0, mode="clip"), index, 1, mode="clip")
        means = None if self.means is None else self.means[index]
        return Hessian(matrix, self.roots[index], means, self.total)

    def corner(self, size: int) -> Hessian:
        """On the first `size` features."""
        return jax.tree.map(lambda u: u[(slice(size),) * u.ndim], self)

    def with_corner(self, part: Hessian) -> Hessian:
        return jax.tree.map(lambda u, v: lax.dynamic_update_slice(u, v, (0,) * u.ndim), self, part)

    def matrix(self) -> jax.Array:
        """The correlations, with a last row for any intercept."""
        if self.means is None:
            return self.correlations
        return jnp.pad(self.correlations, (0, 1)).at[-1, -1].set(1)


def sample_size(X: Operator, features: int) -> int:
    """The rows to draw for a Hessian on so many features, or all if that would save little."""
    return SAMPLE * features if X.shape[0] > 1.5 * SAMPLE * features else X.shape[0]


def _sample(weights: jax.Array, leverages: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Systematic sampling: at most `count` rows, and weights that keep the sum unbiased.

    A row's chance is in proportion to its share of the Hessian's trace. Unused places get weight 0.
    """
    chances = weights * leverages
    for _ in range(3):  # what is cut off at 1 goes to the other rows
        chances = jnp.minimum(chances * (count / jnp.sum(chances)), 1)
    marks = jnp.arange(count, dtype=weights.dtype) + 0.5
    rows = jnp.searchsorted(jnp.cumsum(chances), marks).astype(jnp.int32)
    return rows, tree.ratio(weights, chances).at[rows].get(mode="fill", fill_value=0)


def with_secants(times: Map, moves: jax.Array, changes: jax.Array) -> Map:
    """The map after one BFGS update for each pair that bends enough, oldest first."""
    count = len(moves)
    signs = jnp.tile(jnp.array([1, -1], moves.dtype), count)
    basis = jnp.concatenate([changes, jax.vmap(times)(moves)]).reshape(2 * count, -1)

    # Each update adds two vectors, which are worked out as combinations of the basis.
    def update(vectors: jax.Array, pair: Any) -> tuple[jax.Array, None]:
        products, y, image = pair
        image += _combined(vectors, signs, products)
        true, assumed = jnp.sum(products * y), jnp.sum(products * image)
        usable = (true > 1e-3 * assumed) & (assumed > 0) & (true < jnp.inf)
        lengths = jnp.sqrt(jnp.where(usable, jnp.stack([true, assumed]), 1))
        new = jnp.where(usable, jnp.stack([y, image]) / lengths[:, None], 0)
        return jnp.concatenate([vectors[2:], new]), None

    identity = jnp.eye(2 * count, dtype=moves.dtype)
    pairs = moves.reshape(count, -1) @ basis.T, identity[:count], identity[count:]
    vectors = lax.scan(update, 0 * identity, pairs)[0] @ basis
    return lambda d: times(d) + _combined(vectors, signs, d.ravel()).reshape(d.shape)


def _combined(vectors: jax.Array, signs: jax.Array, d: jax.Array) -> jax.Array:
    """Σ signᵢ·⟨vᵢ, d⟩·vᵢ, as sums, since a batch of such thin products is slow."""
    return jnp.sum((signs * jnp.sum(vectors * d[None], axis=1))[:, None] * vectors, axis=0)


def ridge_factor(
    matrix: jax.Array, shares: jax.Array, running: jax.Array, common: Tree
) -> jax.Array:
    """One Cholesky factor for all lanes, of the correlations mixed with a ridge; if small, its inverse.

    `shares` is the ridge's part of each diagonal entry. The factor takes that of a middle lane.
    """
    shares = jnp.clip(shares.reshape(len(shares), -1).mean(axis=1), 1e-30, 1 - 1e-7)
    odds = jnp.where(running, jnp.log(shares) - jnp.log1p(-shares), 0)
    middle = jax.nn.sigmoid(tree.ratio(*lane_sum((odds, running.astype(odds.dtype)), common)))
    middle, identity = middle.astype(matrix.dtype), jnp.eye(len(matrix), dtype=matrix.dtype)
    # The floor covers the rounding of the matrix, so that a singular one has a factor too.
    floor, rest = 8 * len(matrix) ** 0.5 * tree.eps(matrix), jnp.sqrt(1 - middle)
    factor = jnp.linalg.cholesky(matrix * jnp.outer(rest, rest) + jnp.diag(middle + floor))
    factor = jnp.where(tree.all_finite(factor), factor, identity)
    # Products with the inverse are much faster than triangular solves, if it is cheap to form.
    return solve_triangular(factor, identity, lower=True) if len(factor) <= INVERTED else factor


def factored_solve(factor: jax.Array, v: jax.Array) -> jax.Array:
    """The solution for v, with the result of `ridge_factor`."""
    size = tree.max_abs(v)  # float32 may not hold v itself
    u = tree.ratio(v, size).astype(factor.dtype)
    if len(factor) > INVERTED:
        return size * cho_solve((factor, True), u).astype(v.dtype)
    return size * Dense(factor).rmatvec(Dense(factor).matvec(u)).astype(v.dtype)
