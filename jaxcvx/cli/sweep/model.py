"""From the options and the rows to one call of `cross_validate`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxcvx import functions
from jaxcvx.cli.sweep.data import Dataset, assign_folds
from jaxcvx.core.function import Function
from jaxcvx.core.solution import Solution
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.selection import cross_validate
from jaxcvx.selection.folds import deviations, held_out_scores, standardised
from jaxcvx.selection.strengths import automatic_range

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


class Fits(NamedTuple):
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


def fit(dataset: Dataset, options: argparse.Namespace) -> Fits:
    name = options.loss or dataset.usual_loss
    folds = assign_folds(dataset, options.folds, options.seed)
    test = folds == np.arange(folds.max() + 1)[:, None]
    outputs = len(dataset.classes or ()) if name == "softmax" else 1
    _check_size(dataset, outputs, len(test) + 1, options)
    dtype = np.dtype(options.dtype or ("float64" if jax.default_backend() == "cpu" else "float32"))
    numbers = {k: v for k in ("delta", "tau") if (v := getattr(options, k)) is not None}
    try:
        with np.errstate(over="ignore"):
            X, y = dataset.X.astype(dtype, copy=False), dataset.y.astype(dtype)
        loss = LOSSES[name](X, y, intercept=options.intercept, **numbers)
    except ValueError as error:
        raise dataset.refuse(f"in {dtype}, {error}") from None
    penalty = _penalty(loss, options)
    strengths = _strengths(dataset, loss, penalty, options)
    found = cross_validate(
        loss,
        penalty,
        strengths,
        folds=~test,
        standardize=options.standardize,
        tol=options.tol,
        max_steps=options.max_steps,
        method=options.method,
        progress=sys.stderr.isatty(),
        checkpoint=options.checkpoint,
    )
    scores = {"score": np.asarray(found.scores) * (2 if loss.quadratic else 1)}
    if dataset.classes is not None:
        scores["error"] = np.asarray(held_out_scores(loss, found.lanes.x, test, _misclassified))
    # The fits to all rows hold nothing out.
    padded = {key: np.pad(u, [(0, 0), (0, 1)], constant_values=np.nan) for key, u in scores.items()}
    lanes = jax.device_get(found.lanes).replace(score=padded)
    x, intercepts = lanes.x if options.intercept else (lanes.x, None)
    return Fits(
        name,
        _SCORES.get(name, f"{name} loss"),
        strengths,
        lanes,
        x[:, -1].reshape(len(strengths), loss.shape[0], -1),
        None if intercepts is None else intercepts[:, -1].reshape(len(strengths), -1),
    )


def _misclassified(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (z.argmax(axis=1) if z.ndim > 1 else z > 0) != y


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


def _penalty(loss: Loss, options: argparse.Namespace) -> Function:
    if options.penalty == "elastic-net":
        share = options.l1_ratio or 0.5
        return functions.L1(share) + functions.SquaredL2(1 - share)
    if options.penalty == "group":
        return functions.GroupL2(1.0, np.arange(loss.shape[0]))
    return functions.L1() if options.penalty == "l1" else functions.SquaredL2()


def _strengths(
    dataset: Dataset, loss: Loss, penalty: Function, options: argparse.Namespace
) -> np.ndarray:
    X = dataset.X
    with np.errstate(over="ignore"):
        squares = np.ravel((X.multiply(X) if scipy.sparse.issparse(X) else X * X).sum(axis=0))
    if not np.isfinite(squares).all():
        feature = dataset.features[np.isfinite(squares).argmin()]
        raise dataset.refuse(f"the feature {feature!r} is too large to square; rescale it")
    units = np.asarray(deviations(loss, np.ones((1, loss.n_terms))))
    if not np.any(units if options.intercept else squares):
        raise dataset.refuse("every feature is constant, so there is nothing to learn from")
    whole = standardised(loss, units[0] if options.standardize else None)
    try:
        largest, ratio = automatic_range(whole, penalty, options.largest)
    except ValueError as error:
        raise dataset.refuse(str(error)[:1].lower() + str(error)[1:-1]) from None
    return float(largest) * (options.ratio or ratio) ** np.linspace(0, 1, options.grid)
