"""The units in which a program's numbers are of size 1."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import Module
from jaxcvx.duality.conic.blocks import diagonal, magnitudes
from jaxcvx.duality.conic.program import Program
from jaxcvx.duality.conic.rows import finite_sizes

RUIZ_PASSES = 10


class Units(Module):
    """v = length·columns·v̂ and y = price·rows·ŷ, so that Â = rows·A·columns.

    `length` and `price` are geometric means of the right-hand sides and of the costs, which a few
    huge entries cannot sway. `shortest`, `longest` and `cheapest` are their extremes.
    """

    columns: jax.Array
    rows: jax.Array
    length: jax.Array
    price: jax.Array
    shortest: jax.Array
    longest: jax.Array
    cheapest: jax.Array
    curvature: jax.Array
    """The largest diagonal entry of columns·(P + ridge)·columns."""

    @staticmethod
    def of(program: Program, v: jax.Array, *, slack: float | None, sums: bool = False) -> Units:
        """Ruiz's equilibration until every row and column is within the factor `slack` of 1.

        With `sums`, one pass of Pock and Chambolle follows, which makes ‖Â‖ at most about 1.
        With no `slack` only the rows are scaled, which suits tangents that hold only near v.
        """
        program, v = lax.stop_gradient((program, v))
        bend = jnp.zeros_like(v) if program.P is None else diagonal(program.P, v.dtype)
        bend += 0 if program.ridge is None else program.ridge
        if slack is None:
            d = jnp.ones_like(v)
            sizes = program.over_rows(
                lambda run, u: run.pool(u), magnitudes(program.A, d, 1, jnp.inf)
            )
            e = tree.ratio(1, sizes, 1)
        else:
            d, e = _equilibrate(program, bend, slack)
        if sums:
            d, e, _ = _balance(program, jnp.zeros_like(v), d, e, 1)

        sides = program.each_run(lambda run, unit: run.offsets(v.dtype) * unit[None], e)
        offsets = jnp.concatenate([finite_sizes(jnp.stack(program.bounds)) / d, *sides], axis=1)
        # The slope of f is taken at the origin if it can be, so that a far start loosens nothing.
        slope = d * finite_sizes(program.q + program.smooth(jnp.zeros_like(v))[1])
        if program.f is not None:
            slope = jnp.where(jnp.any(slope > 0), slope, d * finite_sizes(program.smooth(v)[1]))
        curvature = jnp.max(bend * d * d)
        # With no right-hand side, the length is that of a Newton step, or else that of the start.
        guess = jnp.where(curvature > 0, tree.ratio(jnp.max(slope), curvature), tree.max_abs(v / d))
        length = _typical(offsets, jnp.where((guess > 0) & jnp.isfinite(guess), guess, 1))
        prices = [slope, program.over_rows(lambda run, unit: run.prices(v.dtype) / unit, e)]
        prices += [] if program.l1 is None else [d * program.l1]
        prices += [] if program.g is None else [d[0] * program.g.prices(v.dtype)]
        costs = jnp.concatenate(prices)
        price = _typical(costs, _typical(bend * d * d * length, 1))
        extremes = _least(offsets, length), jnp.max(offsets, initial=length)
        return Units(d, e, length, price, *extremes, _least(costs, price), curvature)


def _least(sizes: jax.Array, typical: jax.Array) -> jax.Array:
    """The smallest entry that is more than a rounding error beside the typical one."""
    return jnp.min(jnp.where(sizes > 16 * tree.eps(sizes) * typical, sizes, typical))


def _typical(sizes: jax.Array, otherwise: Any) -> jax.Array:
    """The geometric mean of the entries that are neither 0 nor rounding errors beside the median."""
    counted = sizes > 0
    logs = jnp.log(jnp.where(counted, sizes, 1))

    def mean(chosen: jax.Array) -> jax.Array:
        return tree.ratio(jnp.sum(jnp.where(chosen, logs, 0)), jnp.sum(chosen, dtype=sizes.dtype))

    level = mean(counted & (logs > mean(counted) + jnp.log(tree.eps(sizes)) / 2))
    return jnp.where(jnp.any(counted), jnp.exp(level), otherwise)


def _balance(program: Program, bend: jax.Array, d: jax.Array, e: jax.Array, power: float) -> Any:
    """Divide each row and column by the root of its norm; also say how far from 1 those were."""
    columns, rows = d * magnitudes(program.A, e, 0, power), e * magnitudes(program.A, d, 1, power)
    bend = bend * d * d
    columns = jnp.maximum(columns, jnp.sqrt(tree.ratio(bend, jnp.max(bend))))
    if program.g is not None:
        columns = columns.at[: program.g.size].set(jnp.max(columns[: program.g.size]))
    rows = program.over_rows(lambda run, sizes: run.pool(sizes), rows)
    columns, rows = (jnp.where(u > 0, u, 1) for u in (columns, rows))
    spread = tree.max_of(lambda u: jnp.maximum(u, 1 / u), (columns, rows))
    return d / jnp.sqrt(columns), e / jnp.sqrt(rows), spread


def _equilibrate(program: Program, bend: jax.Array, slack: float) -> tuple[jax.Array, jax.Array]:
    def improve(carry: Any) -> Any:
        old, count = carry
        return tree.where(
            old[2] > slack, _balance(program, bend, old[0], old[1], jnp.inf), old
        ), count + 1

    start = (
        jnp.ones_like(bend),
        jnp.ones(program.A.shape[0], bend.dtype),
        tree.number(jnp.inf, bend),
    )
    (d, e, _), _ = lax.while_loop(
        lambda carry: any_lane((carry[0][2] > slack) & (carry[1] < RUIZ_PASSES)),
        improve,
        (start, jnp.int32(0)),
    )
    return d, e
