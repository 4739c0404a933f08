"""From a method's answer to a root of the optimality condition, by semismooth Newton steps.

A gap of 1e-6 can leave x wrong by 1e-3, and with it the active set. Multipliers are found or
improved by the method of multipliers, of which these steps are then the inner iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.differentiation.condition import Condition, Pair, probe
from jaxcvx.differentiation.newton import Jacobian, least_softness
from jaxcvx.functions.rules.sum import sum_of

MOST_STEPS = 50
MOST_COUPLED_STEPS = 300
"""Without a method's multipliers, a step may find only one more active constraint."""
MOST_TRIALS = 60
COARSEST = 1e-6
"""Multipliers that rounding leaves less accurate than this, as in float32, are polished."""
FIRST_SOFTNESS = 1e-3
"""s over `rows` at the start: above the errors in x, so that multipliers show what is active."""


class _Point(NamedTuple):
    """v, with what the augmented Lagrangian makes of it."""

    v: jax.Array
    x: jax.Array
    y: jax.Array
    sides: Pair


def _goal(like: jax.Array) -> float:
    """The relative residual at which refinement ends."""
    return max(1e-11, 4 * tree.eps(like))


def refine(
    condition: Condition, x: jax.Array, y: jax.Array, wanted: jax.Array
) -> tuple[Pair, jax.Array]:
    """A root near (x, y) in the `wanted` lanes, and whether one was reached."""
    t, eps, goal, coupled = condition.t, tree.eps(x), _goal(x), bool(y.size)
    least = least_softness(condition)

    def look(v: jax.Array, centre: jax.Array, softness: jax.Array) -> _Point:
        x, s = condition.point(v), softness * condition.rows
        image = condition.image(x)
        nearest = condition.nearest(image + s * centre, s)
        y = (image + s * centre - nearest) / s
        return _Point(v, x, y, Pair((v - x) / t + condition.force(x, y), image - nearest))

    value, gradient = sum_of(condition.form.smooth).value_and_subgradient(
        condition.layout.restore(x)
    )
    gradient = tree.flat(gradient)
    # The last term is the rounding of a gradient whose terms cancel at a minimiser near 0.
    scale = tree.scaled_norm(x / jnp.sqrt(t)) + tree.scaled_norm(gradient * jnp.sqrt(t))
    scale += eps / goal * jnp.sqrt(abs(value))

    def errors(at: _Point, softness: jax.Array) -> tuple[jax.Array, jax.Array]:
        inner, outer = (
            tree.ratio(u, scale, jnp.where(u == 0, u, 1)) for u in condition.lengths(at.sides)
        )
        # Dividing by s magnifies the rounding of c(x).
        return inner / (1 + 4 * eps / (softness * goal)) if coupled else inner, outer

    def step(carry: Any) -> Any:
        at, centre, softness, going, count = carry
        inner, outer = errors(at, softness)
        if coupled:
            solved = inner <= jnp.maximum(0.1 * outer, goal)
            centre = jnp.where(solved, at.y, centre)
            softness = jnp.where(solved, jnp.maximum(softness / 10, least), softness)
            at = look(at.v, centre, softness)
        jacobian = Jacobian(condition, Pair(at.v, at.y), softness * condition.rows, centre)
        tol = jnp.clip(tree.ratio(0.3 * goal, errors(at, softness)[0], 1), eps**0.5, 0.01)
        target = Pair(-at.sides.v, jnp.zeros_like(y))
        dv = jacobian.approximate(target, jnp.where(going, tol, 1)).v
        slope = jnp.vdot(at.sides.v, jacobian.D(dv))
        new = _search(condition, lambda a: look(at.v + a * dv, centre, softness), at, slope, going)
        before, after = inner + outer, sum(errors(new, softness))
        at_rest = (before <= eps**0.5) & (after > before / 2) & (softness <= least)
        taken = going & jnp.isfinite(after) & ~(at_rest & (after > before))
        kept = tree.where(taken, (new, centre, softness), carry[:3])
        return *kept, taken & ~at_rest & (after > goal), count + 1

    softness = tree.number(max(FIRST_SOFTNESS, least) if coupled else least, x)
    v = x if condition.form.g.is_zero else x - t * gradient
    at = look(v, y, softness)
    most = MOST_COUPLED_STEPS if coupled else MOST_STEPS
    at, _, softness, *_ = lax.while_loop(
        lambda carry: any_lane(carry[3]) & (carry[4] < most),
        step,
        (at, y, softness, wanted & (sum(errors(at, softness)) > goal), 0),
    )
    z = Pair(at.v, at.y)
    if coupled and eps / least > COARSEST:
        z = _polished(condition, z, least * condition.rows)
    return z, sum(errors(at, softness)) <= eps**0.5


def _polished(condition: Condition, z: Pair, s: jax.Array) -> Pair:
    """After a Newton step in v and y together, which divides no rounding error by s."""
    sides = condition.sides(z, s)
    new = tree.sub(z, Jacobian(condition, z, s, z.y).approximate(sides, 1e-3))
    before, after = (sum(condition.lengths(u)) for u in (sides, condition.sides(new, s)))
    return tree.where(after < before, new, z)


def _search(
    condition: Condition,
    look: Callable[[jax.Array], _Point],
    start: _Point,
    slope: jax.Array,
    wanted: jax.Array,
) -> _Point:
    """The full step if it is good, and else the point just past the least objective on its way.

    It compares slopes, which rounding blurs far less than values. Stopping past a kink, and not
    short of it, shows the next step the new active set.
    """
    first = condition.lengths(start.sides)[0]

    def trial(carry: Any) -> Any:
        best, low, high, level, going, count = carry
        length = jnp.where(count == 0, high, (low + high) / 2)
        at = look(length)
        rise = jnp.vdot(at.sides.v, at.x - start.x) / length
        past = ~(rise <= 0) | (count == 0)
        best, high, level = tree.where(going & past, (at, length, rise), (best, high, level))
        low = jnp.where(past, low, length)
        flat = level <= 0.1 * abs(slope)
        whole = (count == 0) & (flat | (condition.lengths(at.sides)[0] <= first / 2))
        going &= ~whole & ~(flat & (low >= high / 2)) & (high - low > tree.eps(high) ** 0.5 * high)
        return best, low, high, level, going, count + 1

    zero = jnp.zeros_like(slope)
    carry = start, zero, zero + 1, zero, wanted, 0
    return lax.while_loop(lambda c: any_lane(c[4]) & (c[5] < MOST_TRIALS), trial, carry)[0]


def at_a_kink(condition: Condition, z: Pair) -> jax.Array:
    """Whether the Jacobian of a prox jumps within the error of z, so that the active set turns."""

    def jumps(prox: Callable[[jax.Array], jax.Array], u: jax.Array, units: jax.Array) -> jax.Array:
        direction = probe(u) * units
        reach = _goal(u) * tree.max_abs(u / units) + jnp.finfo(u.dtype).tiny ** 0.5
        around = jnp.stack([u - reach * direction, u + reach * direction])
        below, above = jax.vmap(lambda w: jax.jvp(prox, (w,), (direction,))[1])(around)
        return tree.max_abs((above - below) / units) > 0.1

    if not z.y.size:
        return jumps(condition.point, z.v, jnp.sqrt(condition.t))
    rows = condition.rows
    w = condition.image(z.v) + rows * z.y
    return jumps(lambda u: condition.nearest(u, rows), w, jnp.sqrt(rows))
