"""One lane's model of the loss on the working set, and its minimisation with the penalty."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.engine.plans.hessian import Hessian, Implicit
from jaxcvx.engine.plans.regression import pooled
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.krylov import counted_conjugate_gradients

CHECK_EVERY = 8
LONG_STEP = 1.2
"""In 1/curvature along the move. Up to 4/3 the iteration is stable at any momentum."""


class Model(NamedTuple):
    """⟨gradient, d⟩ + ½⟨d, Bd⟩ around `x`, where B is the shared Hessian in the lane's own scales
    and corrected by the lane's own secants: B = S·C·S + Σ signᵢ·uᵢuᵢᵀ.
    """

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    hessian: Hessian
    scales: jax.Array
    vectors: Any
    signs: Any
    """Both are None where the shared Hessian is the lane's own."""

    def times(self, d: jax.Array) -> jax.Array:
        image = self.scales * self.hessian.correlate(self.scales * d)
        return image if self.vectors is None else image + self._corrections(d)

    # What `accelerated` asks. A lift is the affine function of x from which its gradient follows.

    @property
    def lift(self) -> jax.Array:
        return self.gradient

    def gradient_at(self, lift: jax.Array) -> jax.Array:
        return lift

    def bend(self, d: jax.Array, lift: jax.Array, image: jax.Array) -> jax.Array:
        """⟨d, the change of the gradient⟩ for a move d, which changes `lift` by `image`."""
        return tree.dot(d, image)

    def _corrections(self, d: jax.Array) -> jax.Array:
        return jnp.tensordot(self.signs * jnp.tensordot(self.vectors, d, d.ndim), self.vectors, 1)

    def stiffened(self, factor: jax.Array) -> Model:
        """With B times `factor`, which shortens the step."""
        return self._replace(scales=jnp.sqrt(factor) * self.scales, signs=factor * self.signs)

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


class Restriction(NamedTuple):
    """The loss itself on the working set, where no one Hessian is near those of all lanes.

    Its lift is the predictions. The products only add changes to the exact gradient at `x`.
    """

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    hessian: Implicit
    scales: jax.Array
    rows: Loss
    factor: Any
    lift: jax.Array

    def times(self, d: jax.Array) -> jax.Array:
        return self.hessian.forth(d).astype(d.dtype)

    def _turn(self, start: jax.Array, end: jax.Array) -> jax.Array:
        return self.factor * self.rows.weigh(self.rows.row_slope(end) - self.rows.row_slope(start))

    def gradient_at(self, lift: jax.Array) -> jax.Array:
        return self.gradient + self.hessian.back(self._turn(self.lift, lift))

    def bend(self, d: jax.Array, lift: jax.Array, image: jax.Array) -> jax.Array:
        # The rise above the tangent makes a step safe; the secant sees what rounding hides of it.
        rows, secant = self.rows, tree.dot(image, self._turn(lift, lift + image))
        before = rows.row_value(lift)
        rise = rows.mean(rows.row_value(lift + image) - before) - rows.mean(
            rows.row_slope(lift) * image
        )
        rise -= 16 * tree.eps(rise) * rows.mean(abs(before))
        return jnp.maximum(secant, 2 * LONG_STEP * self.factor * rise)


class Goal(NamedTuple):
    """Stop at this gap, or once the residual has fallen by `reduction`, or after `steps`."""

    gap: jax.Array
    reduction: jax.Array
    steps: jax.Array


class Outcome(NamedTuple):
    x: jax.Array
    steps: jax.Array


def _gap(model: Any, g: Function, x: jax.Array, gradient: jax.Array, loss: Any) -> jax.Array:
    """The Fenchel gap if the loss were least squares. It only tells when a certificate is worth it."""
    if not g.supports("conjugate"):
        return tree.number(jnp.inf, x)
    v, free, slack = -gradient, g.unpenalised(x), tree.number(0, x)
    if free is not None:
        v, slack = jnp.where(free, 0, v), jnp.sum(jnp.where(free, (v / model.scales) ** 2, 0))
    s = g.dual_scale(v)
    return g.cost(x) + g.conjugate(s * v) - s * tree.dot(v, x) + (1 - s) ** 2 * abs(loss) + slack


class _Search(NamedTuple):
    """`change` is what `move` did to the lift, which so follows x with one product a step."""

    x: jax.Array
    move: jax.Array
    lift: jax.Array
    change: jax.Array
    t: jax.Array
    curvature: jax.Array
    residual: jax.Array
    first_residual: jax.Array
    steps: jax.Array
    running: jax.Array


def accelerated(model: Model | Restriction, g: Function, goal: Goal) -> Outcome:
    """Restarted FISTA with backtracking, and a step for each coordinate from the model's diagonal."""
    metric = pooled(g, model.scales**2)
    inverse = 1 / metric
    # A quadratic has a unit diagonal in this metric. A loss may be far flatter, and flatten further.
    first_curvature, easing = (1.0, 1.0) if isinstance(model, Model) else (0.01, 0.8)

    def iterate(_: Any, old: _Search) -> _Search:
        beta, step = (old.t - 1) / old.t, inverse * (1 / old.curvature)
        y, at_y = old.x + beta * old.move, old.lift + beta * old.change
        x = g.prox(y - step * model.gradient_at(at_y), step)
        image = model.times(d := x - y)
        squared = tree.dot(d, metric * d)
        seen = tree.ratio(model.bend(d, at_y, image), squared)
        taken = old.running & (seen <= LONG_STEP * old.curvature)
        t = jnp.where(tree.dot(metric * d, x - old.x) < 0, 1, old.t + 1)
        residual = old.curvature * jnp.sqrt(squared)
        first = jnp.where(old.first_residual > 0, old.first_residual, residual)
        moved = x, x - old.x, at_y + image, beta * old.change + image, t
        new = _Search(*moved, old.curvature, residual, first, old.steps, old.running)
        raised = jnp.where(old.running, jnp.fmin(seen, 100 * old.curvature), old.curvature)
        return tree.where(taken, new, old._replace(curvature=raised))

    def block(carried: Any) -> Any:
        old, gap_goal, short = carried
        # The first block takes no step, and only measures the start.
        count = jnp.where(any_lane(gap_goal < 0), 0, CHECK_EVERY).astype(jnp.int32)
        new = lax.fori_loop(jnp.int32(0), count, iterate, old)
        gradient = model.gradient_at(new.lift)
        loss = model.loss + tree.dot(new.x - model.x, model.gradient + gradient) / 2
        gap = _gap(model, g, new.x, gradient, loss)
        rounding = tree.eps(metric) * new.curvature * jnp.sqrt(tree.dot(new.x, metric * new.x))
        enough = jnp.maximum(goal.reduction * new.first_residual, rounding)
        reached = (gap <= gap_goal) | (new.residual <= enough)
        steps = old.steps + jnp.where(old.running, count, 0)
        # A lane at its goal steps on, at no cost, for as long as another is short of its own.
        running = old.running & (steps + CHECK_EVERY <= goal.steps)
        short &= running & ~(reached & (count > 0))
        gap_goal = jnp.where(count > 0, gap_goal, jnp.fmax(jnp.fmin(goal.gap, 0.3 * gap), 0))
        eased = jnp.maximum(easing * new.curvature, 1e-10)
        return new._replace(steps=steps, running=running, curvature=eased), gap_goal, short

    still, one = jnp.zeros_like(model.x), tree.number(1, metric)
    start = model.x, still, model.lift, jnp.zeros_like(model.lift), one, one * first_curvature
    search = _Search(*start, one * jnp.inf, 0 * one, jnp.int32(0), goal.steps >= CHECK_EVERY)
    search, *_ = lax.while_loop(lambda c: any_lane(c[2]), block, (search, -one, search.running))
    return Outcome(search.x, search.steps)


def ridge_of(g: Function, x: jax.Array) -> jax.Array:
    """The curvature of a separable quadratic along each entry. Its centre need not be 0."""
    return jax.jvp(g.subgradient, (x,), (jnp.ones_like(x),))[1]


def preconditioned(model: Model, g: Function, goal: Goal, factor: jax.Array | None) -> Outcome:
    """For a ridge: conjugate gradients, with the block's Cholesky `factor` or the diagonal."""
    ridge = ridge_of(g, model.x)
    roots = jnp.sqrt(model.scales**2 + ridge)

    def precondition(residual: jax.Array) -> jax.Array:
        scaled = residual / roots
        if factor is not None:
            scaled = cho_solve((factor, True), scaled.astype(factor.dtype)).astype(roots.dtype)
        return scaled / roots

    move, _, steps = counted_conjugate_gradients(
        lambda d: model.times(d) + ridge * d,
        -model.gradient - g.subgradient(model.x),
        max_steps=goal.steps,
        tol=goal.reduction,
        precondition=precondition,
    )
    return Outcome(model.x + move, steps)
