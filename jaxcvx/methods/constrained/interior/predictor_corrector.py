"""One step of Mehrotra's predictor-corrector method on the homogeneous embedding."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.duality.conic.units import REACH
from jaxcvx.methods.constrained.interior.embedding import Embedding, Point, Residuals
from jaxcvx.methods.constrained.interior.system import System

MARGIN = 0.01
"""The share of the way to the edge of the cones that a step leaves."""
PASSES = 3
"""The solves with one factorisation, once rounding or an equality calls for refinement."""


class Aim(NamedTuple):
    """A direction removes the residuals `misses`, and has ds + (s/z)·dz = `sides`.

    In the scaled cones, the latter reads ds + dz = `cones`.
    """

    misses: Residuals
    sides: jax.Array
    cones: tuple[jax.Array, ...]


class NewtonDirection(NamedTuple):
    point: Point
    scaled_s: tuple[jax.Array, ...]
    scaled_z: tuple[jax.Array, ...]


def complementarity(form: Embedding, at: Point) -> jax.Array:
    """μ: the mean product of a slack and its multiplier."""
    products = tree.dot((at.s, at.cone_s, at.tau), (at.z, at.cone_z, at.kappa))
    return products / form.degree


class NewtonSystem:
    """The optimality conditions, linearised at one point and factored."""

    def __init__(self, form: Embedding, at: Point, way: str, boost: jax.Array, exact: Any) -> None:
        self.form, self.at, self.residuals = form, at, form.residuals(at)
        eps = tree.eps(at.x)
        self.divisors = tuple(jnp.where(form.paired, u, 1) for u in (at.s, at.z))
        self.ratio = at.s / self.divisors[1]
        total = self.ratio[:2] + (self.ratio[2:] if form.soft else 0)
        weights = jnp.where(form.paired[:2], 1 / jnp.where(form.paired[:2], total, 1), 0)
        self.weights = weights.at[0].add(form.fixed.astype(weights.dtype) / eps**1.5)
        both = self.weights[0] + self.weights[1]
        self.weight = jnp.where(both > 0, both, eps**3)

        pairs = list(zip(form.algebras, at.cone_s, at.cone_z, strict=True))
        scalings = [jax.vmap(algebra.scaling)(s, z) for algebra, s, z in pairs]
        self.scalings, self.points = [G for G, _ in scalings], tuple(p for _, p in scalings)
        scaled_rows = jax.vmap(lambda A: self.each_cone("scale", self.scalings, A), 2, 2)
        blocks = [A.reshape(-1, len(at.x)) for A in scaled_rows(form.cone_rows)] if pairs else []

        own, rows = form.split(self.weight)
        softness = jnp.concatenate([1 / rows, *(jnp.ones(len(A), A.dtype) for A in blocks)])
        A = jnp.concatenate([form.A, *blocks])
        sizes = at.x, form.split(at.z[0] - at.z[1])[1]
        growth = tuple(jnp.maximum(abs(u) / (REACH * at.tau), 1) for u in sizes)
        system = System(form.P, form.ridge + jnp.sum(own, axis=0), A, softness, len(form.A), growth)
        self.solve = system.solver(way, boost, jnp.where(exact, jnp.int32(PASSES), 1))

    def each_cone(self, operation: str, *arguments: Any) -> tuple[jax.Array, ...]:
        algebras = self.form.algebras
        return tuple(
            jax.vmap(getattr(algebra, operation))(*own)
            for algebra, *own in zip(algebras, *arguments, strict=True)
        )

    def direction(self, aim: Aim) -> NewtonDirection:
        """The Newton direction with τ and κ held still."""
        form, ratio, weights = self.form, self.ratio, self.weights
        wanted = -aim.misses.sides
        # Each side becomes ±(Ax) − dz/weight = target, and then the two sides of a row become one.
        target = wanted[:2] - aim.sides[:2]
        if form.soft:
            target += aim.sides[2:] + ratio[2:] * wanted[2:]
        parts = weights / self.weight[None]
        own, rows = form.split(parts[0] * target[0] - parts[1] * target[1])
        own_weights, _ = form.split(self.weight)
        scaled_misses = self.each_cone("scale", self.scalings, aim.misses.cones)
        cones = tree.scale(-1, tree.add(scaled_misses, aim.cones))

        force = -aim.misses.x
        x, y = self.solve(
            force + jnp.sum(own_weights * own, axis=0),
            jnp.concatenate([rows, *(u.ravel() for u in cones)]),
        )
        rows, start, scaled_z = y[: len(rows)], len(rows), []
        for u in cones:
            scaled_z.append(y[start : start + u.size].reshape(u.shape))
            start += u.size
        cone_z = self.each_cone("scale_back", self.scalings, scaled_z)
        own = own_weights * (x[None] - own)
        if form.copies:
            # Next to a bound the weight is huge and magnifies rounding, but the forces balance.
            left = force - form.ridge * x - rows @ form.A - jnp.sum(own, axis=0)
            left -= 0 if form.P is None else x @ form.P
            left -= sum(jnp.tensordot(z, A, 2) for z, A in zip(cone_z, form.cone_rows, strict=True))
            own += (
                jnp.where(own_weights > 1, own_weights / (1 + own_weights.sum(0))[None], 0)
                * left[None]
            )

        net = jnp.append(own, rows)
        both = -weights[0] * parts[1] * (target[0] + target[1])
        z = jnp.stack([parts[0] * net + both, both - parts[1] * net])
        if form.soft:
            z = jnp.vstack([z, jnp.where(form.paired[2:], -wanted[2:] - z, 0)])
        triples = zip(aim.misses.cones, form.cone_rows, strict=True)
        cone_s = tuple(-residual - A @ x for residual, A in triples)
        zero = tree.number(0, x)
        point = Point(x, aim.sides - ratio * z, z, cone_s, cone_z, zero, zero, zero)
        return NewtonDirection(point, tree.sub(aim.cones, tuple(scaled_z)), tuple(scaled_z))

    @property
    def near_a_solution(self) -> jax.Array:
        return self.at.tau >= self.at.kappa

    def growth_aim(self) -> Aim:
        """What doubling τ asks of the rest.

        The regularisation errs in proportion to the unknown, which must therefore be small. Near a
        solution the point grows with τ, and only the difference is solved for; near a ray it stays.
        """
        at, near = self.at, self.near_a_solution
        misses = tree.where(near, self.residuals, self.form.share_of_tau(self.residuals, at.tau))
        return Aim(misses, *tree.scale(-2 * near.astype(at.tau.dtype), (at.s, self.points)))

    def change_of_gap(self, d: NewtonDirection) -> jax.Array:
        slope = self.form.q + 2 * self.residuals.curve / self.at.tau
        return jnp.vdot(slope, d.point.x) + self.form.outlay(d.point)

    def homogeneous(
        self, d: NewtonDirection, growth: NewtonDirection, share: Any, wanted: Any
    ) -> NewtonDirection:
        """d, plus the multiple of `growth` that also meets the equation of τ and κ.

        `wanted` is dκ + (κ/τ)·dτ.
        """
        at, gap, near = self.at, self.residuals.tau, self.near_a_solution
        pivot = jnp.where(near, at.kappa - gap, jnp.vdot(at.x, self.residuals.curve) / at.tau)
        theta = (share * gap + wanted + self.change_of_gap(d)) / (
            at.kappa + pivot - self.change_of_gap(growth)
        )
        own = tree.scale(near.astype(gap.dtype), NewtonDirection(at, self.points, self.points))
        own = own._replace(point=own.point._replace(tau=at.tau))
        d = tree.move(d, theta, tree.add(growth, own))
        return d._replace(point=d.point._replace(kappa=wanted - theta * at.kappa))

    def speed(self, d: NewtonDirection) -> jax.Array:
        """1/α for the α at which the direction leaves the cones, or 0."""
        at, move = self.at, d.point
        linear = -jnp.minimum(move.s / self.divisors[0], move.z / self.divisors[1])
        linear = jnp.max(jnp.where(self.form.paired, linear, 0), initial=0)
        both = [jnp.concatenate(u) for u in zip(d.scaled_s, d.scaled_z, strict=True)]
        cones = self.each_cone("speed", [jnp.concatenate([p, p]) for p in self.points], both)
        ends = -move.tau / at.tau, -move.kappa / at.kappa
        return functools.reduce(jnp.maximum, (linear, *ends, *map(jnp.max, cones)))


def step(
    form: Embedding, at: Point, way: str, boost: jax.Array, running: jax.Array
) -> tuple[Point, jax.Array]:
    """The next point, and the step size that led to it. Both may be NaN."""
    mu = at.mu
    delicate = jnp.any(form.fixed) | (mu < tree.eps(mu) ** 0.6 * at.tau**2) | (boost > 1)
    exact = any_lane(running & delicate)
    newton = NewtonSystem(form, at, way, boost, exact)
    points, growth_aim = newton.points, newton.growth_aim()

    def correct(last: Any, _: None) -> Any:
        """The direction that corrects `guess`, and how far short of a full step the guess fell."""
        guess, shortfall = last
        centring = shortfall**3
        goal, d = centring * mu, guess.point
        sides = jnp.where(form.paired, (goal - d.s * d.z) / newton.divisors[1], 0) - at.s
        products = newton.each_cone("product", guess.scaled_s, guess.scaled_z)
        misses = tree.sub(tree.scale(goal, newton.each_cone("identity", points)), products)
        cones = tree.sub(newton.each_cone("divide", points, misses), points)
        aim = Aim(tree.scale(1 - centring, newton.residuals), sides, cones)
        both = jax.vmap(newton.direction)(jax.tree.map(lambda *u: jnp.stack(u), aim, growth_aim))
        new, growth = (jax.tree.map(lambda u, k=k: u[k], both) for k in (0, 1))
        wanted = (goal - d.tau * d.kappa) / at.tau - at.kappa
        new = newton.homogeneous(new, growth, 1 - centring, wanted)
        speed = newton.speed(new)
        return (new, 1 - 1 / jnp.maximum(speed, 1)), (speed, shortfall)

    # The predictor is the correction of no guess, so that one copy of the code serves both.
    nothing = tree.zeros_like((NewtonDirection(at, points, points), mu))
    (final, _), (speeds, shortfalls) = lax.scan(correct, nothing, length=2)
    # Where the predictor nearly arrives, a polyhedral problem converges faster with less margin.
    margin = MARGIN if form.cones else jnp.clip(shortfalls[1], tree.eps(mu) ** 0.3, MARGIN)
    alpha = (1 - margin) / jnp.maximum(speeds[1], 1 - margin)
    return tree.move(at, alpha, final.point), alpha
