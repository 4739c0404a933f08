"""Partial derivatives that are kept up to date while a few entries of x change."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.polynomial import Quadratic
from jaxcvx.linear import Dense, Operator, Sparse
from jaxcvx.methods.curvature.hessian import as_matrix, hessian_diagonal, hessian_times, positive
from jaxcvx.steps.rule import Trial
from jaxcvx.steps.searches.line import Line, Rounding
from jaxcvx.steps.searches.search import secant

MOST_STORED = 2048
"""Up to this many entries in x, the Hessian of a quadratic is formed once and kept."""


def take(v: jax.Array, index: jax.Array) -> jax.Array:
    """v at `index`, and 0 beyond its end."""
    return v.at[index].get(mode="fill", fill_value=0)


class Partials(Module):
    """`steps` has a step size for each block. `kept` is whatever gives the derivatives cheaply."""

    steps: jax.Array
    kept: Any

    whole_gradients = False

    def refreshed(self, f: Any, x: Tree) -> Partials:
        """Without the rounding errors that the updates have piled up."""
        return self.replace(kept=tree.flat(f.subgradient(x)))

    def whole(self, f: Any) -> jax.Array:
        return self.kept

    def along(self, f: Any, index: jax.Array) -> jax.Array:
        return take(self.whole(f), index)

    def moved(
        self, f: Any, unravel: Any, x: jax.Array, block: Any, index: jax.Array, new: jax.Array
    ) -> tuple[jax.Array, Partials]:
        """The flat x and the derivatives after the entries at `index` are set to `new`."""
        kept = self.kept + self.effect(f, index, new - take(x, index))
        return x.at[index].set(new, mode="drop"), self.replace(kept=kept)

    def effect(self, f: Any, index: jax.Array, change: jax.Array) -> jax.Array:
        raise NotImplementedError


class _OfQuadratic(Partials):
    """Keeps the gradient."""

    hessian: Operator

    def effect(self, f: Any, index: jax.Array, change: jax.Array) -> jax.Array:
        return self.hessian.rows(jnp.minimum(index, len(self.kept) - 1)).rmatvec(change)


class _OfLoss(Partials):
    """Keeps the predictions. `columns` is Xᵀ, and the entry after the last column is the intercept."""

    columns: Operator

    def refreshed(self, f: Loss, x: Tree) -> Partials:
        return self.replace(kept=f.predict(x))

    def whole(self, f: Loss) -> jax.Array:
        return tree.flat(f.pull_back(f.weigh(f.row_slope(self.kept))))

    def pull(self, f: Loss, index: jax.Array, rows: jax.Array) -> jax.Array:
        width = self.columns.shape[0]
        products = self.columns.rows(jnp.minimum(index, width - 1)).matvec(rows)
        beyond = jnp.where(index == width, jnp.sum(rows), 0) if f.intercept else 0
        return jnp.where(index < width, products, beyond)

    def along(self, f: Loss, index: jax.Array) -> jax.Array:
        return self.pull(f, index, f.weigh(f.row_slope(self.kept)))

    def effect(self, f: Loss, index: jax.Array, change: jax.Array) -> jax.Array:
        width = self.columns.shape[0]
        columns = self.columns.rows(jnp.minimum(index, width - 1))
        shift = jnp.sum(jnp.where(index == width, change, 0)) if f.intercept else 0
        return columns.rmatvec(jnp.where(index < width, change, 0)) + shift


class _ByTrial(Partials):
    """Keeps the value and the gradient. An update that does not descend is undone."""

    value: jax.Array
    rounding: Rounding

    whole_gradients = True

    def refreshed(self, f: Any, x: Tree) -> Partials:
        return self

    def moved(
        self, f: Any, unravel: Any, x: jax.Array, block: Any, index: jax.Array, new: jax.Array
    ) -> tuple[jax.Array, Partials]:
        tried, t = x.at[index].set(new, mode="drop"), self.steps[block]
        value, gradient = f.value_and_subgradient(unravel(tried))
        gradient = tree.flat(gradient)
        trial = Trial(t, tried - x, self.value, self.kept, value, gradient)
        line, rounding = Line.of(trial, self.rounding)
        accepted = line.decreases(0.1)
        factor = secant(line, jnp.where(line.fall > 0, 2, 1))
        factor = jnp.where(accepted, jnp.clip(factor, 0.1, 10), jnp.clip(factor, 0.01, 0.25))
        limits = jnp.finfo(t.dtype)
        steps = self.steps.at[block].set(jnp.clip(t * factor, limits.tiny, limits.max**0.5))
        x, kept, value = tree.where(accepted, (tried, gradient, value), (x, self.kept, self.value))
        return x, _ByTrial(steps, kept, value, rounding)


def partials_of(f: Function, x: Tree, blocks: jax.Array) -> Partials:
    """The cheapest way to follow the derivatives of f."""
    flat, stored = tree.flat(x), Dense | Sparse
    model: Any = f
    loss = (f.as_loss() or (1, None))[1] is f and model.max_curvature is not None
    loss = loss and isinstance(model.X, stored) and not model.outputs
    unit = jnp.eye(blocks.shape[1], dtype=flat.dtype)

    hessian = f.Q if isinstance(f, Quadratic) and isinstance(f.Q, stored) else None
    wide = loss and flat.size > f.n_terms
    if hessian is None and f.quadratic and flat.size <= MOST_STORED and not wide:
        hessian = Dense(as_matrix(hessian_times(f, x), flat))
    if hessian is not None:
        quadratic = _OfQuadratic(flat, flat, hessian)
        steps = _steps(
            lambda i: jax.vmap(lambda e: take(quadratic.effect(f, i, e), i))(unit), blocks, x
        )
        return quadratic.replace(steps=steps).refreshed(f, x)
    if loss:
        return _of_loss(f, x, blocks, unit)
    value, gradient = f.value_and_subgradient(x)
    steps = 1 / jnp.sum(take(positive(hessian_diagonal(f, x)), blocks), axis=1)
    return _ByTrial(lax.stop_gradient(steps), tree.flat(gradient), value, Rounding.of(value))


def _of_loss(f: Any, x: Tree, blocks: jax.Array, unit: jax.Array) -> Partials:
    X = f.X
    if isinstance(X, Dense):
        columns: Operator = Dense(X.matrix.T)
    else:
        columns = Sparse(X.by_column, X.by_row, X.shape[::-1])
    own = _OfLoss(unit, unit, columns)

    def bound(index: jax.Array) -> jax.Array:
        gram = jax.vmap(lambda e: own.pull(f, index, f.weigh(own.effect(f, index, e))))(unit)
        return f.max_curvature * gram

    return own.replace(steps=_steps(bound, blocks, x)).refreshed(f, x)


def _steps(block_hessian: Any, blocks: jax.Array, x: Tree) -> jax.Array:
    """1/L for each block. Along a block without curvature any step is safe, so it is a long one."""

    def curvature(index: jax.Array) -> jax.Array:
        real = index < tree.size(x)
        matrix = jnp.where(real[:, None] & real, block_hessian(index), 0)
        return tree.max_abs(matrix if len(matrix) == 1 else jnp.linalg.eigvalsh(matrix))

    bounds = lax.stop_gradient(lax.map(curvature, blocks))
    return tree.ratio(1, bounds, 1 / (tree.eps(x) ** 0.5 * jnp.max(positive(bounds))))
