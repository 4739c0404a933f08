"""The stopping test: from what was measured at a point to a status."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module
from jaxcvx.core.solution import RUNNING, Status
from jaxcvx.core.tree import Scalar, Tree

LEAST_TOL = 10
"""In eps: no smaller tolerance can be told from rounding."""
ROUNDING_BAND = 64
"""In eps: how far above one rounding error an iteration typically comes to rest."""
EXCUSED = 10
"""In tol: the largest error that rounding may excuse."""
BLOW_UP = 1e10
"""A rise of the objective by this factor over its first two tested values is divergence."""


class Measurement(NamedTuple):
    """How good a point is. Values leave out the problem's added constants."""

    value: jax.Array
    lower_bound: jax.Array
    residual: jax.Array
    violation: jax.Array
    relative_violation: jax.Array
    noise: jax.Array
    """The rounding error of value and bound, already taken off the bound."""
    scale: jax.Array
    """The size of the objective's own numbers, for when the optimum is 0."""
    estimate: Any = None
    """The error to first order: the least subgradient times the length of x. It is not stored."""
    gain: Any = None
    """What a Newton step would gain at a point with no bound and a small gradient; nor is that."""


def choose_status(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> jax.Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def is_feasible(at: Measurement, tol: Scalar) -> jax.Array:
    return at.relative_violation <= jnp.maximum(tol, ROUNDING_BAND * tree.eps(at.value))


def is_stationary(at: Measurement, tol: Scalar) -> jax.Array:
    return at.residual <= jnp.maximum(tol, LEAST_TOL * tree.eps(at.value))


def meets(at: Measurement, tol: Scalar) -> jax.Array:
    """Whether the point is as good as `tol` asks: by the gap, or by the residual if there is none."""
    bounded = at.lower_bound > -jnp.inf
    good = jnp.where(bounded, proves(at, tol, 2 * at.noise + exact_fit(at)), is_stationary(at, tol))
    return good & is_feasible(at, tol) & jnp.isfinite(at.value)


def exact_fit(at: Measurement, at_rest: bool = False) -> jax.Array:
    """The value of a squared error whose residuals are rounding; more of it if steps gain nothing."""
    # Far below eps·scale, because a good fit has a small value that may be far from its optimum.
    return tree.eps(at.value) ** (1.5 if at_rest else 1.75) * at.scale


def proves(at: Measurement, tol: Scalar, zero: jax.Array) -> jax.Array:
    """Whether the gap is within `tol`, with some allowance for a rounding error of `zero`.

    A value that is itself rounding, as in an exact fit, only needs a gap that is no more.
    """
    eps, size = tree.eps(at.value), abs(at.value)
    excused = jnp.minimum(zero, EXCUSED * jnp.maximum(tol, LEAST_TOL * eps) * size)
    return _gap_within(at, jnp.maximum(tol * size, jnp.where(size <= zero, zero, excused)))


def is_certified(at: Measurement, tol: Scalar) -> jax.Array:
    """`proves`, for an iteration that has come to rest."""
    return proves(at, tol, ROUNDING_BAND / 4 * at.noise + exact_fit(at, at_rest=True)) | (
        at_rounding_level(at) & _gap_within(at, EXCUSED * tol * abs(at.value))
    )


def rests_at_minimum(at: Measurement, tol: Scalar, last: Measurement) -> jax.Array:
    """For an iteration at rest: whether only rounding is left at its best point, or its `last`."""
    small = (last.estimate <= EXCUSED * tol * abs(at.value)) & (at.residual <= tol)
    good = (is_certified(at, tol) | small) & (at.lower_bound > -jnp.inf)
    if last.gain is not None:  # an exact fit, as far as ill-conditioned columns allow one
        good |= last.gain <= tree.eps(at.value) ** 1.2 * at.scale
    return good & is_feasible(at, tol) & jnp.isfinite(at.value)


def reduction(at: Measurement, tol: Scalar) -> jax.Array:
    """The factor by which the error must still fall to meet `tol`."""
    proved = tree.ratio(tol * abs(at.value), at.value - at.lower_bound, 1)
    factor = jnp.where(at.lower_bound > -jnp.inf, proved, tree.ratio(tol, at.residual, 1))
    return jnp.where(factor >= 0, jnp.minimum(factor, 1), 0)


def at_rounding_level(at: Measurement) -> jax.Array:
    """Whether the gap is as small as a gradient with rounding errors in it can make it."""
    level = ROUNDING_BAND * (at.noise / 4 + tree.eps(at.value) * at.scale)
    return _gap_within(at, level)


def only_rounding_is_left(at: Measurement) -> jax.Array:
    """In the gap, or where there is no bound in the residual."""
    stationary = at.residual <= ROUNDING_BAND * tree.eps(at.value)
    return at_rounding_level(at) | ((at.lower_bound == -jnp.inf) & stationary)


def _gap_within(at: Measurement, allowed: jax.Array) -> jax.Array:
    # An estimate of the rounding that has overflowed would excuse any gap, also an infinite one.
    return (abs(at.value - at.lower_bound) <= allowed) & (allowed < jnp.inf)


def success(tol: jax.Array) -> jax.Array:
    """The status of a point that `meets` the tolerance."""
    reachable = tol >= LEAST_TOL * tree.eps(tol)
    return choose_status((reachable, Status.CONVERGED), otherwise=Status.STALLED)


class Watch(Module):
    """What the test remembers from one check to the next, to see stalling and divergence."""

    x: Tree
    value: jax.Array
    least_value: jax.Array
    least_error: jax.Array
    idle: jax.Array
    first_values: jax.Array

    @staticmethod
    def of(x: Tree) -> Watch:
        inf = tree.number(jnp.inf, x)
        return Watch(x, inf, inf, inf, jnp.int32(0), tree.number(0, x))

    def update(self, x: Tree, at: Measurement, checks: jax.Array, ticks: Any) -> Watch:
        """After `ticks` more calls of `step`, at the check with number `checks`."""
        bounded = at.lower_bound > -jnp.inf
        error = jnp.where(bounded, abs(at.value - at.lower_bound), at.residual)
        error += at.relative_violation
        lower, closer = at.value < self.least_value - at.noise, error < 0.99 * self.least_error
        return Watch(
            x=x,
            value=at.value,
            least_value=jnp.where(lower, at.value, self.least_value),
            least_error=jnp.where(closer, error, self.least_error),
            idle=jnp.where(lower | closer, 0, self.idle + ticks),
            first_values=self.first_values + jnp.where(checks < 2, abs(at.value), 0),
        )

    def frozen(self, x: Tree) -> jax.Array:
        """Whether only rounding has moved the iterate since the last check."""
        return tree.max_abs(tree.sub(x, self.x)) <= ROUNDING_BAND * tree.eps(x) * tree.max_abs(x)

    def failure(self, x: Tree, at: Measurement, checks: jax.Array, may_explode: bool) -> jax.Array:
        """The status that non-finite or exploding numbers call for, if any."""
        # On its way to feasibility, a method with multipliers may leave the domain of a cost.
        outside = (at.value == jnp.inf) & (checks > 0) & may_explode
        broken = ~((jnp.isfinite(at.value) | outside) & tree.all_finite(x))
        seen = (checks >= 2) & (self.first_values > 0) & (not may_explode)
        exploded = seen & (at.value > BLOW_UP * self.first_values)
        return choose_status(
            (broken & (checks == 0), Status.NON_FINITE),
            (at.value == -jnp.inf, Status.UNBOUNDED),
            (broken | exploded, Status.DIVERGED),
        )
