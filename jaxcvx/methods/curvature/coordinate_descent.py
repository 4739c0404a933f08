"""Coordinate descent, by single entries or by blocks."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, complaint, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, SplitError, proximable, smooth_plus_prox
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.methods.curvature.cell import flattened, is_entrywise
from jaxcvx.methods.curvature.partials import Partials, partials_of, take

ORDERS = ("cyclic", "random", "greedy")


class CoordinateState(Module):
    """`blocks` has a row of flat indices for each block, filled up with indices beyond x."""

    x: Tree
    blocks: jax.Array
    partials: Partials
    key: jax.Array
    evaluations: jax.Array


class CoordinateDescent(Method):
    """x_B ← prox(x_B − ∇_B f(x)/L_B) for one block B after another. A step is one update per block.

    L_B bounds the curvature within the block, so on a quadratic a single entry is minimised exactly.
    `order` is "cyclic", "random" (uniform, from `seed`) or "greedy" (the block that gains most, which
    needs the whole gradient). `blocks` is a block length, or one integer label for each entry of x; by
    default every entry is a block. The term with the prox must be separable, or a `GroupL2` whose
    groups lie within the blocks.

    An update costs one column of the data for a loss, and one row of the Hessian for a quadratic. Any
    other f costs a whole gradient per update, and its blocks find their step sizes by trial. The rate
    is linear on a strongly convex function. On a nonconvex one, `converged` means a stationary point.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5)
    >>> cx.solve(lasso, cx.CoordinateDescent(), tol=0, max_steps=1).x.round(6).tolist()
    [2.0, 1.75]

    Bertsekas, Nonlinear Programming, §2.3.1 and §3.7; Nesterov, Efficiency of Coordinate Descent
    Methods on Huge-Scale Optimization Problems (2012).
    """

    length: int = static()

    needs_convex = False
    check_every = 5

    def __init__(self, order: str = "cyclic", blocks: Any = None, seed: Any = 0) -> None:
        self.order = arrays.as_choice(order, "order", ORDERS)
        self.seed = arrays.as_seed(seed)
        labelled = blocks is not None and np.ndim(blocks) > 0
        self.length = 1 if labelled or blocks is None else arrays.as_count(blocks, "blocks")
        self.members = _members(blocks) if labelled else None

    def parts(self, problem: Function) -> Parts:
        constant = smooth_plus_prox(problem, self.name).constant
        g, rest = proximable(as_sum(problem).terms, eager=True)
        if not g.separable and not self._holds(groups := (g.on_coefficients() or g).groups):
            advice = "." if groups is None else "; pass its groups as blocks=."
            raise SplitError(
                f"{self.name} cannot use the term {g.name}: it is not separable{advice}"
            )
        return Parts(sum_of(rest), g, constant)

    def _holds(self, groups: jax.Array | None) -> bool:
        """Whether each group lies within one block, as far as can be seen outside a trace."""
        if groups is None or self.members is None:
            return False
        if arrays.is_traced((groups, self.members)):
            return True
        labels = np.asarray(self.members[1])
        rows = np.repeat(np.asarray(groups), len(labels) // len(groups))
        if len(rows) != len(labels):
            return False
        return np.unique([rows, labels], axis=1).shape[1] == len(np.unique(rows))

    def _blocks(self, g: Function, x: Tree) -> jax.Array:
        size = tree.size(x)
        if self.members is None:
            length = min(self.length, size)
            return jnp.arange(-(-size // length) * length, dtype=jnp.int32).reshape(-1, length)
        index, labels = self.members
        # An intercept needs no label: each of its entries is then a block.
        spare = size - len(labels)
        if spare and not (g.intercept and spare == x[1].size):
            raise ValueError(
                f"{self.name}: blocks has {len(labels)} labels, but x has {size} entries."
            )
        extra = jnp.full((spare, index.shape[1]), size, jnp.int32)
        extra = extra.at[:, 0].set(len(labels) + jnp.arange(spare, dtype=jnp.int32))
        return jnp.concatenate([jnp.where(index < 0, size, index), extra])

    def init(self, problem: Function, x0: Tree) -> CoordinateState:
        parts = self.parts(problem)
        x, blocks = parts.feasible(x0), self._blocks(parts.g, x0)
        partials = partials_of(parts.f, x, blocks)
        return CoordinateState(x, blocks, partials, arrays.as_key(self.seed), jnp.int32(1))

    def step(self, problem: Function, state: CoordinateState) -> CoordinateState:
        f, g, _ = self.parts(problem)
        (x, unravel), blocks = tree.ravel(state.x), state.blocks
        prox, count = _block_prox(g, state.x), len(blocks)

        def target(x: jax.Array, index: jax.Array, slope: jax.Array, t: jax.Array) -> jax.Array:
            return prox(x, index, take(x, index) - t * slope, t)

        def update(carry: Any, block: jax.Array) -> Any:
            x, partials = carry
            if self.order == "greedy":
                slopes = take(partials.whole(f), blocks)
                moves = jax.vmap(target, (None, 0, 0, 0))(x, blocks, slopes, partials.steps)
                gains = jnp.sum((moves - take(x, blocks)) ** 2, axis=1) / partials.steps
                block = jnp.argmax(gains)
            index = blocks[block]
            new = target(x, index, partials.along(f, index), partials.steps[block])
            new = jnp.where(index < x.size, new, 0)
            return partials.moved(f, unravel, x, block, index, new), None

        key, draw = jax.random.split(state.key)
        visits = jnp.arange(count, dtype=jnp.int32)
        if self.order == "random":
            visits = jax.random.randint(draw, (count,), 0, count, jnp.int32)
        (x, partials), _ = lax.scan(update, (x, state.partials.refreshed(f, state.x)), visits)
        cost = count if partials.whole_gradients else 1
        return state.replace(
            x=unravel(x), partials=partials, key=key, evaluations=state.evaluations + cost
        )


def _members(blocks: Any) -> tuple[jax.Array, jax.Array]:
    """From labels to a row of indices for each block, filled up with −1; and the labels from 0."""
    if arrays.is_traced(blocks):
        raise TypeError(complaint("blocks shapes the program, so it cannot be traced or swept."))
    labels = arrays.numeric(blocks, "blocks").ravel()
    if not labels.size or not np.all(np.isfinite(labels) & (labels == np.round(labels * 1.0))):
        raise ValueError(complaint("blocks must be a length, or one integer label for each entry."))
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    index = np.full((len(counts), counts.max()), -1, np.int32)
    index[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
    return arrays.on_device(index), arrays.on_device(labels, np.int32)


def _block_prox(g: Function, point: Tree) -> Any:
    """(flat x, a block's indices, values for them, step size) ↦ the prox of g within the block."""
    if g.is_zero:
        return lambda x, index, values, t: values
    if is_entrywise(g):
        flat = flattened(g, point)
        return lambda x, index, values, t: jax.tree.map(
            lambda part: part.at[index].get(mode="clip") if part.ndim else part, flat
        ).prox(values, t)
    unravel = tree.ravel(point)[1]
    return lambda x, index, values, t: take(
        tree.flat(g.prox(unravel(x.at[index].set(values, mode="drop")), t)), index
    )
