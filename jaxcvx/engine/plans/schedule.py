"""The order of a sweep's lanes: from strong penalties to weak ones, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import tree
from jaxcvx.core.lanes import Lanes
from jaxcvx.core.loop import Limits
from jaxcvx.core.module import is_valid
from jaxcvx.core.programs import program
from jaxcvx.core.solution import Status
from jaxcvx.engine.family import Family
from jaxcvx.engine.plans import block
from jaxcvx.engine.plans.draft import Drafted
from jaxcvx.engine.plans.path import Newton
from jaxcvx.engine.plans.regression import Regression
from jaxcvx.engine.runner import padded, rung
from jaxcvx.linear import Dense

BLOCK = 8
"""Fewer lanes leave a product waiting for memory; more must share a larger working set."""
MOST_LANES = 64
MOST_RESIDUALS = 2**19
"""Rows times lanes of one pass, beyond which its arrays no longer stay in the cache."""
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
    """In a block."""
    part: int
    """How many of those take their steps together."""

    @staticmethod
    def of(problem: Regression, axes: Any, shape: tuple[int, ...], memory: int) -> Layout:
        """`axes` is the loss with, in the place of each leaf, the grid axes on which it depends."""
        loss, chains = problem.loss, frozenset().union(*jax.tree.leaves(axes))
        (rows, features), total = loss.X.shape, int(np.prod(shape))
        length = total // int(np.prod([shape[axis] for axis in chains]))
        work = loss.X.entries + 64 * (rows + features)
        weighted = bool(axes.weights)
        apart = loss.quadratic and weighted and length * work >= LEAST_WORK
        exact = loss.quadratic and (apart or not weighted)
        count = length if apart else total
        tall = type(loss.X) is Dense and 2 * features <= rows
        drafted = exact and tall and 256 < features <= min(2048, GRAM_COLUMNS_PER_LANE * count)
        beside = 1 if apart else total // length  # a block should hold a lane of every chain
        lanes = min(rung(max(count // 32, beside)), MOST_LANES)
        lanes = max(lanes, BLOCK * (1 + drafted), rung(LEAST_WORK // work))
        own = 8 * int(np.prod(loss.outputs)) * (8 * rows + 40 * features)
        fitting = max(1, rung(memory // own + 1) // 2)
        part = lanes = min(lanes, rung(count), fitting)
        if drafted:
            most = max(part, min(MOST_LANES, rung(MOST_RESIDUALS // rows + 1) // 2))
            blocks = -(-count // min(most, fitting))
            lanes = part * -(-count // (blocks * part))
        return Layout(chains, apart, exact, drafted, lanes, part)


@program()
def _strengths(family: Family, lanes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each lane's penalty at one fixed point, NaN if it is not fit to run; and its loss's factor."""

    def one(lane: jax.Array) -> Any:
        call = family.lanes(lane[None]).lane(0)
        factor, loss, penalty = Regression.of(call.problem)
        fit = is_valid(call) & ~jnp.asarray(penalty.empty()) & (factor > 0)
        strength = penalty.cost(jnp.ones(loss.shape, tree.dtype(call.x0))) / factor
        return jnp.where(fit, jnp.nan_to_num(strength), jnp.nan), tree.number(factor, strength)

    return jax.vmap(one)(lanes)


def _blocks(lanes: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As few blocks as hold the lanes, all about equally full."""
    for part in np.array_split(lanes, -(-len(lanes) // size)):
        yield padded(part, size)


def packed(problem: Regression, x: Any) -> np.ndarray:
    """`Regression.pack` on the host, for points with a lane axis."""
    x = jax.device_get(x)
    return np.concatenate([x[0], x[1][:, None]], axis=1) if problem.loss.intercept else x


class Schedule:
    """One sweep. A lane's chain is the lanes that have its loss, and is named by the first."""

    def __init__(self, family: Family, limits: Limits, layout: Layout, results: Any) -> None:
        self.family, self.layout, self.results = family, layout, results
        self.problem, shape = Regression.of(family.template.problem), family.grid.shape
        self.newton: Any = (
            Drafted(self.problem, limits, layout.part)
            if layout.drafted
            else Newton(self.problem, limits, layout.lanes, layout.exact)
        )
        start = jax.tree.map(lambda u: np.asarray(u)[None], family.template.x0)
        self.start = packed(self.problem, start)[0]
        self._latest: dict[int, Any] = {}
        lanes = np.arange(family.grid.size)
        place = (
            p * (axis in layout.chains) for axis, p in enumerate(np.unravel_index(lanes, shape))
        )
        self.chain = np.ravel_multi_index(tuple(place), shape)
        blocks = _blocks(
            lanes,
            min(
                len(lanes), 32 * layout.lanes, max(layout.lanes, 2**22 // self.problem.loss.n_terms)
            ),
        )
        found = [np.asarray(_strengths(family, index))[:, alive] for index, alive in blocks]
        self.strengths, self.factors = np.concatenate(found, axis=1)

    def run(self, lanes: np.ndarray) -> None:
        """Solve those of `lanes` that are fit to run."""
        lanes = lanes[~np.isnan(self.strengths[lanes])]
        lanes = lanes[np.argsort(-self.strengths[lanes], kind="stable")]
        chains, layout, newton = np.unique(self.chain[lanes]), self.layout, self.newton
        if not len(chains):
            return
        for some, real in _blocks(chains, min(len(chains), layout.lanes)):
            newton.prepare(self.family.lanes(some), len(some))
            count = int(real.sum()) if layout.apart else 1
            for place, moments in enumerate(newton.moments_of(count)):
                newton.take_up(moments)
                if layout.apart or len(chains) == 1:
                    newton.focus(place)
                    self._path(lanes[self.chain[lanes] == some[place]], layout.chains, None)
                else:
                    self._path(lanes[np.isin(self.chain[lanes], some)], frozenset(), some)

    def _path(self, lanes: np.ndarray, fixed: frozenset[int], chains: np.ndarray | None) -> None:
        """`lanes` agree on the grid axes `fixed`. `chains` lists theirs, if they have several."""
        newton, drafted = self.newton, self.layout.drafted
        ended: Any = None
        slots: dict[Any, Any] = {}

        def focused(index: np.ndarray) -> Lanes:
            if chains is not None:
                newton.focus(np.searchsorted(chains, self.chain[index]))
            return self.family.lanes(index, fixed)

        for index, alive in _blocks(lanes, self.layout.lanes):
            calls = focused(index)
            losses = list(zip(self.chain[index], self.factors[index], strict=True))
            if not drafted and all(loss in slots for loss in losses):
                source = np.array([slots[loss] for loss in losses], np.int32)
                first = block.inherited(calls, ended, source, alive)
            else:
                first = block.blank(self._starts(index), 0 * index, alive, not newton.exact)
            if drafted:
                newton.anticipate(calls, first)
                for part in np.arange(len(index)).reshape(-1, self.layout.part):
                    found = newton.draft(
                        focused(index[part]), self._starts(index[part]), alive[part]
                    )
                    first.point.x[part], first.point.steps[part] = found  # type: ignore[index]
                    self._remember(index[part], found.x, alive[part])
                calls = focused(index)
            ended, solutions = newton.solve(calls, first)
            stuck = newton.stuck(solutions)
            self.results.offer(index, solutions, alive & stuck)
            self.results.store(index, solutions, alive & ~stuck)
            sound = alive & (np.asarray(ended.status) != Status.NON_FINITE)
            slots = {losses[slot]: slot for slot in np.flatnonzero(sound)}
            self._remember(index, np.asarray(ended.point.x), sound)
        self._latest.clear()

    def _starts(self, index: np.ndarray) -> np.ndarray:
        return np.stack([self._latest.get(chain, self.start) for chain in self.chain[index]])

    def _remember(self, index: np.ndarray, x: np.ndarray, sound: np.ndarray) -> None:
        sound = sound & np.isfinite(x).reshape(len(x), -1).all(axis=1)
        self._latest.update(zip(self.chain[index[sound]], x[sound], strict=True))
