"""`cross_validate`."""

from __future__ import annotations

import functools
import itertools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, programs
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import names_its_keywords
from jaxcvx.core.solution import Solution, Status
from jaxcvx.engine.family import Grid
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.selection.folds import Folds, deviations, held_out_scores, standardised, sweep_folds
from jaxcvx.selection.result import CrossValidation, standard_error
from jaxcvx.selection.strengths import automatic_range, geometric_grid

STRENGTHS = 32


@names_its_keywords
def cross_validate(
    loss: Function,
    penalty: Function | Callable[..., Function],
    strengths: Any = None,
    *,
    folds: Any = 5,
    score: Callable[[Any, Any], Any] | None = None,
    rule: str = "min",
    standardize: bool = False,
    tol: Any = None,
    grid: Mapping[str, Any] | None = None,
    groups: Any = None,
    max_steps: Any = None,
    method: Method | None = None,
    progress: bool = False,
    memory: int | None = None,
    mesh: Any = None,
    checkpoint: Any = None,
) -> CrossValidation:
    """Choose the strength of `loss + strength * penalty` by cross-validation, and refit.

    All fits, those to all rows too, are one `sweep`. It also runs under `jit`.

    Args:
        loss: a loss on all rows. Its weights count in the fits and in the scores.
        penalty: a function, or with `grid` a Python function of the grid's names that returns one.
        strengths: a list, or how many to try (32). Those run from the least that gives the empty fit
            down to a thousandth of it, or to a hundredth if there are more features than rows. A ridge
            starts at ten times the sum of the columns' variances, and spans twice the decades.
        folds: a count, for scikit-learn's unshuffled folds, stratified if y holds labels; masks of the
            training rows, of shape (folds, rows); a scikit-learn splitter; or its pairs of indices.
        score: `score(z, y)` gets the predictions and targets of the held-out rows, and returns one
            number, or one for each row. Lower is better. The default is the loss's own mean.
        rule: "min" takes the least mean score, and "1se" the largest strength within one standard
            error of it.
        standardize: penalise each coefficient in standard deviations of its column over the fold's
            training rows. X is not copied, and the results are in the user's units.
        grid: further axes, such as `{"mix": [0.1, 0.5, 1.0]}`. They lie between strengths and folds.
        groups: for a splitter that takes them.
        tol, max_steps, method, progress, memory, mesh, checkpoint: as for `sweep`.

    >>> X = np.random.default_rng(0).normal(size=(60, 4))
    >>> fit = cx.cross_validate(cx.LeastSquares(X, 2 * X[:, 0]), cx.L1(), [1.0, 0.01])
    >>> float(fit.strength), fit.predict([[1, 0, 0, 0]]).round(1).tolist()
    (0.01, [2.0])
    """
    if not isinstance(loss, Function) or (found := loss.as_loss()) is None:
        raise TypeError(
            "cross_validate needs a loss with rows to hold out, such as cx.Logistic or cx.RowLoss; "
            f"got {getattr(loss, 'name', type(loss).__name__)}."
        )
    rule, grid = arrays.as_choice(rule, "rule", ("min", "1se")), dict(grid or {})
    (factor, rows), dtype = found, loss.dtype or arrays.default_dtype()
    names = getattr(rows, "_host_columns", None)
    rows = arrays.cast(rows.hoisted(rows.zeros(dtype)), dtype)
    penalty_at = _as_penalty(penalty, grid)

    train, test = Folds.of(folds, rows, groups)
    if rows.weights is not None and not arrays.is_traced((train, test, rows.weights)):
        counted = np.array([train, test]) @ (np.asarray(rows.weights) > 0)
        if not counted.all():
            fold = np.flatnonzero(~counted.all(axis=0))[0]
            raise ValueError(
                f"Fold {fold} trains on, or holds out, only rows of weight 0; pass others."
            )
    xp: Any = jnp if arrays.is_traced(train) else np
    train = xp.concatenate([train, xp.ones_like(train[:1])])
    units = deviations(rows, train) if arrays.as_flag(standardize, "standardize") else None
    if strengths is None or isinstance(strengths, numbers.Integral):
        whole = standardised(rows, None if units is None else units[-1])
        points = itertools.product(*grid.values())
        tops, ratios = zip(
            *(
                automatic_range(whole, penalty_at(**dict(zip(grid, u, strict=True))))
                for u in points
            ),
            strict=True,
        )
        xp = jnp if arrays.is_traced(tops) else np
        top, least = xp.max(xp.stack(tops)), xp.min(xp.stack(tops) * np.array(ratios, dtype))
        count = STRENGTHS if strengths is None else arrays.as_count(strengths, "strengths")
        strengths = geometric_grid(factor * top, count, least / top)
    strengths = arrays.as_array(strengths, "strengths", shape=(None,), dtype=dtype)

    def problem(own: Function, share: Any, strength: Any, **point: Any) -> Function:
        return (own if loss is found[1] else factor * own) + strength * penalty_at(**point)

    axes = {"strength": strengths, **grid}
    lanes = sweep_folds(
        rows,
        problem,
        axes,
        train,
        units,
        tol=tol,
        max_steps=max_steps,
        method=method,
        progress=progress,
        memory=memory,
        mesh=mesh,
        checkpoint=checkpoint,
    )
    scores, solution = _choose(lanes, held_out_scores(rows, lanes.x, test, score), strengths, rule)
    return CrossValidation(
        strengths, scores, solution, lanes, names, rows.intercept, rows.offset is not None
    )


def _as_penalty(penalty: Any, grid: Mapping[str, Any]) -> Callable[..., Function]:
    if "strength" in grid:
        raise ValueError('The name "strength" in grid is taken; pass those values as strengths.')
    if isinstance(penalty, Function) and not grid:
        return lambda: penalty
    if isinstance(penalty, Function) or not callable(penalty):
        wanted = f"lambda {', '.join(grid)}: a penalty" if grid else "a cx.Function such as cx.L1()"
        raise TypeError(f"penalty must be {wanted}, got {type(penalty).__name__}.")
    if grid:
        Grid.of(grid).check_arguments(penalty, "penalty")
    return lambda **point: as_sum(penalty(**point))


@functools.partial(programs.program, static_argnames="rule")
def _choose(
    lanes: Solution, scores: jax.Array, strengths: jax.Array, rule: str
) -> tuple[jax.Array, Solution]:
    """The scores, NaN where a fit failed; and the fit to all rows at the chosen point."""
    scores = jnp.where(lanes.status[..., :-1] <= Status.STALLED, scores, jnp.nan)
    means = jnp.nan_to_num(scores.mean(axis=-1), nan=jnp.inf, posinf=jnp.inf)
    best = jnp.unravel_index(jnp.argmin(means), means.shape)
    if rule == "1se" and scores.shape[-1] > 1:
        near = means[:, *best[1:]] <= means[best] + standard_error(scores)[best]
        best = jnp.argmax(jnp.where(near, strengths, -jnp.inf)), *best[1:]
    solution = jax.tree.map(lambda u: u[*best, -1], lanes)
    # Without any score there is no choice to trust.
    chosen = means[best] < jnp.inf
    return scores, solution.replace(
        status=jnp.where(chosen, solution.status, jnp.int32(Status.NON_FINITE)),
        converged=solution.converged & chosen,
        certified=solution.certified & chosen,
    )
