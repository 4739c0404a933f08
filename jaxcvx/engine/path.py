"""A sweep as a path: blocks of lanes from strong penalties to weak, each starting from the last.

A chain is the lanes that have one loss and one start. A block holds the next few lanes of one chain,
or of several chains side by side. Under a trace the blocks are a `scan`. An eager call runs the same
function from Python, so that it can show progress, write checkpoints and be interrupted.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import backend, loop, programs, sharding, tree
from jaxcvx.core.arrays import full_precision
from jaxcvx.core.carry import Carry, LoopLimits
from jaxcvx.core.check import finish
from jaxcvx.core.lanes import Lanes, over_lanes
from jaxcvx.core.module import Module, static
from jaxcvx.core.solution import RUNNING, Solution, Status
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family
from jaxcvx.engine.progress import Pace
from jaxcvx.engine.results import Results
from jaxcvx.linear.operator import is_sparse
from jaxcvx.methods.curvature.newton_sizes import FEW, default_capacity
from jaxcvx.methods.curvature.proximal_newton import ProximalNewton, first_state, hessian_inputs
from jaxcvx.methods.curvature.shared_hessian import Hessian

GRAM_COLUMNS_PER_LANE = 40
"""The Gram matrix costs columns/2 products of one lane; 20 steps of all lanes must repay that."""
MOST_GRAM_COLUMNS = 2048
WIDE_PRODUCT = 32
"""Lanes times outputs. Beyond this, further lanes of a block only start far from their solutions."""


class Position(NamedTuple):
    """Where a group of chains stands.

    `order` lists the places in a chain from strong to weak, `begun` counts the blocks that have
    begun, and `solutions` has a row for each lane of the group, by chain and place.
    """

    carry: Lanes
    order: jax.Array
    begun: jax.Array
    solutions: Solution

    @property
    def running(self) -> jax.Array:
        return jnp.any(self.carry.tree.running)


class Path(Module):
    """A block has `depth` lanes of each of `width` chains.

    `unweighted` is the Hessian of all rows, where the chains are folds that precompute their own.
    """

    family: Family
    method: ProximalNewton
    unweighted: Hessian | None
    chain_axes: frozenset[int] = static()
    width: int = static()
    depth: int = static()

    @staticmethod
    def of(family: Family, memory: int, method: ProximalNewton | None = None) -> Path | None:
        """None unless some lanes share their loss, and `ProximalNewton` is given or is the default."""
        call = family.template
        if method is None and (call.named or not isinstance(call.method, ProximalNewton)):
            return None
        parts = (method or call.method).parts(call.problem)
        loss, axes = parts.loss, family.axes_of((parts.loss, call.x0))
        chains = math.prod(family.grid.shape[axis] for axis in axes)
        if (length := family.grid.size // chains) == 1:
            return None
        (rows, features), outputs = loss.X.shape, math.prod(loss.outputs)
        tall = loss.quadratic and not is_sparse(loss.X) and 2 * features <= rows
        most = min(MOST_GRAM_COLUMNS, GRAM_COLUMNS_PER_LANE * length)
        precompute = tall and FEW < features <= most
        work = outputs * (loss.X.entries + 64 * (rows + features))
        lanes = backend.path_lanes(work, precompute, is_sparse(loss.X))
        fewest = min(4, -(-WIDE_PRODUCT // outputs))
        lanes = max(fewest, lanes // math.isqrt(outputs), length // 32)
        each = 8 * outputs * (8 * rows + 40 * features)
        if apart := bool(family.axes_of(hessian_inputs(parts))):
            each += 8 * min(features, default_capacity(parts)) ** 2 * (length < min(chains, lanes))
        lanes = max(1, min(lanes, memory // each))
        if apart:  # side by side, each lane would need a Hessian of its own
            width, depth = (1, lanes) if length >= min(chains, lanes) else (lanes, 1)
        else:
            width = min(chains, lanes)
            depth = max(1, min(max(lanes // width, fewest), memory // (each * width)))
        width, depth = _even(chains, width), _even(length, depth)
        method = ProximalNewton(default_capacity(parts, width * depth), precompute=precompute)
        folds = precompute and apart and chains > 2 and not family.axes_of(loss.X)
        unweighted = _unweighted_hessian(call.replace(method=method)) if folds else None
        return Path(family, method, unweighted, axes, width, depth)

    def _numbers(self, of_chains: bool) -> np.ndarray:
        """A lane's number is that of its chain plus that of its place in a chain."""
        shape = self.family.grid.shape
        part = tuple(
            slice(None) if (k in self.chain_axes) == of_chains else 0 for k in range(len(shape))
        )
        return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)[part].ravel()

    @property
    def groups(self) -> np.ndarray:
        """The chains that run side by side, a row for each group. The last chain fills up."""
        chains = self._numbers(True)
        return np.pad(chains, (0, -len(chains) % self.width), "edge").reshape(-1, self.width)

    @property
    def blocks(self) -> int:
        return -(-len(self._numbers(False)) // self.depth)

    def _call(self, chain: jax.Array, place: jax.Array) -> Call:
        """Each grid value comes from its own index, so that `vmap` batches no more than it must."""
        grid = self.family.grid
        values = enumerate(zip(grid.point(chain), grid.point(place), strict=True))
        call = self.family.at(tuple(pair[k not in self.chain_axes] for k, pair in values))
        return call.replace(method=self.method)

    def _chains(self, group: jax.Array) -> Lanes:
        if self.width == 1:
            return Lanes.shared(group[0])
        return Lanes.stacked(jnp.repeat(group, self.depth))

    def _order(self, chain: jax.Array) -> jax.Array:
        """The places of a chain, by falling ratio of the penalty at one fixed point to the loss."""

        def strength(place: jax.Array) -> jax.Array:
            call = self._call(chain, place)
            factor, loss, penalty, _ = call.method.parts(call.problem)
            return tree.ratio(
                penalty.cost(jnp.ones(loss.shape, tree.dtype(call.x0))), factor, jnp.inf
            )

        places = jnp.asarray(self._numbers(False))
        return jnp.argsort(-jax.vmap(strength)(places)).astype(jnp.int32)

    def begin(self, group: jax.Array, limits: LoopLimits) -> Position:
        """Before the first block, as if a block had just ended at the start of each chain."""
        places, count = jnp.asarray(self._numbers(False)), self.width * self.depth
        order = self._order(group[0])

        def one(chain: jax.Array) -> Carry:
            call: Any = _unit_factor(self._call(chain, places[order[0]]))
            with full_precision():
                state = first_state(call.method, call.problem, call.x0, self.unweighted)
            return _ended(call.start(limits, state))

        carry = self._widened(over_lanes(one, count, self._chains(group)))
        problem = self.family.template.problem
        like = jax.eval_shape(lambda: finish(problem, self.method, limits, carry.lane(0)))
        blank = jax.tree.map(
            lambda u: jnp.zeros((self.width * len(order), *u.shape), u.dtype), like
        )
        return Position(carry, order, jnp.int32(0), blank.replace(status=blank.status + RUNNING))

    def _widened(self, carry: Lanes) -> Lanes:
        """With a lane axis on all but the loop's counters and what the method shares."""
        flags = jax.tree.structure(carry.tree).unflatten(carry.varying)
        wide = jax.tree.map(lambda _: True, flags)
        wide = wide.replace(
            state=wide.state.replace(shared=flags.state.shared), steps=False, checks=False
        )
        return carry.widened(tuple(jax.tree.leaves(wide)), self.width * self.depth)

    def advance(
        self, group: jax.Array, limits: LoopLimits, position: Position, steps: Any = None
    ) -> Position:
        """Run the next block to its end; or for at most `steps` steps, the block under way first."""
        (old, order, begun, whole), count = position, self.width * self.depth
        fresh = jnp.asarray(True) if steps is None else ~position.running
        begun += fresh.astype(jnp.int32)
        lanes, record = jnp.arange(count, dtype=jnp.int32), old.tree.record
        ranks = (begun - 1) * self.depth + lanes % self.depth
        slots = order.at[ranks].get(mode="clip")  # the last lane fills up the last block
        places = jnp.asarray(self._numbers(False))[slots]
        # Each chain goes on from its last lane that reached a point.
        sound = jnp.where(record.status <= Status.STALLED, lanes, lanes - lanes % self.depth)
        sources = jnp.repeat(sound.reshape(self.width, -1).max(axis=1), self.depth)
        states = old.part(lambda carry: carry.state).take(jnp.where(fresh, sources, lanes))

        def one(chain: jax.Array, place: jax.Array, carry: Any, state: Any) -> Any:
            call = self._call(chain, place)
            problem, method, unit = call.problem, self.method, carry.certifier
            certifier = unit.scaled(method.parts(problem).factor)
            resumed = call.start(limits, method.resume(state), certifier)
            carry = tree.where(fresh, resumed, carry.replace(state=state, certifier=certifier))
            carry = loop.advance(problem, method, limits, carry, blocks=steps)
            return carry.replace(certifier=unit), finish(problem, method, limits, carry)

        both = over_lanes(one, count, self._chains(group), Lanes.stacked(places), old, states)
        carry, solutions = both.part(lambda u: u[0]), both.part(lambda u: u[1]).full(count)
        rows = jnp.where(ranks < len(order), lanes // self.depth * len(order) + slots, len(whole))
        whole = jax.tree.map(lambda out, u: out.at[rows].set(u, mode="drop"), whole, solutions)
        return Position(carry.widened(old.varying, count), order, begun, whole)

    def lanes_of(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lane in each row of these groups' solutions, and whether that row is its first."""
        lanes = (groups[..., None] + self._numbers(False)).ravel()
        return lanes, np.isin(np.arange(len(lanes)), np.unique(lanes, return_index=True)[1])


@programs.program
def _unweighted_hessian(call: Call) -> Hessian:
    parts = call.method.parts(call.problem)
    problem = call.problem.replace(terms=(parts.loss.replace(weights=None), parts.g))
    with full_precision():
        return call.method.init(problem, call.x0).shared.hessian


def _even(count: int, most: int) -> int:
    """The least size of a part such that `count` needs no more parts than at the size `most`."""
    return -(-count // -(-count // most))


def _ended(carry: Carry) -> Carry:
    return carry.replace(record=carry.record.replace(status=jnp.int32(Status.INVALID)))


def _unit_factor(call: Call) -> Call:
    """The loss's factor may differ along a chain, so the certifier is made for the loss without it."""
    parts = call.method.parts(call.problem)
    return call.replace(problem=call.problem.replace(terms=(parts.loss, parts.g)))


@jax.jit
def run_traced(path: Path, limits: LoopLimits) -> Solution:
    """All lanes, along one axis."""

    def chains(group: jax.Array) -> Solution:
        def block(position: Position, _: None) -> tuple[Position, None]:
            return path.advance(group, limits, position), None

        return lax.scan(block, path.begin(group, limits), length=path.blocks)[0].solutions

    solutions = lax.map(chains, jnp.asarray(path.groups))
    rows = np.unique(path.lanes_of(path.groups)[0], return_index=True)[1]
    return jax.tree.map(lambda u: lax.collapse(u, 0, 2)[rows], solutions)


_begin = programs.program(Path.begin)


@functools.partial(programs.program, efforts=programs.LOOP, donate_argnames="position")
def _advance(
    path: Path, group: jax.Array, limits: LoopLimits, position: Position, steps: jax.Array
) -> Position:
    """Blocks, until the chains end or so many steps have been taken."""

    def unfinished(carry: tuple[Position, jax.Array]) -> jax.Array:
        return (carry[1] > 0) & (carry[0].running | (carry[0].begun < path.blocks))

    def block(carry: tuple[Position, jax.Array]) -> tuple[Position, jax.Array]:
        old, left = carry
        new = path.advance(group, limits, old, left)
        return new, left - new.carry.tree.checks + jnp.where(old.running, old.carry.tree.checks, 0)

    return lax.while_loop(unfinished, block, (position, steps))[0]


def run_eagerly(path: Path, limits: LoopLimits, results: Results, mesh: Any) -> None:
    """Fill `results`. The host reads the statuses, and nothing else, about once a second."""
    call = path.family.template.replace(method=path.method)
    pace = Pace(call, path.width * path.depth, mesh, results.watched)
    for group in path.groups:
        lanes, first = path.lanes_of(group)
        position = None if results.done[lanes].all() else _begin(path, group, limits)
        while position is not None:
            position = _advance(path, group, limits, position, pace.blocks)
            finished = sharding.to_host(position.solutions.status) != RUNNING
            if results.watched or finished.all():
                results.store(lanes, position.solutions, finished & first & ~results.done[lanes])
            position = None if finished.all() else position
            pace.after(0 if position is None else pace.blocks)
