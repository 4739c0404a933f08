"""How far a point and its multipliers are from a solution, and whether rays prove there is none.

Everything is computed from the unscaled program. The units only say what counts as small in a row
or column whose own numbers vanish.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.duality.conic.program import Program
from jaxcvx.duality.conic.units import Units

NEGLIGIBLE = 1e-3
"""An optimum counts as 0 if it is smaller than this share of the terms that it is made from, and than
the worth of the smallest right-hand side."""
ROUNDING = 8
"""In eps times the size of the numbers summed."""


class Errors(NamedTuple):
    """All but the last two are relative, and compare with a tolerance."""

    primal: jax.Array
    dual: jax.Array
    gap: jax.Array
    """An estimate of the error in the value: slack and residuals, weighed by y and by v."""
    violation: jax.Array
    """`primal`, or the gain in value that the violations bring, whichever is larger."""
    lower_bound: jax.Array
    normal: jax.Array
    """The multipliers of the constraint on the variables."""

    @property
    def largest(self) -> jax.Array:
        return jnp.maximum(jnp.maximum(self.violation, self.dual), self.gap)


def measure(
    program: Program, units: Units, v: jax.Array, y: jax.Array, true_value: jax.Array | None = None
) -> Errors:
    """The errors at a v in the domain of g, and a y in that of the conjugates of the h.

    `true_value` is the user's objective, which auxiliary variables only approximate.
    """
    eps, d, e = tree.eps(v), units.columns, units.rows
    extent, (lower, upper) = tree.max_abs(v / d), program.bounds
    length = _scale(extent, units.shortest, units.length)
    # A variable that only its bound holds far from 0 does not excuse the violation of a row.
    travel = tree.max_abs(jnp.minimum(abs(v), jnp.minimum(v - lower, upper - v)) / d)
    leeway = jnp.maximum(_scale(travel, units.shortest, units.length), eps**0.5 * extent)

    z, pull, curve = program.A.matvec(v), program.A.rmatvec(y), program.curve(v)
    smooth, slope = program.smooth(v)
    reduced = curve + program.q + slope + pull
    forces = jnp.maximum(abs(curve) + abs(program.q) + abs(slope), abs(pull))
    # Nor does a huge cost that only presses its variable against a bound excuse a residual.
    held = abs(jnp.where(reduced > 0, lower, upper) - v) <= length * d
    price = _scale(jnp.max(d * jnp.where(held, abs(pull), forces)), units.cheapest, units.price)

    reach = length / price
    misfits = program.each_run(lambda run, *u: run.misfit(*u), z, y, reach / (e * e))
    excess, sizes, gaps = (program.joined(getattr(m, k) for m in misfits) for k in _BY_ROW)
    cost, normal, residual, slack = _variables(program, v, reduced, length * d, reach * d * d)
    costs = sum(m.cost for m in misfits) + cost
    value = jnp.vdot(v, curve / 2 + program.q) + program.offset + smooth + costs

    terms = tree.abs_dot(v, program.q) + abs(jnp.vdot(v, curve)) + abs(smooth) + costs
    noise = ROUNDING * eps * (terms + abs(program.offset) + tree.abs_dot(y, z))
    least = NEGLIGIBLE * (terms + length * price)
    least = jnp.minimum(least, units.shortest * price)
    # A good fit cancels the offset, and is still worth resolving.
    least *= jnp.where(program.offset == 0, 1, eps**0.25)
    error = jnp.sum(abs(gaps)) + slack + tree.abs_dot(residual, v)
    error += 0 if true_value is None else abs(true_value - value)

    def relative(amount: jax.Array) -> jax.Array:
        beyond_rounding = jnp.maximum(amount - noise - eps * units.shortest * units.price, 0)
        return beyond_rounding / jnp.maximum(abs(value), least)

    bound = tree.number(-jnp.inf, v)
    if program.is_explicit:
        drop = jnp.sum(gaps) + _descent(program, v, reduced)
        # The loop waits for any finite bound to close, so one that cannot must not be shown.
        useful = (drop <= 10 * error + noise) & (abs(value) >= least)
        bound = jnp.where(useful, value - drop - noise - ROUNDING * eps * abs(drop), bound)
    primal = tree.max_abs(excess / (sizes + leeway / e))
    return Errors(
        primal=primal,
        dual=tree.max_abs(residual / (forces + price / d)),
        gap=relative(error),
        violation=jnp.maximum(primal, relative(tree.abs_dot(y, excess))),
        lower_bound=bound,
        normal=normal,
    )


_BY_ROW = "excess", "size", "gaps"


def _scale(largest: jax.Array, least: jax.Array, typical: jax.Array) -> jax.Array:
    """What counts as size 1, from the largest number at this point and those in the data."""
    within = jnp.clip(largest, NEGLIGIBLE * least, typical)
    return jnp.maximum(within, tree.eps(largest) ** 0.25 * largest)


def _variables(
    program: Program, v: jax.Array, reduced: jax.Array, near: jax.Array, reach: jax.Array
) -> tuple[jax.Array, ...]:
    """g(v); the multiplier of its constraint; the part of `reduced` that is left; their slack."""
    if program.g is not None:
        moved, cost = program.prox(v - reach * reduced, reach), program.g.cost(v)
        residual = (v - moved) / reach
        return (
            cost,
            residual - reduced,
            residual,
            abs(jnp.vdot(reduced - residual, v - moved) + cost - program.g.cost(moved)),
        )
    l1 = jnp.zeros_like(v) if program.l1 is None else program.l1
    kink = jnp.clip(-reduced, -l1, l1)
    lower, upper = program.bounds
    bound = jnp.where(reduced + kink > 0, lower, upper)
    # A far bound would turn a slight residual into a large gap, so it takes no multiplier.
    binds = abs(bound - v) <= jnp.maximum(abs(v), near)
    edge = jnp.where(binds, bound, v)
    kink = jnp.where(binds & (reduced + kink != 0) & (edge != 0), l1 * jnp.sign(edge), kink)
    # At a bound that excludes 0, the slope of |v| itself may be what pushes against it.
    pushed = (v == jnp.where(v > 0, lower, upper)) & ((reduced + l1 * jnp.sign(v)) * v > 0)
    kink, edge = jnp.where(pushed, l1 * jnp.sign(v), kink), jnp.where(pushed, v, edge)
    normal = jnp.where(binds | pushed, -reduced - kink, 0)
    slack = jnp.sum(abs(normal * (edge - v)) + l1 * abs(v) - kink * v)
    return jnp.vdot(l1, abs(v)), normal, reduced + kink + normal, slack


def _descent(program: Program, v: jax.Array, reduced: jax.Array) -> jax.Array:
    """How far the Lagrangian can at most fall from v, given the curvature that is known."""
    bend = jnp.zeros_like(v) if program.ridge is None else program.ridge
    bend += 0 if program.modulus is None else program.modulus
    l1 = jnp.zeros_like(v) if program.l1 is None else program.l1
    push = bend * v - reduced
    push -= jnp.clip(push, -l1, l1)
    far = jnp.where(push == 0, 0, jnp.copysign(jnp.inf, push))
    best = jnp.clip(tree.ratio(push, bend, far), *program.bounds)
    falls = reduced * (v - best) + l1 * (abs(v) - abs(best)) - bend / 2 * (best - v) ** 2
    return jnp.sum(jnp.where(jnp.isfinite(best), falls, jnp.inf))


def _certainty(like: jax.Array) -> float:
    """A ray counts if its residual is this small against its gain: 1.5e-8 in float64."""
    return tree.eps(like) ** 0.5


def proves_infeasible(program: Program, units: Units, y: jax.Array) -> jax.Array:
    """Farkas' lemma: no point within a huge multiple of the right-hand sides meets the rows."""
    rays = program.each_run(lambda run, u: run.farkas(u), y)
    y, terms = (program.joined(ray[k] for ray in rays) for k in (0, 1))
    push = -program.A.rmatvec(y)
    if program.g is None:
        bound = jnp.where(push > 0, *program.bounds[::-1])
        absorbed = jnp.where(jnp.isfinite(bound), push, 0)
        own = absorbed * jnp.where(absorbed == 0, 0, bound)
    else:
        absorbed, own = program.g.farkas(push[: program.g.size])
        absorbed = jnp.pad(absorbed, (0, len(push) - len(absorbed)))
    gain, size = -jnp.sum(terms) - jnp.sum(own), jnp.sum(abs(terms)) + jnp.sum(abs(own))
    residual = tree.max_abs(units.columns * (push - absorbed))
    # The right-hand sides that the ray uses set the length, as far as they are the larger.
    length = jnp.maximum(units.length, tree.ratio(size, tree.max_abs(y / units.rows)))
    return (gain > _certainty(y) * size) & (residual * length <= _certainty(y) * gain)


def proves_descent(program: Program, units: Units, v: jax.Array) -> jax.Array:
    """Whether the objective falls for ever along v. If some point is feasible, it is unbounded."""
    if program.f is not None or not program.is_explicit:
        return jnp.asarray(False)
    lower, upper = program.bounds
    v = jnp.where(jnp.isfinite(jnp.where(v > 0, upper, lower)), 0, v)
    growth = program.each_run(lambda run, z: run.recession(z), program.A.matvec(v))
    rise = sum(slope for slope, _ in growth)
    rise += 0 if program.l1 is None else jnp.vdot(program.l1, abs(v))
    gain, size = -jnp.vdot(program.q, v) - rise, tree.abs_dot(program.q, v) + rise
    extent, level = tree.max_abs(v / units.columns), _certainty(v)
    residual = tree.max_abs(units.rows * program.joined(excess for _, excess in growth))
    bend = tree.max_abs(units.columns * (image := program.curve(v)))
    flat = (bend <= level * units.curvature * extent) & (bend * units.length <= level * gain)
    # Near a flat direction the curvature is of second order, so it must be down to rounding.
    flat &= jnp.vdot(v, image) <= 64 * level**2 * units.curvature * jnp.sum(
        (v / units.columns) ** 2
    )
    if program.ridge is not None:
        flat &= tree.max_abs(jnp.where(program.ridge > 0, v / units.columns, 0)) <= level * extent
    price = jnp.maximum(units.price, tree.ratio(size, extent))
    return flat & (gain > level * size) & (residual * price <= level * gain)
