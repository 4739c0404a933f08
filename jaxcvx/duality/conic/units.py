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
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval, finite_sizes

PASSES = 10
SOFT = 0.5
"""The power of a mean that is close to the geometric one, but is not swayed by tiny entries."""
FAR, HUGE = 1e9, 1e15
"""A bound beyond `FAR` usually stands for "no limit", and one beyond `HUGE` always does. Such a bound
is enforced, but sets no scale."""
REACH = 100
"""A bound that the origin meets sets no scale if it is this many times further than x must go."""


class Units(Module):
    """v = length·columns·v̂ and y = price·rows·ŷ, so that Â = rows·A·columns.

    `length` and `price` are geometric means of the right-hand sides that are not far and of the
    costs. `shortest`, `longest` and `cheapest` are the extremes, `longest` with the far sides too.
    """

    columns: jax.Array
    rows: jax.Array
    length: jax.Array
    price: jax.Array
    shortest: jax.Array
    longest: jax.Array
    cheapest: jax.Array
    costs: jax.Array
    """The magnitude of the cost's slope at the origin, times `columns`."""
    curvature: jax.Array
    """The diagonal of P + ridge."""

    @staticmethod
    def of(
        program: ConicProgram,
        v: jax.Array,
        *,
        slack: float | None,
        sums: bool = False,
        newton: bool = False,
    ) -> Units:
        """Ruiz's equilibration until every row and column is within the factor `slack` of 1.

        With `sums`, one pass of Pock and Chambolle follows, which makes ‖Â‖ at most about 1.
        With no `slack` only the rows are scaled, which suits tangents that hold only near v.
        With `newton` the units are rough ones, for a method that can outgrow them.
        """
        program, v = lax.stop_gradient((program, v))
        bend = jnp.zeros_like(v) if program.P is None else diagonal(program.P, v.dtype)
        bend += 0 if program.ridge is None else program.ridge
        if slack is None:
            d = jnp.ones_like(v)
            e = tree.ratio(1, program.pool(magnitudes(program.A, d, 1, jnp.inf)), 1)
        else:
            d, e = _equilibrate(program, bend, slack, *_first_units(program, newton))
        if sums:
            d, e, _ = _balance(program, jnp.zeros_like(v), d, e, 1)

        # The slope of f is taken at the origin if it can be, so that a far start loosens nothing.
        slope = d * finite_sizes(program.q + program.smooth(jnp.zeros_like(v))[1])
        if program.f is not None:
            slope = jnp.where(jnp.any(slope > 0), slope, d * finite_sizes(program.smooth(v)[1]))
        stiffest = jnp.max(bend * d * d)
        newton_step = tree.ratio(jnp.max(slope), stiffest)
        room, unit = _sides(program, d, e)
        lengths, start = _lengths(room, unit, newton_step, FAR), tree.max_abs(v / d)
        start = jnp.where((start > 0) & jnp.isfinite(start), start, 1)
        shortest = _least(lengths, jnp.append(unit, 1), length := _typical(lengths, start))
        if not newton:
            # With no other length, huge bounds may be the true scale, as capacities in bytes are.
            huge = _typical(_lengths(room, unit, newton_step, HUGE), start)
            length = jnp.where(jnp.any(lengths > 0), length, huge)
        prices = [(slope, d), (program.over_rows(lambda run: run.prices(v.dtype)) / e, 1 / e)]
        prices += [] if program.l1 is None else [(d * program.l1, d)]
        prices += (
            [] if program.g is None else [(d[0] * program.g.prices(v.dtype), d[: program.g.size])]
        )
        costs, factors = map(jnp.concatenate, zip(*prices, strict=True))
        price = _typical(costs, jnp.where(stiffest > 0, stiffest * length, 1))
        longest = jnp.max(finite_sizes(room * unit), initial=length)
        extremes = shortest, longest, _least(costs, factors, price)
        return Units(d, e, length, price, *extremes, slope, bend)

    def growth(self, v: jax.Array) -> jax.Array:
        """The factor by which v has outgrown `length` on its way to a far bound; at least 1."""
        return jnp.clip(tree.max_abs(v / self.columns), self.length, self.longest) / self.length


def _sides(program: ConicProgram, d: jax.Array, e: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The room that the origin has at each bound, and the factor that scales it."""
    own = [] if program.lower is None else [(Interval(*program.bounds), 1 / d)]
    runs = own + program.each_run(lambda run, unit: (run, unit), e)
    room = program.joined(run.offsets(d.dtype).ravel() for run, _ in runs)
    return room, program.joined(jnp.tile(unit, 2) for _, unit in runs)


def _lengths(room: jax.Array, unit: jax.Array, newton_step: jax.Array, far: float) -> jax.Array:
    """The scaled right-hand sides that tell how large a solution is, and 0 for the others.

    One that the origin breaks forces x to go that far. One that it meets is only a limit, as is
    the length of a Newton step, and may lie any distance beyond the solution.
    """
    sizes = jnp.append(jnp.where(room < far, abs(room) * unit, 0), finite_sizes(newton_step))
    needed = jnp.append(room < 0, False)
    nearest = _least(sizes, jnp.append(unit, 1), jnp.max(sizes))
    reach = REACH * jnp.maximum(nearest, _log_mean(jnp.where(needed, sizes, 0)))
    return jnp.where(needed | (sizes <= reach), sizes, 0)


def _least(sizes: jax.Array, factors: jax.Array, typical: jax.Array) -> jax.Array:
    """The smallest of `sizes`, which are the user's numbers times `factors`, and of `typical`.

    A number that is tiny both as written and beside the typical one is a rounded 0, and is skipped.
    """
    rounding = 16 * tree.eps(sizes) * jnp.minimum(factors, typical)
    return jnp.min(jnp.where(sizes > rounding, sizes, typical))


def _log_mean(sizes: jax.Array) -> jax.Array:
    """The geometric mean of the positive entries, or 0 if there is none."""
    counted = sizes > 0
    total, count = jnp.sum(
        jnp.stack([jnp.log(jnp.where(counted, sizes, 1)), counted.astype(sizes.dtype)]), axis=1
    )
    return jnp.where(count > 0, jnp.exp(total / jnp.maximum(count, 1)), 0)


def _typical(sizes: jax.Array, otherwise: Any) -> jax.Array:
    """The geometric mean of the entries that are neither 0 nor rounding errors beside the rest."""
    mean = _log_mean(jnp.where(sizes > tree.eps(sizes) ** 0.5 * _log_mean(sizes), sizes, 0))
    return jnp.where(mean > 0, mean, otherwise)


def _balance(
    program: ConicProgram, bend: jax.Array, d: jax.Array, e: jax.Array, power: float
) -> Any:
    """Divide each row and column by the root of its norm; also say how far from 1 those were."""
    columns, rows = d * magnitudes(program.A, e, 0, power), e * magnitudes(program.A, d, 1, power)
    bend = bend * d * d
    columns = jnp.maximum(columns, jnp.sqrt(tree.ratio(bend, jnp.max(bend))))
    if program.g is not None:
        columns = columns.at[: program.g.size].set(jnp.max(columns[: program.g.size]))
    rows = program.pool(rows)
    columns, rows = (jnp.where(u > 0, u, 1) for u in (columns, rows))
    spread = tree.max_of(lambda u: jnp.maximum(u, 1 / u), (columns, rows))
    return d / jnp.sqrt(columns), e / jnp.sqrt(rows), spread


def _first_units(program: ConicProgram, rough: bool) -> tuple[jax.Array, jax.Array]:
    """The units that bring a near-geometric mean of the non-zeros in each row and column to 1.

    On a sparse matrix Ruiz's method stops at one of many scalings, which keeps much of the user's
    units. This one does not depend on them.
    """
    A, dtype = program.A, program.q.dtype
    d, e = jnp.ones(A.shape[1], dtype), jnp.ones(A.shape[0], dtype)
    if rough or program.g is not None:
        return d, e
    counts = magnitudes(A, e, 0, 0), magnitudes(A, d, 1, 0)

    def sweep(_: Any, units: Any) -> Any:
        rows = program.pool(tree.ratio(magnitudes(A, units[0], 1, SOFT), counts[1]))
        e = tree.ratio(1, rows, 1)
        return tree.ratio(counts[0], magnitudes(A, e, 0, SOFT), 1), e

    found = tuple(u ** (1 / SOFT) for u in lax.fori_loop(0, PASSES, sweep, (d, e)))
    # Units that are alike already say more about the problem than its matrix does.
    unlike = [jnp.max(u, initial=0) > REACH * jnp.min(u, initial=jnp.inf) for u in found]
    return tree.where(unlike[0] | unlike[1], found, (d, e))


def _equilibrate(
    program: ConicProgram, bend: jax.Array, slack: float, d: jax.Array, e: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def improve(carry: Any) -> Any:
        old, count = carry
        return tree.where(
            old[2] > slack, _balance(program, bend, old[0], old[1], jnp.inf), old
        ), count + 1

    start = d, e, tree.number(jnp.inf, bend)
    (d, e, _), _ = lax.while_loop(
        lambda carry: any_lane((carry[0][2] > slack) & (carry[1] < PASSES)),
        improve,
        (start, jnp.int32(0)),
    )
    return d, e
