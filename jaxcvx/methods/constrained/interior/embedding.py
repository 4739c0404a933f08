"""A conic program, scaled and dense, inside its homogeneous embedding.

Each linear row has an upper and a lower side, and each side a slack s and a multiplier z. A side
that may be crossed at a price has a second pair: the amount t by which it is crossed, and what is
left of the price. Bounds and absolute values of the variables are rows of the identity.

    Px + Aᵀz + qτ = 0,    Ax + s − t = bτ,    z + z′ = price·τ,
    κ + xᵀPx/τ + qᵀx + priceᵀt + bᵀz = 0

A solution with τ > 0 solves the program, and one with κ > 0 is a ray.

Goulart and Chen, Clarabel: An Interior-Point Solver for Conic Programs with Quadratic Objectives
(2024).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module, static
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Cones, Interval
from jaxcvx.duality.conic.units import Units
from jaxcvx.methods.constrained.interior.cones import algebra_of


def horizon(like: jax.Array) -> float:
    """The largest bound that a step sees. The square of a larger slack could overflow, so such a
    bound is left to the stopping test."""
    return float(jnp.finfo(like.dtype).max) ** (1 / 3)


class Point(NamedTuple):
    """An iterate or a direction. `s` and `z` have a row for each side, and then for each t."""

    x: jax.Array
    s: jax.Array
    z: jax.Array
    cone_s: tuple[jax.Array, ...]
    cone_z: tuple[jax.Array, ...]
    tau: jax.Array
    kappa: jax.Array
    mu: jax.Array
    """The mean product of a slack and its multiplier, or for the log barrier its target."""


class Residuals(NamedTuple):
    x: jax.Array
    sides: jax.Array
    cones: tuple[jax.Array, ...]
    tau: jax.Array
    curve: jax.Array
    """Px."""


class Embedding(Module):
    P: jax.Array | None
    ridge: jax.Array
    q: jax.Array
    A: jax.Array
    """The linear rows, without those of the identity."""
    copies: int = static()
    """How many identities stand before A."""
    b: jax.Array
    """Like `Point.s`: upper, −lower, and then the prices."""
    paired: jax.Array
    """Like `Point.s`: where there is a slack. An equality has only a multiplier, on its upper side."""
    fixed: jax.Array
    cones: tuple[Cones, ...]
    cone_rows: tuple[jax.Array, ...]
    """For each run: (cones, rows of one, variables)."""

    @staticmethod
    def of(program: ConicProgram, units: Units) -> Embedding:
        d, e, length, price = units.columns, units.rows, units.length, units.price
        matrix = e[:, None] * program.A.dense(d.dtype) * d[None]

        def scaled(run: Any, unit: jax.Array) -> Any:
            if isinstance(run, Cones):
                offset = run.offset * (unit / length).reshape(run.offset.shape)
                return run.replace(offset=jnp.minimum(offset, horizon(d)))
            lower, upper = (unit / length * u for u in (run.lower, run.upper))
            prices = (None if u is None else u / (unit * price) for u in (run.below, run.above))
            return Interval(lower, upper, *prices)  # type: ignore[arg-type]

        zero = jnp.zeros_like(d)
        own = [] if program.lower is None else [Interval(*program.bounds)]
        own += [] if program.l1 is None else [Interval(zero, zero, program.l1, program.l1)]
        runs = program.each_run(lambda run, unit, rows: (scaled(run, unit), rows), e, matrix)
        linear = [pair for pair in runs if isinstance(pair[0], Interval)]
        cones = [pair for pair in runs if isinstance(pair[0], Cones)]
        sides = Interval.join(
            [scaled(run, 1 / d) for run in own] + [run for run, _ in linear]
            or [Interval(zero[:0], zero[:0])]
        )

        bounds, prices = jnp.stack([sides.upper, -sides.lower]), jnp.stack(sides.slopes[::-1])
        fixed = (sides.lower == sides.upper) & jnp.all(prices == jnp.inf, axis=0)
        paired = (bounds < horizon(d)) & (prices > 0) & ~fixed[None]
        b = jnp.where(paired.at[0].max(fixed), bounds, 0)
        if sides.above is not None:
            soft = paired & (prices < jnp.inf)
            b, paired = jnp.vstack([b, jnp.where(soft, prices, 0)]), jnp.vstack([paired, soft])
        bend = d * jnp.sqrt(length / price)
        return Embedding(
            P=None if program.P is None else bend[:, None] * program.P.dense(d.dtype) * bend[None],
            ridge=zero if program.ridge is None else program.ridge * bend**2,
            q=d * program.q / price,
            A=jnp.concatenate([rows for _, rows in linear] or [matrix[:0]]),
            copies=len(own),
            b=b,
            paired=paired,
            fixed=fixed,
            cones=tuple(run for run, _ in cones),
            cone_rows=tuple(rows.reshape(*run.offset.shape, -1) for run, rows in cones),
        )

    @property
    def soft(self) -> bool:
        return len(self.b) > 2

    @property
    def algebras(self) -> list[Any]:
        return [algebra_of(run) for run in self.cones]

    @property
    def degree(self) -> jax.Array:
        """The number of complementary pairs, τ and κ included."""
        cones = sum(len(c.offset) * algebra_of(c).degree(c.offset.shape[1]) for c in self.cones)
        return jnp.sum(self.paired, dtype=self.q.dtype) + cones + 1

    def image(self, x: jax.Array) -> jax.Array:
        """All linear rows at x."""
        return jnp.concatenate([x] * self.copies + [jnp.tensordot(x, self.A, (0, 1))])

    def split(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The entries that belong to the identities, one row for each; and those of A."""
        count = self.copies * len(self.q)
        return rows[:count].reshape(self.copies, len(self.q)), rows[count:]

    def start(self, x: jax.Array) -> Point:
        """A centred point: every product s·z is 1, and a far bound has a slack to match."""
        image = self.image(x)
        s = jnp.maximum(self.b[:2] - jnp.stack([image, -image]), 1)
        s = jnp.vstack([s, 1 / jnp.maximum(self.b[2:], 1)])
        centres = [jax.vmap(algebra_of(c).identity)(c.offset) for c in self.cones]
        rooms = [jnp.maximum(c.room, 1)[:, None] for c in self.cones]
        cone_s, cone_z = (tuple(map(act, centres, rooms)) for act in (jnp.multiply, jnp.divide))
        one = tree.number(1, x)
        s, z = jnp.where(self.paired, s, 0), jnp.where(self.paired, 1 / s, 0)
        return Point(x, s, z, cone_s, cone_z, one, one, one)

    def outlay(self, at: Point) -> jax.Array:
        """bᵀz + priceᵀt."""
        cones = sum(jnp.vdot(c.offset, z) for c, z in zip(self.cones, at.cone_z, strict=True))
        return jnp.sum(self.b * jnp.vstack([at.z[:2], at.s[2:]])) + cones

    def share_of_tau(self, residuals: Residuals, tau: jax.Array) -> Residuals:
        """The terms of the linear residuals that have τ in them."""
        sides = tau * jnp.vstack([-self.b[:2], self.b[2:]])
        cones = tuple(-tau * run.offset for run in self.cones)
        return residuals._replace(x=tau * self.q, sides=sides, cones=cones)

    def residuals(self, at: Point) -> Residuals:
        curve = self.ridge * at.x + (0 if self.P is None else at.x @ self.P)
        own, rows = self.split(at.z[0] - at.z[1])
        pull = jnp.sum(own, axis=0) + rows @ self.A
        pull += sum(jnp.tensordot(z, A, 2) for z, A in zip(at.cone_z, self.cone_rows, strict=True))
        image = self.image(at.x)
        sides = jnp.stack([image, -image]) + at.s[:2] - self.b[:2] * at.tau
        if self.soft:
            sides = jnp.vstack([sides - at.s[2:], self.b[2:] * at.tau - at.z[:2] - at.z[2:]])
        triples = zip(self.cones, self.cone_rows, at.cone_s, strict=True)
        return Residuals(
            x=curve + pull + self.q * at.tau,
            sides=jnp.where(self.paired.at[0].max(self.fixed), sides, 0),
            cones=tuple(A @ at.x + s - run.offset * at.tau for run, A, s in triples),
            tau=at.kappa + jnp.vdot(at.x, curve / at.tau + self.q) + self.outlay(at),
            curve=curve,
        )
