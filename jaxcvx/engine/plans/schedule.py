"""The order of a sweep's lanes: from strong penalties to weak ones, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.loop import Limits
from jaxcvx.core.module import is_valid
from jaxcvx.core.solution import Solution
from jaxcvx.engine.family import Family
from jaxcvx.engine.plans.path import Newton
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.engine.runner import padded, rung
from jaxcvx.linear import Dense

BLOCK = 16
"""Fewer lanes leave a product waiting for memory; more must share a larger working set."""
LEAST_WORK = 2**22
"""Multiplications a pass. Below this the host's share of a round rules, so blocks grow."""
GRAM_COLUMNS_PER_LANE = 40
"""The Gram matrix over all features pays while they number at most this many for each lane."""


class Layout(NamedTuple):
    """How a sweep is run."""

    chains: frozenset[int]
    """The grid axes on which the loss depends. A lane starts from the last one with its loss."""
    apart: bool
    """Whether each chain runs by itself, with its own exact Hessian."""
    exact: bool
    drafted: bool
    """Whether the path is first solved on the Gram matrix."""
    lanes: int

    @staticmethod
    def of(problem: Regression, axes: Any, shape: tuple[int, ...], memory: int) -> Layout:
        """`axes` is the loss with, in the place of each leaf, the grid axes on which it depends."""
        loss, chains = problem.loss, frozenset().union(*jax.tree.leaves(axes))
        (rows, features), total = loss.X.shape, int(np.prod(shape))
        length = total // int(np.prod([shape[axis] for axis in chains]))
        work = loss.X.entries + 16 * (rows + features)
        weighted = bool(axes.weights)
        apart = loss.quadratic and weighted and length * work >= LEAST_WORK
        exact = loss.quadratic and (apart or not weighted)
        count = length if apart else total
        tall = type(loss.X) is Dense and 2 * features <= rows
        drafted = exact and tall and 256 < features <= min(2048, GRAM_COLUMNS_PER_LANE * count)
        lanes = max(BLOCK, rung(LEAST_WORK // work), min(rung(count // 8), 4 * BLOCK))
        own = 8 * int(np.prod(loss.outputs)) * (8 * rows + 40 * features)
        fitting = max(1, rung(memory // own + 1) // 2)
        return Layout(chains, apart, exact, drafted, min(lanes, rung(count), fitting))


@jax.jit
def _strengths(family: Family, lanes: jax.Array) -> jax.Array:
    """Each lane's penalty at one fixed point, or NaN where the lane is not fit to run."""

    def one(lane: jax.Array) -> jax.Array:
        call = family.lanes(lane[None]).lane(0)
        factor, loss, penalty = Regression.of(call.problem)
        fit = is_valid(call) & ~jnp.asarray(penalty.empty()) & (factor > 0)
        strength = penalty.cost(jnp.ones(loss.shape, tree.dtype(call.x0))) / factor
        return jnp.where(fit, jnp.nan_to_num(strength), jnp.nan)

    return jax.lax.map(one, lanes, batch_size=min(len(lanes), 512))


def _blocks(lanes: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As few blocks as hold the lanes, all about equally full."""
    for part in np.array_split(lanes, -(-len(lanes) // size)):
        yield padded(part, size)


def run(
    family: Family, limits: Limits, layout: Layout, results: Any, lanes: np.ndarray
) -> np.ndarray:
    """Solve `lanes` into `results`, and return those that are not fit to run."""
    strengths = np.asarray(_strengths(family, np.arange(family.grid.size, dtype=np.int32)))[lanes]
    unfit = np.isnan(strengths)
    ordered = lanes[~unfit][np.argsort(-strengths[~unfit], kind="stable")]
    shape, problem = family.grid.shape, Regression.of(family.template.problem)
    place = np.unravel_index(np.arange(family.grid.size), shape)
    chain = np.ravel_multi_index(
        [p * (axis in layout.chains) for axis, p in enumerate(place)], shape
    )
    groups = [ordered] if len(ordered) else []
    if layout.apart:
        groups = [ordered[chain[ordered] == c] for c in np.unique(chain[ordered])]

    newton = Newton(problem, limits, layout.lanes, layout.exact)
    first = np.asarray(problem.pack(family.template.x0))
    fixed = layout.chains if layout.apart else frozenset()
    for group in groups:
        latest: dict[int, np.ndarray] = {}
        drafts: dict[int, Any] = {}
        for number, (index, alive) in enumerate(_blocks(group, layout.lanes)):
            calls = family.lanes(index, fixed)
            if not number or newton.judges.own():
                newton.prepare(calls, len(index), anew=not number)
            x = np.stack([latest.get(c, first) for c in chain[index]])
            if layout.drafted:
                if not number:
                    newton.form_whole(len(groups) > 1)
                x, steps = newton.draft(calls, x, alive)
                drafts.update(zip(index, zip(x, steps, strict=True), strict=True))
            else:
                solutions = newton.solve(calls, x, np.zeros_like(index), alive)
                results.store(index, solutions, alive)
                x = _packed(problem, solutions)
            latest.update(zip(chain[index], x, strict=True))
        if layout.drafted:
            for index, alive in _blocks(group, min(4 * layout.lanes, rung(len(group)))):
                calls = family.lanes(index, fixed)
                if newton.judges.own():
                    newton.prepare(calls, len(index), anew=False)
                x, steps = map(np.stack, zip(*(drafts[lane] for lane in index), strict=True))
                results.store(index, newton.solve(calls, x, steps, alive), alive)
    return lanes[unfit]


def _packed(problem: Regression, solutions: Solution) -> np.ndarray:
    x = jax.device_get(solutions.x)
    return np.concatenate([x[0], x[1][:, None]], axis=1) if problem.loss.intercept else x
