"""The master problem: a polyhedral model, an exact part and a proximal term.

    minimise  Σ over models of max over its rows (levelᵢ + ⟨rowᵢ, x − c⟩) + g(x) + ‖x − c‖²/2t

Weights α on the rows give x(α) = prox of t·g at c − t·Σαᵢ·rowᵢ, and the dual function is smooth, with
the rows' values at x(α) as its gradient. Each round is a Newton step on it: one quadratic program
in the weights and a line search. With no g the first round is exact, and a second refines it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.methods.polyhedral.search import limited_minimum
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout, improve_weights

MOST_ROUNDS = 30
ACCURACY = 1e-2
"""The duality gap at which a master counts as solved, relative to its proximal term."""
EQUATION_DAMPING = 1e-10
"""This damping keeps the step in the multipliers of dependent or unmet equations finite."""
GROWTH = 8
MOST_STEPS = 24
FEW_FREE = 8
"""The Hessian is built from the free entries alone where at most one in this many is free."""


class ExactPart(NamedTuple):
    """The part g of a master that is not linearised, as a function of one vector."""

    prox: Callable[[jax.Array, jax.Array], jax.Array]
    separable: bool
    absent: bool = False

    @staticmethod
    def of(g: Function, restore: Callable[[jax.Array], Any]) -> ExactPart:
        return ExactPart(lambda z, t: tree.flat(g.prox(restore(z), t)), g.separable, g.is_zero)

    def curvature(self, rows: jax.Array, z: jax.Array, t: jax.Array) -> jax.Array:
        """rows·J·rowsᵀ, where J is the Jacobian of the prox at z."""
        if self.absent:
            return rows @ rows.T

        def jacobian(direction: jax.Array) -> jax.Array:
            return jax.jvp(lambda u: self.prox(u, t), (z,), (direction,))[1]

        if not self.separable:
            # J is symmetric with eigenvalues in [0, 1]. Its square keeps the product semidefinite
            # under rounding, and equals J on a polyhedron; the rest is added where it is not noise.
            images = jax.vmap(jacobian)(rows)
            images = jnp.where(jnp.all(jnp.isfinite(images)), images, rows)
            rest = images @ (rows - images).T
            noise = 16 * tree.eps(z) * jnp.diag(jnp.sum(rows * rows, axis=1))
            return images @ images.T + (rest + rest.T) / 2 + noise
        diagonal = jacobian(jnp.ones_like(z))

        def product(columns: jax.Array, diagonal: jax.Array) -> jax.Array:
            return (columns * diagonal[None]) @ columns.T

        def of_free_entries() -> jax.Array:
            (index,) = jnp.nonzero(diagonal, size=few, fill_value=len(z))
            columns = rows.at[:, index].get(mode="clip")
            return product(columns, diagonal.at[index].get(mode="fill", fill_value=0))

        if (few := len(z) // FEW_FREE) < len(rows):
            return product(rows, diagonal)
        many = any_lane(jnp.sum(diagonal != 0) > few)
        return lax.cond(many, lambda: product(rows, diagonal), of_free_entries)


class Master(NamedTuple):
    """Rows, their values at the centre, and which of them are in use. An equation is row = 0."""

    layout: WeightLayout
    rows: jax.Array
    levels: jax.Array
    live: jax.Array
    centre: jax.Array
    exact: ExactPart
    noise: jax.Array
    """The rounding error of the levels."""

    def moved(self, x: jax.Array) -> Master:
        """The master of the same cuts, with x as its centre."""
        return self._replace(centre=x, levels=self.levels + self.rows @ (x - self.centre))

    def height(self, values: jax.Array) -> jax.Array:
        """The model, from the values of its rows."""
        return jnp.sum(jnp.max(self.layout.blocks(jnp.where(self.live, values, -jnp.inf)), axis=1))


class Answer(NamedTuple):
    """A master's minimiser, the weights that prove it, and the value there of each row."""

    x: jax.Array
    weights: jax.Array
    values: jax.Array
    z: jax.Array
    """x is the prox at this point."""


class _Round(NamedTuple):
    answer: Answer
    done: jax.Array
    rounds: jax.Array


def solve_master(master: Master, weights: jax.Array, t: jax.Array, wanted: Any = True) -> Answer:
    """Solve from the given weights. A lane that is not `wanted` takes no round."""
    layout, rows, levels, live, centre, exact, least_noise = master
    eps, signed = tree.eps(centre), layout.signed
    norms = jnp.sqrt(jnp.sum(rows * rows, axis=1))

    def answer_at(x: jax.Array, weights: jax.Array, z: jax.Array) -> Answer:
        return Answer(x, weights, levels + rows @ (x - centre), z)

    def noise_at(x: jax.Array) -> jax.Array:
        return least_noise + 2 * eps * (abs(levels) + norms * tree.norm(x - centre))

    def solved(answer: Answer) -> jax.Array:
        x, weights, values, z = answer
        noise = noise_at(x)
        mean = jnp.sum(layout.blocks(weights * (values + noise)), axis=1)
        gap = master.height(values - noise) - jnp.sum(mean)
        close = gap <= ACCURACY * jnp.sum((x - centre) ** 2) / t
        if not layout.equations:
            return close
        unmet = signed & (abs(values) > 4 * eps * norms * (tree.max_abs(x) + tree.max_abs(z)))
        return close & ~jnp.any(unmet)

    constant = t * exact.curvature(rows, centre, t) if exact.absent else None

    def newton(old: _Round) -> _Round:
        x, weights, values, z = old.answer
        hessian = t * exact.curvature(rows, z, t) if constant is None else constant
        if layout.equations:
            damping = max(EQUATION_DAMPING, 10 * eps) * t * norms**2
            hessian += jnp.diag(jnp.where(signed, damping, 0))
        rises = layout.relative(values, layout.heaviest(weights))
        change = improve_weights(layout, hessian, -rises, weights, live, noise_at(x), ~old.done)
        turn, gain = change @ rows, change @ rises

        def slope_at(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = exact.prox(z - s * t * turn, t)
            return turn @ (x - moved) - gain, moved

        if exact.absent:
            s = jnp.clip(tree.ratio(gain, t * (turn @ turn), jnp.sign(gain)), 0, 1)
            s = jnp.where(s > 0.5, 1, s)
            moved = z - s * t * turn
        else:
            s, moved, _ = limited_minimum(slope_at, -gain, x)
        weights = weights + s * change
        weights = jnp.where(signed, weights, jnp.maximum(weights, 0))
        # z moves by the change, and is not formed anew: with a long t, the rounding of Σαᵢ·rowᵢ
        # would otherwise be all that is left of x.
        answer = answer_at(moved, weights, z - s * t * turn)
        new = _Round(answer, solved(answer) | ~(s > 0), old.rounds + 1)
        return tree.where(old.done, old, new)

    z = centre - t * (weights @ rows)
    first = _Round(answer_at(exact.prox(z, t), weights, z), ~jnp.asarray(wanted), jnp.int32(0))
    most = 4 if exact.absent else MOST_ROUNDS
    answer = lax.while_loop(lambda r: any_lane(~r.done & (r.rounds < most)), newton, first).answer
    totals = layout.spread(jnp.sum(layout.blocks(answer.weights), axis=1))
    return answer._replace(weights=answer.weights / jnp.where(signed, 1, totals))


class _MasterIterate(NamedTuple):
    answer: Answer
    t: jax.Array
    done: jax.Array
    steps: jax.Array


def minimise_model(
    master: Master,
    weights: jax.Array,
    t: jax.Array,
    longest: jax.Array,
    finished: Callable[[Answer, Answer, jax.Array], jax.Array],
) -> tuple[Answer, jax.Array]:
    """Minimise without the proximal term, by proximal steps of growing t; return the last t too.

    On a linear program they end at a solution after finitely many. `finished(before, after, t)`
    says when to stop.
    """

    def step(old: _MasterIterate) -> _MasterIterate:
        before = old.answer
        t = jnp.minimum(jnp.where(old.steps > 0, GROWTH * old.t, old.t), longest)
        after = solve_master(master.moved(before.x), before.weights, t, ~old.done)
        done = finished(before, after, t) | ~tree.all_finite(after.x)
        return tree.where(old.done, old, _MasterIterate(after, t, done, old.steps + 1))

    here = Answer(master.centre, weights, master.levels, master.centre)
    start = _MasterIterate(here, t, jnp.asarray(False), jnp.int32(0))
    end = lax.while_loop(lambda d: any_lane(~d.done & (d.steps < MOST_STEPS)), step, start)
    return end.answer, end.t
