"""One lane's quadratic model of the loss on the working set, and its minimisation with the penalty."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.engine.plans.hessian import Hessian
from jaxcvx.engine.plans.regression import pooled
from jaxcvx.linear.krylov import arbitrary_vector, counted_conjugate_gradients

CHECK_EVERY = 9
"""Odd, so that an iterate that swings to and fro is seen to move."""
POWER_STEPS = 8
"""They give the step size to within a few tenths; a block of steps that swings shortens it."""


class Model(NamedTuple):
    """⟨gradient, d⟩ + ½⟨d, Bd⟩ around `x`, where B is the shared Hessian in the lane's own scales
    and corrected by the lane's own secants: B = S·C·S + Σ signᵢ·uᵢuᵢᵀ.
    """

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    hessian: Hessian
    scales: jax.Array
    vectors: jax.Array | None = None
    signs: jax.Array | None = None

    def times(self, d: jax.Array) -> jax.Array:
        image = self.scales * self.hessian.correlate(self.scales * d)
        return image if self.vectors is None else image + self._corrections(d)

    def _corrections(self, d: jax.Array) -> jax.Array:
        vectors: Any = self.vectors
        return jnp.tensordot(self.signs * jnp.tensordot(vectors, d, d.ndim), vectors, 1)

    def stiffened(self, factor: jax.Array) -> Model:
        """With B times `factor`, which shortens the step."""
        signs: Any = self.signs
        return self._replace(scales=jnp.sqrt(factor) * self.scales, signs=factor * signs)

    def with_secants(self, moves: jax.Array, changes: jax.Array) -> Model:
        """After one BFGS update for each pair that bends enough, oldest first."""

        def update(slot: Any, model: Model) -> Model:
            s, y = moves[slot], changes[slot]
            image = model.times(s)
            true, assumed = tree.dot(s, y), tree.dot(s, image)
            usable = (true > 1e-3 * assumed) & (assumed > 0) & jnp.isfinite(true)
            pair = jnp.stack([y / jnp.sqrt(true), image / jnp.sqrt(assumed)])
            pair = jnp.where(usable, pair, 0)
            vectors = lax.dynamic_update_slice_in_dim(model.vectors, pair, 2 * slot, 0)
            return model._replace(vectors=vectors)

        signs = jnp.tile(jnp.array([1, -1], self.x.dtype), len(moves))
        empty = self._replace(
            vectors=jnp.zeros((len(signs), *self.x.shape), signs.dtype), signs=signs
        )
        vectors = lax.fori_loop(
            0, len(moves), lambda i, u: update(i, empty._replace(vectors=u)).vectors, empty.vectors
        )
        return empty._replace(vectors=vectors)


class Goal(NamedTuple):
    """Stop at this gap, or once the residual has fallen by `reduction`, or after `steps`."""

    gap: jax.Array
    reduction: jax.Array
    steps: jax.Array


class Outcome(NamedTuple):
    x: jax.Array
    steps: jax.Array


def _gap(model: Model, g: Function, x: jax.Array, gradient: jax.Array, loss: Any) -> jax.Array:
    """The Fenchel gap if the loss were least squares. It only tells when a certificate is worth it."""
    if not g.supports("conjugate"):
        return tree.number(jnp.inf, x)
    v, free, slack = -gradient, g.unpenalised(x), 0
    if free is not None:
        v, slack = jnp.where(free, 0, v), jnp.sum(jnp.where(free, (v / model.scales) ** 2, 0))
    s = g.dual_scale(v)
    return g.cost(x) + g.conjugate(s * v) - s * tree.dot(v, x) + (1 - s) ** 2 * abs(loss) + slack


class _Search(NamedTuple):
    x: jax.Array
    previous: jax.Array
    t: jax.Array
    curvature: jax.Array
    value: jax.Array
    gradient: jax.Array
    residual: jax.Array
    gap: jax.Array
    steps: jax.Array
    running: jax.Array


def accelerated(model: Model, g: Function, goal: Goal) -> Outcome:
    """Restarted FISTA, with a step for each coordinate from the model's diagonal."""
    metric = pooled(g, model.scales**2)

    def power_step(_: Any, carried: Any) -> Any:
        image = model.times(carried[0]) / metric
        size = jnp.sqrt(tree.dot(image, metric * image))
        return tree.ratio(image, size), size

    start = arbitrary_vector(model.x) / jnp.sqrt(metric), tree.number(1, metric)
    curvature = 0.9 * lax.fori_loop(0, POWER_STEPS, power_step, start)[1]
    gap_goal = jnp.fmin(goal.gap, 0.3 * _gap(model, g, model.x, model.gradient, model.loss))

    def residual(x: jax.Array, gradient: jax.Array, step: jax.Array) -> jax.Array:
        move = g.prox(x - step * gradient, step) - x
        return jnp.sqrt(tree.dot(move, metric * move))

    def block(old: _Search) -> _Search:
        step = 1 / (old.curvature * metric)

        def iterate(_: Any, carried: Any) -> Any:
            x, previous, t = carried
            y = x + (t - 1) / t * (x - previous)
            new = g.prox(y - step * (model.gradient + model.times(y - model.x)), step)
            return new, x, jnp.where(tree.dot(metric * (new - y), new - x) < 0, 1, t + 1)

        x, previous, t = lax.fori_loop(0, CHECK_EVERY, iterate, (old.x, old.previous, old.t))
        gradient = model.gradient + model.times(x - model.x)
        change = tree.dot(x - model.x, model.gradient + gradient) / 2
        value, gap = change + g.cost(x), _gap(model, g, x, gradient, model.loss + change)
        left = residual(x, gradient, step)
        # No more than the largest eigenvalue, and close to it where the step is too long.
        turn = gradient - old.gradient
        seen = tree.ratio(tree.dot(turn, turn / metric), tree.dot(turn, x - old.x))
        swings = (left > 0.8 * old.residual) & (seen > 1.2 * old.curvature)
        unstable = ~(left <= 2 * first) & ~(value <= old.value)
        new = _Search(x, previous, t, old.curvature, value, gradient, left, gap, *old[-2:])
        new = tree.where(unstable, old._replace(previous=old.x, t=jnp.ones_like(t)), new)
        reached = ~unstable & ((gap <= gap_goal) | (left <= goal.reduction * first))
        new = new._replace(
            curvature=jnp.where(unstable | swings, 1.4 * old.curvature, old.curvature),
            steps=old.steps + CHECK_EVERY,
            running=~reached & (old.steps + 2 * CHECK_EVERY <= goal.steps),
        )
        return tree.where(old.running, new, old)

    x, one, due = model.x, tree.number(1, metric), goal.steps >= CHECK_EVERY
    first = residual(x, model.gradient, 1 / (curvature * metric))
    known = g.cost(x), model.gradient, first, one * jnp.inf
    search = _Search(x, x, one, curvature, *known, jnp.int32(0), due)
    search = lax.while_loop(lambda s: any_lane(s.running), block, search)
    return Outcome(search.x, search.steps)


def preconditioned(model: Model, g: Function, goal: Goal, factor: jax.Array | None) -> Outcome:
    """For a ridge: conjugate gradients, with the block's Cholesky `factor` or the diagonal."""
    ridge = g.subgradient(jnp.ones_like(model.x))
    roots = jnp.sqrt(model.scales**2 + ridge)

    def precondition(residual: jax.Array) -> jax.Array:
        scaled = residual / roots
        if factor is not None:
            scaled = cho_solve((factor, True), scaled.astype(factor.dtype)).astype(roots.dtype)
        return scaled / roots

    move, _, steps = counted_conjugate_gradients(
        lambda d: model.times(d) + ridge * d,
        -model.gradient - ridge * model.x,
        max_steps=goal.steps,
        tol=goal.reduction,
        precondition=precondition,
    )
    return Outcome(model.x + move, steps)
