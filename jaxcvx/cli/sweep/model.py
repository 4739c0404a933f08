"""From the options and the rows to one call of `sweep`: strengths × (the folds, then all rows)."""

from __future__ import annotations

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcvx import functions
from jaxcvx.cli.sweep.data import Dataset, assign_folds
from jaxcvx.core.function import Function
from jaxcvx.core.solution import Solution
from jaxcvx.engine.strengths import lambda_max
from jaxcvx.engine.sweep import sweep
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear import as_operator

LOSSES: dict[str, Callable[..., Loss]] = {
    "least-squares": functions.LeastSquares,
    "huber": functions.Huber,
    "absolute-error": functions.AbsoluteError,
    "quantile": functions.Quantile,
    "poisson": functions.Poisson,
    "logistic": functions.Logistic,
    "hinge": functions.Hinge,
    "squared-hinge": functions.SquaredHinge,
    "softmax": functions.Softmax,
}
PENALTIES = "l1", "l2", "elastic-net", "group"
_SCORES = {"least-squares": "mean squared error", "logistic": "log loss", "softmax": "log loss"}
_BELONGS_TO = {
    "delta": ("loss", "huber"),
    "tau": ("loss", "quantile"),
    "l1_ratio": ("penalty", "elastic-net"),
}


class Path(NamedTuple):
    """`lanes` is on the host. Its `score` has the held-out "score", and for classes the "error"."""

    loss: str
    score_name: str
    strengths: np.ndarray
    lanes: Solution
    coefficients: np.ndarray
    """Those of the fits to all rows, in the file's units: (strengths, features, outputs)."""
    intercepts: np.ndarray | None


def check(options: argparse.Namespace) -> None:
    """An option that would have no effect is a mistake."""
    for name, (owner, value) in _BELONGS_TO.items():
        if getattr(options, name) is not None and getattr(options, owner) != value:
            raise ValueError(f"--{name.replace('_', '-')} needs --{owner} {value}.")


def fit(dataset: Dataset, options: argparse.Namespace) -> Path:
    name = options.loss or dataset.usual_loss
    folds = assign_folds(dataset, options.folds, options.seed)
    fits = int(folds.max()) + 2
    _check_size(dataset, len(dataset.classes or ()) if name == "softmax" else 1, fits, options)
    dtype = np.dtype(options.dtype or ("float64" if jax.default_backend() == "cpu" else "float32"))

    deviations = _deviations(dataset, centred=options.intercept)
    units = np.where(options.standardize & (deviations > 0), deviations, 1)
    X = dataset.X @ scipy.sparse.diags(1 / units) if options.standardize else dataset.X
    numbers = {k: v for k in ("delta", "tau") if (v := getattr(options, k)) is not None}
    try:
        with np.errstate(over="ignore"):
            X, y = as_operator(X.astype(dtype, copy=False), "X"), dataset.y.astype(dtype)
        loss_of = functools.partial(LOSSES[name], X, y, intercept=options.intercept, **numbers)
        loss = loss_of()
    except ValueError as error:
        raise dataset.refuse(f"in {dtype}, {error}") from None
    strengths = _strengths(dataset, loss, deviations / units, options)

    def build(strength: jax.Array, fold: jax.Array) -> tuple[Function, Any]:
        weights = (fold != folds).astype(dtype)
        return loss_of(weights=weights) + _penalty(strength, loss, options), options.method

    def score(x: Any, strength: jax.Array, fold: jax.Array) -> dict[str, jax.Array]:
        z = loss.predict(x)
        rows = {"score": loss.row_value(z) * (2 if loss.quadratic else 1)}
        if dataset.classes is not None:
            guess = jnp.argmax(z, axis=1) if loss.outputs else z > 0
            rows["error"] = (guess.astype(dtype) != y).astype(dtype)
        return {key: jnp.mean(values, where=fold == folds) for key, values in rows.items()}

    lanes = sweep(
        build,
        {"strength": strengths.astype(dtype), "fold": np.arange(fits, dtype=np.int32)},
        tol=options.tol,
        max_steps=options.max_steps,
        progress=sys.stderr.isatty(),
        score=score,
        checkpoint=options.checkpoint,
    )
    lanes = jax.device_get(lanes)
    x, intercepts = lanes.x if options.intercept else (lanes.x, None)
    return Path(
        name,
        _SCORES.get(name, f"{name} loss"),
        strengths,
        lanes,
        x[:, -1].reshape(len(strengths), len(units), -1) / units[:, None],
        None if intercepts is None else intercepts[:, -1].reshape(len(strengths), -1),
    )


def _check_size(dataset: Dataset, outputs: int, fits: int, options: argparse.Namespace) -> None:
    rows, features = dataset.X.shape
    for what, sizes in {
        "strengths × fits × features × outputs": (options.grid, fits, features, outputs),
        "rows × classes": (rows, outputs),
    }.items():
        described = f"{what}, {' × '.join(map(str, sizes))},"
        options.limits.check(
            "max_entries", np.prod(sizes, dtype=float), described, dataset.source, None
        )


def _deviations(dataset: Dataset, centred: bool) -> np.ndarray:
    """Each feature's root mean square: about its mean, where an intercept takes that up."""
    X, rows = dataset.X, len(dataset.y)
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.asarray(X.mean(axis=0)).ravel() * centred
        if scipy.sparse.issparse(X):
            stored = np.bincount(X.indices, (X.data - means[X.indices]) ** 2, len(means))
            squares = stored + (rows - np.bincount(X.indices, minlength=len(means))) * means**2
        else:
            squares = np.sum((X - means) ** 2, axis=0)
    if not np.isfinite(squares).all():
        feature = dataset.features[np.isfinite(squares).argmin()]
        raise dataset.refuse(f"the feature {feature!r} is too large to square; rescale it")
    deviations = np.sqrt(squares / rows)
    # What rounding leaves of a constant column is no deviation.
    deviations[deviations <= rows * np.finfo(float).eps * abs(means)] = 0
    if not deviations.any():
        raise dataset.refuse("every feature is constant, so there is nothing to learn from")
    return deviations


def _penalty(strength: Any, loss: Loss, options: argparse.Namespace) -> Function:
    if options.penalty == "elastic-net":
        share = options.l1_ratio or 0.5
        return functions.L1(share * strength) + functions.SquaredL2((1 - share) * strength)
    if options.penalty == "group":
        return functions.GroupL2(strength, np.arange(loss.shape[0]))
    return functions.L1(strength) if options.penalty == "l1" else functions.SquaredL2(strength)


def _strengths(
    dataset: Dataset, loss: Loss, deviations: np.ndarray, options: argparse.Namespace
) -> np.ndarray:
    """From where the fit is all but empty to where the penalty hardly matters."""
    rows, features = dataset.X.shape
    ratio, largest = 1e-3 if rows > features else 1e-2, options.largest
    if options.penalty == "l2":
        # A ridge counts against the curvature, which the sum of the variances bounds.
        ratio, largest = ratio**2, largest or 10 * np.sum(deviations**2)
    elif largest is None:
        largest = float(lambda_max(loss, _penalty(1.0, loss, options)))
    if not largest > 0:
        raise dataset.refuse("no feature bears on the target: every strength gives the empty fit")
    return largest * (options.ratio or ratio) ** np.linspace(0, 1, options.grid)
