"""How good a point is, whichever method found it.

Write the problem as f + g, where g is the proximable part. Any affine minorant of f gives the bound
min f + g ≥ offset − g*(−slope). For a loss, the minorants are its dual points and this is the
Fenchel gap; for a compact set, g* is the support function and it is the linearisation gap.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import stopping, tree
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Report
from jaxcvx.core.module import Module
from jaxcvx.core.stopping import ROUNDING_BAND, Measurement
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.local_scales import Origin, gradient_units, norm_in, scales_near
from jaxcvx.duality.split import proximable
from jaxcvx.functions.losses.dual_point import newton_gain
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.linear.operator import along_rows

ROUNDING = 2
"""In eps times the size of the numbers summed: what is taken off every bound."""


class Sides(NamedTuple):
    """problem = f + g + constant, under `constraints` that g could not take in."""

    f: Function
    g: Function
    constraints: list[Function]

    @staticmethod
    def of(problem: Function) -> Sides:
        whole = as_sum(problem)
        g, rest = proximable(whole.terms, eager=True)
        if whole.intercept and g.is_zero:
            g = OnCoefficients(g)
        return Sides(sum_of([t for t in rest if not t.is_set]), g, [t for t in rest if t.is_set])


def fenchel_bound(minorant: Minorant, g: Function, x: Tree, floor: Scalar | None) -> jax.Array:
    """The bound that one minorant proves, or −∞ if it cannot be made dual feasible."""
    v = tree.scale(-1, minorant.slope)
    s = tree.number(g.dual_scale(v), x)
    offset, conjugate = minorant.offset(s), g.conjugate(tree.scale(s, v))
    size = minorant.size + abs(conjugate) + tree.abs_dot(v, x)
    bound = offset - conjugate - ROUNDING * tree.eps(x) * size
    if floor is not None:
        bound = jnp.fmax(bound, floor)
    return jnp.where((s > 0) & jnp.isfinite(bound), bound, -jnp.inf)


def _curvature_bound(at: Evaluation, modulus: Scalar, g: Function, x: Tree) -> jax.Array:
    """The least value of g plus the quadratic that strong convexity puts below f."""
    reach = tree.ratio(1, tree.number(modulus, x), 1)
    u = g.prox(tree.move(x, -reach, at.gradient), reach)
    d = tree.sub(u, x)
    terms = at.value, tree.dot(at.gradient, d), modulus / 2 * tree.dot(d, d), g.cost(u)
    bound = sum(terms) - ROUNDING * tree.eps(x) * (at.minorant.size + sum(map(abs, terms[1:])))
    return jnp.where((modulus > 0) & jnp.isfinite(bound), bound, -jnp.inf)


class Certifier(Module):
    """Measures points against scales that belong to the problem, and not to the start.

    - `origin_value`, `origin_slope`: f and the norm of its gradient at x = 0, or for a loss with an
      intercept at about the best constant fit. Where f is flat or undefined there,
      the gradient around x0 stands in.
    - `units`: weights that make the entries of a gradient comparable, or None.
    - `resolution`: the smallest relative change that the tolerance needs to see above rounding.
    """

    origin_value: jax.Array
    origin_slope: jax.Array
    units: Tree | None
    resolution: jax.Array

    @staticmethod
    def of(problem: Function, x0: Tree, tol: Scalar) -> Certifier:
        f, g, _ = Sides.of(problem)
        value, gradient, diagonal = _at_origin(f, x0)
        units = gradient_units(diagonal)
        slope = norm_in(units, gradient)
        flat = ~(slope > 0)
        if steep := f.floor is None or not all(map(_has_known_form, as_sum(f).terms)):
            usable = (slope > 0) & jnp.isfinite(slope + value)
            stand_in = lax.cond(
                any_lane(~usable), lambda: _slope_near(x0, f, g, units), lambda: slope
            )
            slope = jnp.where(usable, slope, stand_in)
        resolution = jnp.clip(tree.ratio(100 * tree.eps(x0), tree.number(tol, x0)), 1e-3, 1)
        if steep and f.smooth:
            return ProbingCertifier(value, slope, units, resolution, flat)
        return Certifier(value, slope, units, resolution)

    def scaled(self, factor: Scalar) -> Certifier:
        """For the problem times a positive factor."""
        value, slope = factor * self.origin_value, factor * self.origin_slope
        return self.replace(origin_value=value, origin_slope=slope)

    def constant(self, problem: Function) -> Scalar:
        return as_sum(problem).constant

    def overflow_only(self, problem: Function) -> bool:
        """Whether a NaN can only come from overflow, and not from leaving a domain."""
        return all(_has_known_form(t) or not t.smooth for t in as_sum(problem).terms)

    def measure(self, problem: Function, x: Tree, report: Report, tol: Scalar) -> Measurement:
        """A point that seems to meet `tol` gets a closer look. With None for `tol`, none does."""
        with jax.default_matmul_precision("highest"):
            return self._measure(problem, x, report, tol)

    def _measure(self, problem: Function, x: Tree, report: Report, tol: Scalar) -> Measurement:
        f, g, constraints = sides = Sides.of(problem)
        # At a kink one subgradient gives a bound that never closes. It must not hold up a method
        # that measures optimality with its own multipliers.
        closes = f.smooth or report.residual is None or report.hint is not None
        provable = f.convex and g.convex and not constraints and closes
        dual = provable and g.supports("conjugate")
        at = report.evaluation or f.evaluate(x, g.unpenalised(x) if dual else None, report.hint)
        penalty = g.cost(x)

        bounds = [tree.number(-jnp.inf, x)]
        if dual:
            floor = None if f.floor is None or g.floor is None else f.floor + g.floor
            bounds.append(fenchel_bound(at.minorant, g, x, floor))
        if provable and (modulus := f.strong_convexity) is not None:
            bounds.append(_curvature_bound(at, modulus, g, x))
        if as_sum(problem).convex:
            if report.minorant is not None:
                bounds += _bound_over_sets(problem, report.minorant, x)
            if report.lower_bound is not None:
                bounds.append(report.lower_bound)

        reference, value = None, at.value + penalty
        if report.residual is not None:
            residual = report.residual
            estimate = stopping.EXCUSED * residual * abs(value)
        elif constraints:
            residual = estimate = tree.number(jnp.inf, x)  # only a method's multipliers can tell
        else:
            residual, reference, estimate = self._residual(f, g, x, at)
        violation, relative = sum_of([g, *constraints]).violation(x)
        relative = relative if report.violation is None else report.violation
        drop = abs(self.origin_value - at.value)
        found = Measurement(
            value=value,
            lower_bound=functools.reduce(jnp.fmax, bounds),
            residual=residual,
            violation=violation,
            relative_violation=relative,
            noise=ROUNDING * tree.eps(x) * (at.minorant.size + 2 * abs(penalty)),
            scale=jnp.where(jnp.isfinite(drop), drop, 0) + _intercept_scale(f, x),
            estimate=estimate,
        )
        return found if tol is None else self._confirmed(sides, x, at, found, reference, tol)

    def _residual(self, f: Function, g: Function, x: Tree, at: Evaluation) -> tuple[Any, Any, Any]:
        """The norm of the gradient mapping over that of the gradient at the origin; and the latter.

        Also the mapping's norm times that of x. By convexity that bounds the error, unless the
        minimiser is further from x than the origin is.
        """
        x = (x[0], jnp.zeros_like(x[1])) if g.on_coefficients() else x  # which g does not see
        ones = jax.tree.map(jnp.ones_like, x)
        units, mapping, blur = (
            ones if self.units is None else self.units,
            at.gradient,
            tree.number(0, x),
        )
        if not g.is_zero:
            # A short step gives the subgradient of least norm. A long one would let a small set
            # pass for a small gradient. Where the prox allows it, each entry steps in its own unit.
            metric = units if g.separable else tree.scale(tree.max_abs(units), ones)
            pulls = at.gradient, _known_slope(g, x)
            pull = tree.max_of(lambda a, b, u: jnp.maximum(abs(a), abs(b)) * u, *pulls, metric)
            reach = tree.max_of(lambda u, unit: abs(u) / unit, x, metric)
            length = jnp.where(reach > 0, self.resolution * reach, tree.eps(x))
            step = tree.ratio(length, jnp.maximum(pull, self.origin_slope), 1)
            least = jnp.finfo(step.dtype).tiny / tree.eps(x)  # the square of a unit may underflow
            steps = jax.tree.map(lambda u: jnp.maximum(step * u * u, least), metric)
            ahead = jax.tree.map(lambda u, t, slope: u - t * slope, x, steps, at.gradient)
            each = g.separable and self.units is not None
            moved = g.prox(ahead, steps if each else tree.max_abs(steps))
            mapping = jax.tree.map(lambda u, v, t: (u - v) / t, x, moved, steps)
            blur = tree.eps(x) * reach / step / 2
        reference = self.origin_slope
        if f.floor is not None:
            # After a good fit the gradient is a sum of small terms, and those set its scale.
            left = tree.ratio(at.value - f.floor, self.origin_value - f.floor, 1)
            reference *= jnp.clip(jnp.nan_to_num(tree.safe_sqrt(left), nan=1), self.resolution, 1)
        size = norm_in(self.units, mapping)
        length = tree.scaled_norm(jax.tree.map(jnp.divide, x, units))
        estimate = jnp.where((length > 0) & f.smooth, (size + blur) * length, jnp.inf)
        return jnp.where(size == 0, 0, tree.ratio(size, reference, jnp.inf)), reference, estimate

    def _confirmed(
        self, sides: Sides, x: Tree, at: Evaluation, found: Measurement, reference: Any, tol: Scalar
    ) -> Measurement:
        """`found` after a second test of the residual, which was divided by `reference` if it is ours.

        Along nearly collinear columns the gradient is tiny, and much may still be gained. So without
        a bound, a Newton step on the coefficients that nothing penalises must gain little too.
        """
        factor, loss = sides.f.as_loss() or (1, None)
        if reference is None or loss is None or not (loss.smooth and loss.X.resident):
            return found
        if (free := _free_coefficients(sides.g, x)) is None:
            return found
        passing = stopping.is_stationary(found, tol) & (found.lower_bound == -jnp.inf)
        gain = factor * lax.cond(
            any_lane(passing), lambda: newton_gain(loss, x, free), lambda: tree.number(0, x)
        )
        share = tree.ratio(gain - stopping.exact_fit(found), abs(found.value))
        residual = jnp.where(passing & (share > found.residual), share, found.residual)
        return found._replace(residual=residual, gain=jnp.where(passing, gain, jnp.inf))


class ProbingCertifier(Certifier):
    """For a smooth f of unknown form, which may be far steeper at the origin than near its minimum.

    A point that passes `tol` by the origin's scales must also pass by those near itself. `flat` says
    whether f has no slope at the origin.
    """

    flat: jax.Array

    def _confirmed(
        self, sides: Sides, x: Tree, at: Evaluation, found: Measurement, reference: Any, tol: Scalar
    ) -> Measurement:
        """`found`, with the origin's scales replaced where f near x is far smaller than they are."""
        if reference is None and sides.f.quadratic:  # no scale can mislead
            return found
        passing = (found.residual <= jnp.maximum(tol, ROUNDING_BAND * tree.eps(x))) | (
            stopping.at_rounding_level(found)
        )
        passing &= ~(found.value - found.lower_bound <= tol * abs(found.value))
        origin = Origin(self.origin_slope, ~jnp.isfinite(self.origin_value), self.flat)
        unchanged = tree.number(jnp.inf, x), tree.number(jnp.inf, x)
        slope, scale = lax.cond(
            any_lane(passing),
            lambda: scales_near(sides.f, x, at, origin, self.units, self.resolution),
            lambda: unchanged,
        )
        residual = found.residual
        if reference is not None:
            residual = jnp.where(
                passing & (slope < reference), residual * reference / slope, residual
            )
        scale = jnp.where(passing, jnp.minimum(found.scale, scale), found.scale)
        found = found._replace(residual=residual, scale=scale)
        return super()._confirmed(sides, x, at, found, reference, tol)


def _free_coefficients(g: Function, x: Tree) -> Tree | None:
    """What `g.unpenalised` marks, however much it is; None if that is at most an intercept."""
    own = g.on_coefficients()
    if (own or g).is_zero:
        return jax.tree.map(lambda u: jnp.ones(u.shape, bool), x)
    free = g.unpenalised(x)
    return None if free is None or (own and free[0] is None) else free


def _known_slope(g: Function, x: Tree) -> Tree:
    """The derivative of a user's norm is NaN at its kink, where the prox alone must serve."""
    return jax.tree.map(lambda u: jnp.where(jnp.isnan(u), 0, u), g.subgradient(x))


def _slope_near(x0: Tree, f: Function, g: Function, units: Tree | None) -> jax.Array:
    near = (tree.add(f.subgradient(u), _known_slope(g, u)) for u in (x0, tree.scale(2, x0)))
    here, beyond = (norm_in(units, gradient) for gradient in near)
    return jnp.where(jnp.isfinite(beyond), jnp.maximum(here, beyond), here)


def _bound_over_sets(problem: Function, minorant: Minorant, x: Tree) -> list[jax.Array]:
    g, rest = proximable([term for term in as_sum(problem).terms if term.is_set])
    return [] if rest or not g.supports("conjugate") else [fenchel_bound(minorant, g, x, None)]


def _has_known_form(term: Function) -> bool:
    return bool(term.quadratic or term.as_loss())


def _at_origin(f: Function, x: Tree) -> tuple[jax.Array, Tree, Tree | None]:
    """The value, the gradient and `diagonal`, free of the means that an intercept takes up."""
    origin, diagonal = tree.zeros_like(x), f.diagonal(x)
    factor, loss = f.as_loss() or (1, None)
    if loss is None or not loss.intercept:
        value, gradient = f.value_and_subgradient(origin)
        return value, gradient, diagonal
    z = loss.null_predictions(tree.dtype(x))
    slopes = loss.row_slope(z)
    total = jnp.sum(loss.weigh(slopes), axis=0)
    gradient = loss.X.rmatvec(loss.weigh(slopes - total[None])), total
    if diagonal is not None:
        means = loss.X.rmatvec(shares := loss.weigh(jnp.ones(loss.n_terms, z.dtype)))
        band, squares = ROUNDING_BAND * tree.eps(x), along_rows(means, diagonal[0]) ** 2
        if (centred := loss.X.centred(means)) is None:
            variances = diagonal[0] - squares
        else:
            # What is left of the means is their rounding error.
            left = along_rows(centred.rmatvec(shares), squares) ** 2
            variances, band = loss.replace(X=centred).diagonal(x)[0] - left, (band / 16) ** 2
        varies = variances > band * squares  # what rounding leaves of a constant is no variance
        diagonal = jnp.where(varies, variances, squares), diagonal[1]
    return factor * loss.mean(loss.row_value(z)), tree.scale(factor, gradient), diagonal


def _intercept_scale(f: Function, x: Tree) -> Scalar:
    """Times eps^1.5, this is what rounding the targets and a large intercept leaves of an exact fit.

    Each is off by at most half a unit in the last place, so the mean of r²/2 is at most (eps·b)²/6.
    """
    factor, loss = f.as_loss() or (1, None)
    if loss is None or not (loss.intercept and loss.of_residual):
        return 0
    return factor * tree.eps(x) ** 0.5 * jnp.sum(x[1] ** 2) / 6
