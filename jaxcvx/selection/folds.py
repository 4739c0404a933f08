"""The rows that each fold trains on and holds out, and one sweep over all of them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, programs, sharding, tree
from jaxcvx.core.function import Function
from jaxcvx.core.solution import Solution
from jaxcvx.engine.sweep import sweep
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.operator import along_rows
from jaxcvx.linear.scaled import ScaledColumns


class Folds(NamedTuple):
    """How often each row is used for training, and for scoring; both are (folds, rows)."""

    train: Any
    test: Any

    @staticmethod
    def of(folds: Any, loss: Loss, groups: Any = None) -> Folds:
        """From a count, masks of training rows, a scikit-learn splitter or its pairs of indices."""
        rows = loss.n_terms
        if hasattr(folds, "split") and not isinstance(folds, str):
            folds = folds.split(np.empty((rows, 0)), np.asarray(loss.targets()), groups)
        elif groups is not None:
            raise ValueError("groups= is for a splitter such as scikit-learn's GroupKFold.")
        if isinstance(folds, numbers.Number | str):
            if (count := arrays.as_count(folds, "folds", least=2)) > rows:
                raise ValueError(f"{count} folds need as many rows, and X has {rows}.")
            test = _held_out_by(loss, count)[None] == np.arange(count, dtype=np.int32)[:, None]
            return Folds(~test, test)
        folds = folds if hasattr(folds, "shape") else list(folds)
        if isinstance(folds, list) and all(len(u) == 2 and np.ndim(u[0]) for u in folds):
            place = np.arange(rows)
            counts = [[np.bincount(place[u], minlength=rows) for u in pair] for pair in folds]
            found = Folds(*np.reshape(counts, (len(folds), 2, rows)).swapaxes(0, 1))
        else:
            masks = arrays.numeric(folds, "folds")
            if masks.shape[1:] != (rows,):
                raise ValueError(
                    f"folds has shape {masks.shape}; masks of the training rows need (folds, {rows})."
                )
            found = Folds(masks, masks == 0)
        if not arrays.is_traced(found) and not (len(found.train) and np.any(found, axis=2).all()):
            raise ValueError(
                "There must be a fold, and each needs rows to train on and to hold out."
            )
        return found


def _held_out_by(loss: Loss, count: int) -> Any:
    """The fold that holds out each row, as in scikit-learn's `KFold` or `StratifiedKFold`."""
    place = np.arange(loss.n_terms, dtype=np.int32)
    if not loss.classifies:
        return np.sort(place % count)
    labels = loss.targets()
    xp: Any = jnp if arrays.is_traced(labels) else np
    labels = xp.asarray(labels)
    # Classes go in the order of their first rows, and each takes turns from where the last one ended.
    by_label = xp.argsort(labels, stable=True)
    first = by_label[xp.searchsorted(labels[by_label], labels)]
    order = xp.argsort(first, stable=True)
    folds = xp.asarray(place % count)[xp.lexsort((place % count, first[order]))]
    return folds[xp.argsort(order)]


@programs.program
def deviations(loss: Loss, shares: jax.Array) -> jax.Array:
    """Each column's standard deviation under each row of `shares`; 0 for a constant column."""
    X, shares = loss.X, jax.vmap(loss.weigh)(shares.astype(loss.X.work_dtype))
    shares /= shares.sum(axis=1, keepdims=True)
    # About the overall means the squares cancel little, however large those are.
    centre = X.rmatvec(shares.mean(axis=0))
    X, centre = (X, 0 * centre) if (centred := X.centred(centre)) is None else (centred, centre)
    if (squares := X.weighted_squares(shares.T)) is None:
        raise TypeError("A matrix-free X has no columns to standardise or to scale a ridge by.")
    variances, band = squares - X.rmatvec(shares.T) ** 2, 16 * tree.eps(squares)
    varies = variances > band * squares + (band * centre[:, None]) ** 2
    return jnp.sqrt(jnp.where(varies, variances, 0)).T


def standardised(loss: Loss, units: Any) -> Loss:
    """The loss of coefficients that count in these units of the columns, if there are any."""
    if units is None:
        return loss
    return loss.replace(X=ScaledColumns(loss.X, tree.ratio(1, units, 1)))


def _counted(loss: Loss, counts: jax.Array) -> tuple[Loss, jax.Array]:
    """The loss with each row counted so many times, and their share of the whole weight."""
    weights = counts.astype(loss.y.dtype) * (1 if loss.weights is None else loss.weights)
    return loss.replace(weights=weights / jnp.mean(weights)), jnp.mean(weights)


def sweep_folds(
    loss: Loss,
    problem: Callable[..., Function],
    grid: Mapping[str, Any],
    train: Any,
    units: Any = None,
    **options: Any,
) -> Solution:
    """`problem(fold's loss, its share of the weight, **point)` on the grid, with a last axis "fold".

    With `units` for each fold the columns are divided by them. x comes back in the user's units.
    """
    if "fold" in grid:
        raise ValueError('The name "fold" in grid is taken; choose another.')

    def build(fold: Any, **point: Any) -> Function:
        own, share = _counted(loss, fold[0])
        return problem(standardised(own, None if units is None else fold[1]), share, **point)

    folds = (train,) if units is None else (train, units)
    lanes = sweep(build, {**grid, "fold": folds}, **options)
    if units is None:
        return lanes
    w = lanes.x[0] if loss.intercept else lanes.x
    w = _in_users_units(w, units, len(grid))
    return lanes.replace(x=(w, lanes.x[1]) if loss.intercept else w)


def _in_users_units(w: jax.Array, units: jax.Array, axes: int) -> jax.Array:
    return w / along_rows(jnp.where(units > 0, units, 1)[(None,) * axes], w)


def held_out_scores(loss: Loss, x: Any, test: Any, score: Callable[..., Any] | None) -> jax.Array:
    """Each lane's score on the rows that its fold holds out. The folds are the last axis of lanes.

    x may have more folds than `test`; those are left out.
    """
    if score is None:
        return _mean_losses(loss, x, test)
    shape, x = _by_fold(loss, x)
    traced = arrays.is_traced((loss, x, test)) or not programs.is_eager()
    xp: Any = jnp if traced else np
    y, weights, found = xp.asarray(loss.targets()), 1 if loss.weights is None else loss.weights, []
    for fold, counts in enumerate(test):
        z = _predictions(loss, x, fold)
        rows = slice(None) if arrays.is_traced(counts) else np.flatnonzero(counts)
        shares = (xp.asarray(counts, z.dtype) * xp.asarray(weights, z.dtype))[rows]

        def one(z: Any, rows: Any = rows, shares: Any = shares) -> Any:
            value = xp.asarray(score(z[rows], y[rows]), z.dtype)
            if value.shape == shares.shape:
                return xp.sum(xp.where(shares > 0, shares * value, 0)) / xp.sum(shares)
            if value.shape or isinstance(rows, slice):
                allowed = (
                    "where the folds are traced" if isinstance(rows, slice) else "or one number"
                )
                raise ValueError(
                    f"score must give a number for each row, {allowed}; got {value.shape}."
                )
            return value

        found.append(
            jax.vmap(one)(z) if traced else np.array([one(u) for u in sharding.to_host(z)])
        )
    return jnp.asarray(xp.stack(found, axis=-1).reshape(*shape, len(test)))


def _by_fold(loss: Loss, x: Any) -> tuple[tuple[int, ...], Any]:
    """The shape of the grid without its folds, and x with those axes made one."""
    shape = jax.tree.leaves(x)[0].shape[: -len(loss.shape) - 1]
    return shape, jax.tree.map(lambda u: u.reshape(-1, *u.shape[len(shape) :]), x)


@programs.program
def _predictions(loss: Loss, x: Any, fold: Any) -> jax.Array:
    with arrays.full_precision():
        own = jax.tree.map(lambda u: u[:, fold], x)
        return jax.vmap(arrays.cast(loss, tree.dtype(x)).predict)(own)


@programs.program
def _mean_losses(loss: Loss, x: Any, test: jax.Array) -> jax.Array:
    (shape, x), loss = _by_fold(loss, x), arrays.cast(loss, tree.dtype(x))

    def of_fold(fold: jax.Array) -> jax.Array:
        held, _ = _counted(loss, test[fold])
        return jax.vmap(lambda z: held.mean(held.row_value(z)))(_predictions(loss, x, fold))

    means = jax.lax.map(of_fold, jnp.arange(len(test), dtype=jnp.int32))
    return means.T.reshape(*shape, len(test))
