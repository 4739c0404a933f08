"""Separable problems with coupling constraints, split by prices or by shares of the resources."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxcvx.core import arrays
from jaxcvx.core.function import Function
from jaxcvx.core.module import require, static
from jaxcvx.core.tree import Tree
from jaxcvx.functions.oracle import Oracle
from jaxcvx.functions.sets.balls import project_simplex
from jaxcvx.functions.sets.box import Box, NonNegative
from jaxcvx.functions.sets.set import Set
from jaxcvx.methods.subgradient.lagrangian import LagrangianDual


class PriceDual(LagrangianDual):
    """A `LagrangianDual` whose three functions run over all blocks at once."""

    shape: tuple[int, ...] = static()
    dtype: Any = static()

    def __init__(self, blocks: Any, limits: Any, smooth: bool, **code: Any) -> None:
        _check_callable(**code)
        self.dtype = arrays.declared_dtype(*jax.tree.leaves(blocks)) or arrays.declared_dtype(
            limits
        )
        blocks = _as_blocks(blocks, self.dtype)
        limits = arrays.as_array(limits, "limits", dtype=self.dtype)
        super().__init__(
            Partial(_total_cost, Partial(code["objective"]), blocks),
            Partial(_excess, Partial(code["usage"]), blocks, limits),
            Partial(_respond, Partial(code["minimiser"]), blocks),
            smooth=smooth,
        )
        self.shape = limits.shape


def price_decomposition(
    objective: Callable[..., Any],
    usage: Callable[..., Any],
    minimiser: Callable[..., Any],
    blocks: Any,
    limits: Any,
    *,
    equality: Any = False,
    smooth: bool = False,
) -> Function:
    """The negated dual of: minimise Σ objective(yᵢ, blockᵢ) with Σ usage(yᵢ, blockᵢ) ≤ limits.

    Minus its value is a lower bound on the least cost, and x is the prices of the resources. All
    blocks are solved in one `vmap`, and the primal point has a row for each.

    Args:
        minimiser: `minimiser(prices, block)` is a y that minimises objective + ⟨prices, usage⟩ over
            whatever set the block is confined to, convex or not.
        blocks: an array, or a pytree of them, with a row for each block.
        equality: True where a limit must be met exactly; one boolean, or one for each limit.
        smooth: the minimiser is always unique, so that gradient methods apply: dual ascent.

    >>> dual = cx.problems.price_decomposition(
    ...     lambda y, slope: slope * y**2 / 2, lambda y, slope: y, lambda price, slope: -price / slope,
    ...     blocks=[1.0, 2.0], limits=3.0, equality=True, smooth=True)
    >>> sol = cx.solve(dual, cx.Nesterov())
    >>> dual.primal(sol.x).round(4).tolist(), round(-float(sol.value), 4)
    ([2.0, 1.0], 3.0)

    Bertsekas, Nonlinear Programming, §§7.2.2 and 7.6.1.
    """
    dual = PriceDual(blocks, limits, smooth, objective=objective, usage=usage, minimiser=minimiser)
    mask = np.asarray(equality)
    if mask.dtype != bool or mask.shape not in ((), dual.shape):
        raise ValueError(f"equality must be True, False or booleans of shape {dual.shape}.")
    if mask.all():
        return dual
    return dual + (Box(np.where(mask, -np.inf, 0), None) if mask.any() else NonNegative())


def _total_cost(objective: Any, blocks: Tree, y: Tree) -> jax.Array:
    costs = jax.vmap(objective)(y, blocks)
    if costs.ndim != 1:
        raise ValueError(f"objective must return one number, got shape {costs.shape[1:]}.")
    return jnp.sum(costs)


def _excess(usage: Any, blocks: Tree, limits: jax.Array, y: Tree) -> jax.Array:
    used = jax.vmap(lambda *args: jnp.asarray(usage(*args), limits.dtype))(y, blocks)
    if used.shape[1:] != limits.shape:
        raise ValueError(f"usage returns shape {used.shape[1:]}, but limits has {limits.shape}.")
    return jnp.sum(used, axis=0) - limits


def _respond(minimiser: Any, blocks: Tree, prices: jax.Array) -> Tree:
    return jax.vmap(minimiser, (None, 0))(prices, blocks)


class Shares(Set):
    """Non-negative rows that add up to `limits`: a simplex for each resource."""

    shape: tuple[int, ...] = static()

    bounded = True

    def __init__(self, limits: Any, count: int) -> None:
        self.limits = arrays.as_array(limits, "limits")
        require(lambda u: u >= 0, self.limits, message="limits must be non-negative.")
        self.shape = (count, *self.limits.shape)

    def project(self, x: Tree) -> Tree:
        columns = x.reshape(len(x), -1)
        return jax.vmap(project_simplex, (1, 0), 1)(columns, self.limits.ravel()).reshape(x.shape)

    def lmo(self, direction: Tree) -> Tree:
        cheapest = jnp.argmin(direction, axis=0)
        chosen = jax.nn.one_hot(cheapest, len(direction), dtype=direction.dtype, axis=0)
        return chosen * self.limits[None]


def resource_decomposition(
    subproblem: Callable[..., Any], blocks: Any, limits: Any, *, smooth: bool = False
) -> Function:
    """Minimise Σ costᵢ(yᵢ) subject to Σ usageᵢ(yᵢ) ≤ limits, over each block's share of `limits`.

    x has a row for each block. Every iterate is feasible, and the shares form a compact set, so any
    method proves a bound. `subproblem(share, block)` returns `(cost, multipliers)`: the block's least
    cost with usage ≤ share, and the multipliers ≥ 0 of that constraint. It must be a convex problem
    that is feasible for every share ≥ 0. All blocks are solved in one `vmap`.

    >>> def spend(share, wish):
    ...     unmet = jnp.maximum(wish - share, 0)
    ...     return unmet**2 / 2, unmet
    >>> master = cx.problems.resource_decomposition(spend, [3.0, 2.0], 3.0, smooth=True)
    >>> cx.solve(master, tol=1e-12).x.round(4).tolist()
    [2.0, 1.0]

    Bertsekas, Nonlinear Programming, §7.6.2.
    """
    _check_callable(subproblem=subproblem)
    blocks = _as_blocks(blocks, arrays.declared_dtype(*jax.tree.leaves(blocks)))
    shares = Shares(limits, len(jax.tree.leaves(blocks)[0]))
    return Oracle(Partial(_spend, Partial(subproblem)), blocks, smooth=smooth) + shares


def _spend(subproblem: Any, shares: jax.Array, blocks: Tree) -> tuple[jax.Array, jax.Array]:
    answer = jax.vmap(subproblem)(shares, blocks)
    shapes = jax.tree.map(jnp.shape, answer)
    if not isinstance(answer, tuple | list) or tuple(shapes) != (shares.shape[:1], shares.shape):
        raise ValueError(
            f"subproblem must return a number and multipliers of shape {shares.shape[1:]}."
        )
    return jnp.sum(answer[0]), -answer[1]


def _check_callable(**code: Any) -> None:
    for name, fn in code.items():
        if not callable(fn):
            raise TypeError(f"{name} must be callable, got {type(fn).__name__}.")


def _as_blocks(blocks: Any, dtype: Any) -> Tree:
    def convert(leaf: Any) -> jax.Array:
        array = arrays.numeric(leaf, "blocks")
        if not arrays.is_traced(array) and np.isnan(array).any():
            raise ValueError("blocks contains NaN.")
        return arrays.on_device(array, dtype if arrays.is_float(array) else None)

    blocks = jax.tree.map(convert, blocks, is_leaf=arrays.is_array_like)
    shapes = [leaf.shape for leaf in jax.tree.leaves(blocks)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"every array in blocks needs one row for each block, got shapes {shapes}."
        )
    return blocks
