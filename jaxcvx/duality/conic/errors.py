"""How far a point and its multipliers are from a solution, and whether rays prove there is none.

Each row and each column is measured against its own terms, as in the componentwise backward error
of Oettli and Prager, so neither its unit nor the size of another matters. The units of the program
only say what counts as small where those terms vanish.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.backend import computed_once
from jaxcvx.duality.conic.blocks import magnitudes
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.units import Units

NEGLIGIBLE = 1e-3
"""The share of a sum that is still resolved when its terms cancel."""
ROUNDING = 8
"""The rounding error of a sum is taken to be this many eps times the size of its terms."""


class Errors(NamedTuple):
    """The errors of a point. `primal`, `dual`, `gap` and `violation` are relative, as `tol` is."""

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


@jax.jit
def measure(
    program: ConicProgram,
    units: Units,
    v: jax.Array,
    y: jax.Array,
    true_value: jax.Array | None = None,
) -> Errors:
    """The errors at a v in the domain of g, and a y in that of the conjugates of the h.

    `true_value` is the user's objective, which auxiliary variables only approximate.
    """
    eps, d, e = tree.eps(v), units.columns, units.rows
    z, pull, curve = program.A.matvec(v), program.A.rmatvec(y), program.curve(v)
    smooth, slope = program.smooth(v)
    reduced = curve + program.q + slope + pull
    bend = units.curvature * abs(v)
    net = abs(curve) + abs(program.q) + abs(slope)
    forces = net + bend + magnitudes(program.A, abs(y), 0, 1)
    length = jnp.clip(tree.max_abs(v / d), NEGLIGIBLE * units.shortest, units.length)
    # A huge cost that only presses its variable against a bound sets no scale.
    held = abs(jnp.where(reduced > 0, *program.bounds) - v) <= length * d
    price = jnp.max(d * jnp.where(held, abs(pull), forces))
    price = jnp.clip(price, NEGLIGIBLE * units.cheapest, units.price)
    least_length = jnp.clip(units.shortest, eps**0.5 * length, length)

    reach = length / price
    misfits = program.each_run(lambda run, *u: run.misfit(*u), z, y, reach / (e * e))
    excess, sides, gaps = (program.joined(getattr(m, k) for m in misfits) for k in _BY_ROW)
    sizes = _row_terms(program, v) + sides
    beyond = beyond_rounding(excess, jnp.maximum(sizes, least_length / e))
    sizes = jnp.maximum(_size(sizes, sides, sides + length / e), least_length / e)
    primal = tree.max_abs(beyond / sizes)
    if program.is_explicit:
        extents = jnp.maximum(abs(v), least_length * d)
        primal = jnp.maximum(primal, _joint_violation(program, v, e, beyond, extents))
    cost, normal, residual, slack = _variables(program, v, reduced, length * d, reach * d * d)
    residual = beyond_rounding(residual, forces)
    floors = jnp.minimum(price, jnp.maximum(units.costs, units.cheapest)) / d
    forces = jnp.maximum(_size(forces, abs(program.q), net + price / d), floors)

    costs = sum(m.cost for m in misfits) + cost
    value = jnp.vdot(v, curve / 2 + program.q) + program.offset + smooth + costs
    polynomial = jnp.sum(abs(v) * (abs(program.q) + jnp.maximum(abs(curve), bend)))
    terms = polynomial + abs(smooth) + costs
    # The terms of the dual objective, which a point far along an optimal face does not inflate.
    worth = tree.abs_dot(y, z) + jnp.sum(abs(v) * (abs(normal) + abs(curve)))
    worth += abs(program.offset) + abs(smooth)
    noise = ROUNDING * eps * (terms + worth)
    # An optimum counts as 0 below this. A good fit cancels the offset, and is still resolved.
    cheapest = jnp.minimum(price, units.cheapest)
    least = jnp.minimum(NEGLIGIBLE * (terms + least_length * cheapest), units.shortest * price)
    least *= jnp.where(program.offset == 0, 1, eps**0.25)
    vanishes = (abs(value) <= 2 * eps * worth) & (eps * worth <= units.length * units.cheapest)

    def relative(amount: jax.Array) -> jax.Array:
        """Rounding excuses nine tenths at most, unless the value itself is rounding."""
        kept = jnp.where(vanishes, 0, amount / 10)
        return jnp.maximum(amount - noise, kept) / jnp.maximum(abs(value), least)

    # The value's own rounding counts, except what the expansion of a squared error adds to it.
    error = eps * jnp.maximum(polynomial - abs(program.offset) / NEGLIGIBLE, 0)
    # A variable may have to move by its own size, or by its Newton step.
    moves = jnp.maximum(abs(v), tree.ratio(abs(residual), units.curvature))
    error += jnp.sum(abs(gaps)) + slack + tree.abs_dot(residual, moves)
    error += 0 if true_value is None else jnp.maximum(abs(true_value - value) - noise, 0)
    bound = tree.number(-jnp.inf, v)
    if program.is_explicit:
        drop = jnp.sum(gaps) + _descent(program, v, reduced)
        # The loop waits for any finite bound to close, so one that cannot must not be shown.
        useful = (drop <= 10 * error + noise) & (abs(value) >= jnp.maximum(least, noise))
        bound = jnp.where(
            computed_once(useful), value - drop - noise - ROUNDING * eps * abs(drop), bound
        )
    return Errors(
        primal=primal,
        dual=tree.max_abs(residual / forces),
        gap=relative(error),
        violation=jnp.maximum(primal, relative(tree.abs_dot(y, excess))),
        lower_bound=bound,
        normal=normal,
    )


_BY_ROW = "excess", "side", "gaps"


def resolution(like: jax.Array) -> float:
    """The least relative contradiction between linear rows that keeps a solve from converging."""
    return max(1e-11, ROUNDING * tree.eps(like))


def strict_level(like: jax.Array) -> float:
    """The relative violation below which a point shows that linear rows are consistent."""
    return 8 * resolution(like)


def strict(violation: jax.Array, primal: jax.Array, level: Any) -> jax.Array:
    """`violation`, raised beyond any tolerance if the rows' error `primal` is above `level`."""
    return jnp.where(primal > level, 1 + violation, violation)


def _row_terms(program: ConicProgram, v: jax.Array) -> jax.Array:
    """|A||v|, with one number for all the rows of a cone."""
    return program.pool(magnitudes(program.A, abs(v), 1, 1))


def beyond_rounding(miss: jax.Array, terms: jax.Array) -> jax.Array:
    """The part of an error that the rounding of terms of this size does not explain."""
    rounding = ROUNDING * tree.eps(miss) * terms
    return miss - lax.clamp(-rounding, miss, rounding)


def _size(terms: jax.Array, constant: jax.Array, typical: jax.Array) -> jax.Array:
    """What the error of a sum is small against: its own terms, unless they are large and cancel.

    Two late times, say, must still resolve the duration between them, which is the sum's constant.
    """
    size = jnp.minimum(terms, typical + tree.eps(terms) ** 0.25 * terms)
    return jnp.where(constant > 0, jnp.minimum(size, constant / NEGLIGIBLE), size)


def _joint_violation(
    program: ConicProgram, v: jax.Array, e: jax.Array, excess: jax.Array, extents: jax.Array
) -> jax.Array:
    """The share of `extents` by which v must at least move to meet all broken rows at once.

    Rows that contradict each other make it huge, however slightly each of them is broken.
    """
    weights = e * tree.ratio(e * excess, tree.max_abs(e * excess))
    push, (lower, upper) = program.A.rmatvec(weights), program.bounds
    blocked = v == jnp.where(push > 0, lower, upper)
    needed, rate = jnp.vdot(weights, excess), tree.abs_dot(jnp.where(blocked, 0, push), extents)
    return tree.ratio(needed, jnp.maximum(rate, needed))


def _variables(
    program: ConicProgram, v: jax.Array, reduced: jax.Array, near: jax.Array, reach: jax.Array
) -> tuple[jax.Array, ...]:
    """Return g(v), the multiplier of its constraint, the dual residual and the complementarity gap.

    `reduced` is the gradient of the Lagrangian without g.
    """
    if program.g is not None:
        moved, cost = program.prox(v - reach * reduced, reach), program.g.cost(v)
        residual = (v - moved) / reach
        return (
            cost,
            residual - reduced,
            residual,
            abs(jnp.vdot(reduced - residual, v - moved) + cost - program.g.cost(moved)),
        )
    if program.l1 is None and program.lower is None:
        return tree.number(0, v), jnp.zeros_like(v), reduced, tree.number(0, v)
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


def _descent(program: ConicProgram, v: jax.Array, reduced: jax.Array) -> jax.Array:
    """How far the Lagrangian can at most fall from v, given the curvature that is known."""
    bend = jnp.zeros_like(v) if program.ridge is None else program.ridge
    bend += 0 if program.modulus is None else program.modulus
    l1 = jnp.zeros_like(v) if program.l1 is None else program.l1
    push = bend * v - reduced
    push -= jnp.clip(push, -l1, l1)
    far = jnp.where(push == 0, 0, jnp.copysign(jnp.inf, push))
    best = jnp.clip(tree.ratio(push, bend, far), *program.bounds)
    endless = jnp.isinf(best)
    best = jnp.where(endless, 0, best)
    falls = reduced * (v - best) + l1 * (abs(v) - abs(best)) - bend / 2 * (best - v) ** 2
    return jnp.sum(jnp.where(endless, jnp.inf, falls))


def _significant(ray: jax.Array, unit: jax.Array, faint: Any) -> tuple[jax.Array, jax.Array]:
    """The ray without its faint entries, which are what is left of the start; and its length."""
    sizes = abs(ray) / unit
    extent = jnp.max(sizes, initial=0)
    return jnp.where(sizes > faint * extent, ray, 0), extent


def _proves(gain: jax.Array, size: jax.Array, misses: Any, terms: Any) -> jax.Array:
    """Whether a ray gains more than rounding, and each miss is far smaller against its own terms.

    The ray is then exact after a relative change of under √eps in each entry of the data.
    """
    eps = tree.eps(gain)
    allowed = tree.safe_sqrt(eps * tree.ratio(gain, size))
    worst = tree.max_of(lambda miss, term: abs(miss) - allowed * term, misses, terms)
    return computed_once((gain > eps**0.75 * size) & (worst == 0))


def proves_infeasible(
    program: ConicProgram, units: Units, y: jax.Array, faint: Any
) -> tuple[jax.Array, jax.Array]:
    """Farkas' lemma: whether the rows, weighted by y, add up to one that no point meets.

    The second result is y as the proof used it, scaled so that this row reads 0 ≤ −1.
    """
    y, extent = _significant(y, units.rows, faint)
    rays = program.each_run(lambda run, u: run.farkas(u), y)
    y, sides = (program.joined(ray[k] for ray in rays) for k in (0, 1))
    push, terms = -program.A.rmatvec(y), magnitudes(program.A, abs(y), 0, 1)
    size = jnp.sum(abs(sides)) + units.length * extent
    if program.g is None:
        bound = jnp.where(push > 0, *program.bounds[::-1])
        # A far bound would turn a push that is about to vanish into a large loss.
        loss = push * jnp.where(jnp.isfinite(bound), bound, 0)
        spared = (loss > NEGLIGIBLE * size) & (abs(push) <= tree.eps(y) ** 0.5 * terms)
        absorbed, own = (jnp.where(jnp.isfinite(bound) & ~spared, u, 0) for u in (push, loss))
    else:
        absorbed, own = program.g.farkas(push[: program.g.size])
        absorbed = jnp.pad(absorbed, (0, len(push) - len(absorbed)))
    gain = -jnp.sum(sides) - jnp.sum(own)
    return _proves(gain, size + jnp.sum(abs(own)), push - absorbed, terms), tree.ratio(y, gain)


def proves_descent(program: ConicProgram, units: Units, v: jax.Array, faint: Any) -> jax.Array:
    """Whether the objective falls for ever along v. If some point is feasible, it is unbounded."""
    if program.f is not None or not program.is_explicit:
        return jnp.asarray(False)
    if program.lower is not None:
        v = jnp.where(jnp.isfinite(jnp.where(v < 0, *program.bounds)), 0, v)
    v, extent = _significant(v, units.columns, faint)
    growth = program.each_run(lambda run, z: run.recession(z), program.A.matvec(v))
    rise = sum(slope for slope, _ in growth)
    rise += 0 if program.l1 is None else jnp.vdot(program.l1, abs(v))
    gain = -jnp.vdot(program.q, v) - rise
    size = tree.abs_dot(program.q, v) + rise + units.cheapest * extent
    misses, terms = [program.joined(excess for _, excess in growth)], [_row_terms(program, v)]
    if not program.is_quadratic:
        return _proves(gain, size, misses, terms)
    image, bend = program.curve(v), jnp.vdot(v, units.curvature * v)
    # Near a flat direction the curvature is of second order, so it must be down to rounding.
    flat = jnp.vdot(v, image) <= ROUNDING * tree.eps(v) * bend
    terms.append(jnp.sqrt(units.curvature) * jnp.sqrt(bend))
    return flat & _proves(gain, size, [*misses, image], terms)
