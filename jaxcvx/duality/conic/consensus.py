"""Smooth terms on copies of x of their own, for the consensus form of ADMM."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import sharding, tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.conic.blocks import Blocks
from jaxcvx.duality.conic.lowering import Lowering
from jaxcvx.duality.conic.operators import Copies
from jaxcvx.duality.conic.rows import Layout, Misfit, Opaque
from jaxcvx.functions.losses.local_rows import device_axes, device_count, stacked
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.krylov import conjugate_gradients

MOST_NEWTON_STEPS = 50


def add_local_copies(term: Function, form: Lowering, blocks: int) -> None:
    """Add the term as the mean of local functions: its blocks of rows, or itself alone.

    Sharded rows make one block on each device, whatever `blocks` says.
    """
    count, axes = 1, tuple[str, ...]()
    if isinstance(term, Loss):
        axes = device_axes(term)
        count = device_count(term) if axes else blocks
        term = stacked(term, count) if count > 1 else term
    local = _Local(term, form.layout, axes)
    rows = _LocalRows(local, tree.number(1, form.point), Layout.of(jnp.zeros((count, form.x.size))))
    form.rows(Blocks.at(Copies(form.x.size, count)), rows)


class _LocalRows(Opaque):
    """Their prox is an iteration, so the errors are read from the gradient, which is exact."""

    def misfit(self, z: jax.Array, y: jax.Array, reach: jax.Array) -> Misfit:
        cost, slope = self.function.value_and_subgradient(self.layout.restore(z))
        miss = tree.flat(slope) - y
        return Misfit(cost, reach * miss, self.pool(abs(z)), miss * z)


class _Local(Function):
    """The mean over k of fₖ(row k). With several rows, each leaf of `parts` has an axis for k."""

    parts: Function
    layout: Layout = static()
    axes: tuple[str, ...] = static()
    """Those of the mesh along which the parts lie."""

    def _each(self, act: Any, rows: jax.Array) -> Any:
        def one(part: Function, row: jax.Array) -> Any:
            def evaluate(u: jax.Array) -> tuple[jax.Array, jax.Array]:
                value, gradient = part.value_and_subgradient(self.layout.restore(u))
                return value, tree.flat(gradient)

            return act(evaluate, row)

        each = jax.vmap(one, (0 if len(rows) > 1 else None, 0))
        return sharding.on_each_device(each, self.axes, self.parts, rows)

    def value_and_subgradient(self, rows: Tree) -> tuple[jax.Array, Tree]:
        values, gradients = self._each(lambda evaluate, row: evaluate(row), rows)
        return jnp.mean(values), gradients / len(rows)

    def __call__(self, rows: Tree) -> jax.Array:
        return self.value_and_subgradient(rows)[0]

    def prox(self, rows: Tree, step_size: Scalar) -> Tree:
        return self._each(lambda f, row: _prox_by_newton(f, row, step_size / len(rows)), rows)


def _prox_by_newton(evaluate: Any, centre: jax.Array, step: Scalar) -> jax.Array:
    """Newton's method on u − centre + step·∇f(u) = 0. A trial that fails halves the next one."""
    eps = tree.eps(centre)

    def miss(u: jax.Array) -> jax.Array:
        return u - centre + step * evaluate(u)[1]

    def unfinished(carry: Any) -> jax.Array:
        _, _, moved, count = carry
        return (moved > eps**0.75 * tree.norm(carry[0])) & (count < MOST_NEWTON_STEPS)

    def improve(carry: Any) -> Any:
        u, share, _, count = carry
        residual, slope = jax.linearize(miss, u)
        move = share * conjugate_gradients(slope, -residual, max_steps=2 * len(u), tol=eps**0.4)[0]
        better = tree.norm(miss(u + move)) < tree.norm(residual)
        share = jnp.where(better, jnp.minimum(2 * share, 1), share / 2)
        new = jnp.where(better, u + move, u), share, tree.norm(move), count + 1
        return tree.where(unfinished(carry), new, carry)

    start = centre, tree.number(1, centre), tree.number(jnp.inf, centre), jnp.int32(0)
    return lax.while_loop(lambda carry: any_lane(unfinished(carry)), improve, start)[0]
