"""`sweep`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxcvx.core import arrays
from jaxcvx.core.loop import Limits
from jaxcvx.core.method import Method
from jaxcvx.core.module import modules
from jaxcvx.core.programs import is_eager
from jaxcvx.core.solution import Solution
from jaxcvx.engine import differentiation, plans, runner
from jaxcvx.engine.call import Call, warn_unless_converged
from jaxcvx.engine.family import Family, Grid, scores
from jaxcvx.engine.progress import Progress
from jaxcvx.engine.results import Results
from jaxcvx.engine.spread import Spread
from jaxcvx.engine.storage import identity
from jaxcvx.engine.storage.checkpoint import Checkpoint, Journal, as_checkpoint
from jaxcvx.functions.losses.gram_form import GramForm
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear import Dense

GRAM_COLUMNS_PER_LANE = 40
"""The Gram matrix costs columns/2 products of one lane; 20 steps of all lanes must repay that."""


def sweep(
    build: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    tol: Any = None,
    max_steps: Any = None,
    history: bool | int = False,
    progress: bool = False,
    score: Callable[..., Any] | None = None,
    memory: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    method: Method | None = None,
    x0: Any = None,
    metrics: Mapping[str, Callable[[Any], Any]] | None = None,
) -> Solution:
    """Solve one problem for each point of a grid.

    Args:
        build: called once, on traced values, as `build(**point)`. It returns `problem`,
            `(problem, method)` or `(problem, method, x0)`.
        grid: names and their values: an array or list, or a tuple or dict of them, with a leading
            axis. The lanes are the Cartesian product, and the result's axes follow the dict.
        tol, max_steps, history, progress, metrics: as for `solve`.
        score: `score(x, **point)` becomes `Solution.score`.
        memory: the bytes that the running lanes may take on each device, beside the shared data
            and the results. The default is a quarter of the device's memory.
        mesh: devices to deal the lanes out to: along its axis "lanes", or else along those that
            do not hold the rows of the data.
        checkpoint: a folder in which progress is saved. The same call again resumes from it.
        method, x0: those of every lane, unless `build` returns them.

    >>> loss = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
    >>> path = cx.sweep(lambda lam: loss + cx.L1(lam), {"lam": [1, 2, 5]}, tol=1e-10)
    >>> path.x.round(3).tolist()
    [[1.0, 1.5], [0.0, 1.0], [0.0, 0.0]]
    """
    axes, progress = Grid.of(grid), arrays.as_flag(progress, "progress")
    if score is not None and not callable(score):
        raise TypeError(f"score must be a function of x and the grid's names, got {score!r}.")
    if score is not None:
        axes.check_arguments(score, "score", "x")
    family = Family.of(build, axes, method, x0)
    limits = family.template.limits(tol, max_steps, history, metrics)
    scorer = None if score is None else axes.trace(score, family.template.x0)
    budget = runner.default_memory() if memory is None else arrays.as_count(memory, "memory")

    eager = is_eager() and not arrays.is_traced((family, limits))
    checkpoint, spread = as_checkpoint(checkpoint, eager), Spread.of(mesh, family.first)
    moving, (family, limits) = family, differentiation.detached((family, limits))

    if is_eager() and not arrays.is_traced((family, limits)):
        journal = None
        if checkpoint is not None:
            journal = Journal(checkpoint, identity.of_sweep(family, limits), spread.mesh)
        with (
            Progress(progress, axes.size, "lanes") as bar,
            Results(axes.size, bar, journal) as results,
        ):
            chunk = _run_eagerly(family, limits, budget, results, spread)
        flat = results.gathered()
    else:
        family = _in_gram_form(family)
        chunk = axes.size if memory is None else runner.chunk_size(family, limits, budget, spread)
        flat = runner.run_traced(family, limits, chunk, spread)

    warn_unless_converged(flat, limits)
    flat = differentiation.attach_lanes(moving, flat, chunk).replace(grid=axes.coordinates())
    if flat.history is not None:
        flat = flat.replace(history=flat.history.replace(grid=flat.grid))
    if scorer is not None:
        flat = flat.replace(score=scores(axes, scorer, flat.x, chunk))
    return jax.tree.map(lambda u: jax.numpy.asarray(u.reshape(axes.shape + u.shape[1:])), flat)


def _run_eagerly(
    family: Family, limits: Limits, memory: int, results: Results, spread: Spread
) -> int:
    """Fill `results`. Returns how many lanes are known to fit in memory together."""
    results.restore(lambda: jax.eval_shape(Call.run, family.template, limits))
    if (
        len(lanes := results.unstarted())
        and spread.mesh is None
        and runner.is_resident(family.template)
    ):
        plans.run(family, limits, results, lanes, memory)
    if results.done.all():
        return min(family.grid.size, 64)
    family, limits = spread.replicated((_in_gram_form(family), limits))
    chunk = runner.chunk_size(family, limits, memory, spread)
    runner.run_eagerly(family, limits, chunk, results, spread)
    return chunk


def _in_gram_form(family: Family) -> Family:
    """Tall least squares that all lanes share, rewritten where that pays."""
    call = family.template
    pairs = zip(modules(call), modules(family.dependencies()), strict=True)
    losses = [(loss, axes) for loss, axes in pairs if isinstance(loss, Loss)]
    if not call.method.whole_gradients or len(losses) != 1:
        return family
    loss, axes = losses[0]
    if not loss.quadratic or not isinstance(loss.X, Dense) or any(jax.tree.leaves(axes)):
        return family
    rows, columns = loss.X.shape
    pays = columns <= min(rows // 2, GRAM_COLUMNS_PER_LANE * family.grid.size)
    with arrays.full_precision():
        return family.rewritten(GramForm.of, Loss) if pays else family
