"""`sweep`."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxcvx import differentiation
from jaxcvx.core import arrays, programs, sharding
from jaxcvx.core.carry import LoopLimits
from jaxcvx.core.method import Method
from jaxcvx.core.module import modules, names_its_keywords
from jaxcvx.core.programs import is_eager
from jaxcvx.core.solution import Solution
from jaxcvx.engine import identity, path, pilot, runner
from jaxcvx.engine.call import Call, is_zero, warn_unless_converged
from jaxcvx.engine.family import Family, Grid, scores
from jaxcvx.engine.padding import Padding
from jaxcvx.engine.progress import Progress
from jaxcvx.engine.results import Results
from jaxcvx.engine.spread import Spread
from jaxcvx.functions.losses.gram_form import GramForm
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.dense import MANY_ENTRIES, Dense
from jaxcvx.storage.checkpoint import Checkpoint, Journal, as_checkpoint

PATH_CHUNK = 64
"""The lanes of a path that are scored or differentiated together."""


@names_its_keywords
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
        mesh: devices to distribute the lanes over: along its axis "lanes", or else along those that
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
    family = Family.of(build, axes, method, x0, is_zero(tol))
    limits = family.template.limits(tol, max_steps, history, metrics)
    scorer = None if score is None else axes.trace(score, "score", family.template.x0)
    budget = runner.default_memory() if memory is None else arrays.as_count(memory, "memory")

    eager = is_eager() and not arrays.is_traced((family, limits))
    checkpoint, spread = as_checkpoint(checkpoint, eager), Spread.of(mesh, family.first)
    moving, (family, limits) = family, differentiation.detached((family, limits))

    if is_eager() and not arrays.is_traced((family, limits)):
        flat, chunk = _run_eagerly(family, limits, budget, spread, progress, checkpoint)
    elif not spread.axes and (route := path.Path.of(family, budget)):
        flat = sharding.unchecked(path.run_traced, route, limits)
        chunk = min(axes.size, PATH_CHUNK)
    else:
        family = _prepared(family, limits, budget, spread)
        chunk = axes.size if memory is None else runner.chunk_size(family, limits, budget, spread)
        run = functools.partial(runner.run_traced, chunk=chunk, spread=spread)
        flat = sharding.unchecked(run, family, limits)

    coordinates = axes.coordinates()
    warn_unless_converged(flat.replace(grid=differentiation.detached(coordinates)), limits)
    if arrays.is_traced((moving, flat)):
        flat = _with_derivatives(moving, flat, chunk, differentiation.warnings_are_shown())
    flat = flat.replace(grid=coordinates)
    if flat.history is not None:
        flat = flat.replace(history=flat.history.replace(grid=flat.grid))
    if scorer is not None:
        flat = flat.replace(score=scores(axes, scorer, flat.x, chunk))
    return _on_grid(flat, axes.shape) if len(axes.shape) > 1 else jax.tree.map(_array, flat)


def _run_eagerly(
    family: Family,
    limits: LoopLimits,
    memory: int,
    spread: Spread,
    progress: bool,
    checkpoint: Checkpoint | None,
) -> tuple[Solution, int]:
    """All lanes along one axis, and how many are known to fit in memory together."""
    journal, padding, lanes, call = None, None, family.grid.size, family.template
    if checkpoint is not None:
        journal = Journal(checkpoint, identity.of_sweep(family, limits), spread.mesh)
    elif spread.mesh is None and not progress and (padding := Padding.of(call, limits)):
        if family.axes_of((call.method.parts(call.problem).loss, call.x0)):
            padding = None
        else:
            family = padding.family(family)
    with (
        programs.brief(family.template.is_brief(limits, family.grid.size)),
        Progress(progress, lanes, "lanes") as bar,
        Results(family.grid.size, bar, journal, spread.mesh) as results,
    ):
        results.restore(lambda: jax.eval_shape(Call.run, family.template, limits))
        chunk = min(lanes, PATH_CHUNK)
        if not spread.axes and (route := path.Path.of(family, memory)):
            path.run_eagerly(route, limits, results, spread.mesh)
        elif not results.done.all():
            family, limits = spread.replicated((_prepared(family, limits, memory, spread), limits))
            chunk = runner.chunk_size(family, limits, memory, spread)
            runner.run_eagerly(family, limits, chunk, results, spread)
    return padding.removed(results.gathered(), lanes) if padding else results.gathered(), chunk


@functools.partial(jax.jit, static_argnames=("chunk", "warns"))
def _with_derivatives(family: Family, solutions: Solution, chunk: int, warns: bool) -> Solution:
    """The solutions as functions of `family`, `chunk` lanes at a time."""

    def one(lane: tuple[jax.Array, Solution]) -> Solution:
        return differentiation.attach(family.at(family.grid.point(lane[0])), lane[1], warns)

    lanes = jax.numpy.arange(family.grid.size, dtype="int32"), solutions
    if chunk >= family.grid.size:
        return jax.vmap(one)(lanes)
    return jax.lax.map(jax.checkpoint(one), lanes, batch_size=chunk)


def _array(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


@functools.partial(programs.program, static_argnames="shape")
def _on_grid(flat: Solution, shape: tuple[int, ...]) -> Solution:
    return jax.tree.map(lambda u: u.reshape(shape + u.shape[1:]), flat)


def _prepared(family: Family, limits: LoopLimits, memory: int, spread: Spread) -> Family:
    """With the work done once that the lanes of one method can share."""
    if spread.mesh is None:
        family = pilot.with_bounds(family, limits, memory)
    return _for_lanes(family)


def _for_lanes(family: Family) -> Family:
    """A dense loss that all lanes share, in the form that is fastest for them."""
    call = family.template
    losses = [loss for loss in modules(call) if isinstance(loss, Loss)]
    if not call.method.whole_gradients or len(losses) != 1:
        return family
    if not isinstance((loss := losses[0]).X, Dense) or family.axes_of(loss):
        return family
    rows, columns = loss.X.shape
    if loss.quadratic and columns <= min(rows // 2, path.GRAM_COLUMNS_PER_LANE * family.grid.size):
        with arrays.full_precision():
            return family.rewritten(GramForm.of, Loss)
    if rows * columns < MANY_ENTRIES or not loss.X.indexable:
        return family
    return family.rewritten(lambda own: own.replace(X=own.X.for_lanes()), Loss)
