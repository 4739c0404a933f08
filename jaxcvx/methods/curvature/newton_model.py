"""One lane's quadratic model of a loss, and its minimiser together with the penalty."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Regression
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.krylov import conjugate_gradients
from jaxcvx.linear.operator import along_rows
from jaxcvx.methods.curvature import working_set
from jaxcvx.methods.curvature.design import Design, centre, centre_gradient, pack
from jaxcvx.methods.curvature.fista import MOST_STEPS, Goal, Minimiser, fista
from jaxcvx.methods.curvature.shared_hessian import (
    Hessian,
    Map,
    ridge_preconditioner,
    with_secants,
)

MOST_PRECONDITIONED = 100
"""Steps of conjugate gradients on a factored Hessian. Where they fall short, rounding is the cause."""
LEAST_CURVATURE = 1e-4
"""Of the mean: what a row gets where the loss is flat, so that the model has a minimum."""


class Model(NamedTuple):
    """⟨gradient, d⟩ + damping/2·⟨d, Hd⟩ around `point`. The loss's factor is left out of both.

    `rows` is each row's weight times ℓ″, and `total` their sum. `curvatures` is the mean of ℓ″ over
    the rows in which each feature occurs. `secants` are the last moves and changes of the gradient.
    """

    parts: Regression
    design: Design
    point: jax.Array
    gradient: jax.Array
    z: jax.Array
    damping: jax.Array
    secants: tuple[jax.Array, jax.Array] | None
    rows: jax.Array
    total: jax.Array
    curvatures: jax.Array

    @staticmethod
    def at(
        parts: Regression,
        design: Design,
        point: jax.Array,
        gradient: jax.Array,
        z: jax.Array,
        damping: jax.Array,
        secants: tuple[jax.Array, jax.Array] | None,
    ) -> Model:
        loss = parts.loss
        # A quadratic loss is evaluated where all lanes agree, so that they share the result.
        where = jnp.zeros(z.shape, z.dtype) if loss.quadratic else z
        rows = loss.weigh(_raised(loss, jnp.broadcast_to(loss.row_curvature(where), z.shape)))
        total = jnp.sum(rows, axis=0)
        curvatures = jnp.broadcast_to(total, loss.shape)
        if design.occurrences is not None:
            own = design.occurrences.rmatvec(rows.astype(jnp.float32)).astype(z.dtype)
            own /= along_rows(design.squares, own)
            curvatures = jnp.where((own > 0) & (own < jnp.inf), own, curvatures)
        return Model(parts, design, point, gradient, z, damping, secants, rows, total, curvatures)

    def on_working_set(
        self, hessian: Hessian, index: jax.Array | None, goal: Goal, common: Tree
    ) -> Minimiser:
        """With the shared Hessian, rescaled to the lane's diagonal and corrected by its secants."""
        loss, means = self.parts.loss, hessian.means
        rows = index
        if index is not None and loss.intercept:
            rows = jnp.append(index, jnp.int32(loss.shape[0]))

        def chosen(u: jax.Array, places: jax.Array | None = rows) -> jax.Array:
            return u if places is None else u[places]

        x = chosen(self.point)
        diagonal = hessian.roots**2, hessian.total
        if self.secants is not None:
            own, total = self.curvatures, self.total
            shared = hessian.total
            if self.design.occurrences is not None:
                about_zero = diagonal[0] + (0 if means is None else hessian.total * means**2)
                shared = about_zero / chosen(self.design.squares, index)
            diagonal = along_rows(diagonal[0] / shared, own) * chosen(own, index), total
        scales = jnp.sqrt(pack(diagonal) if loss.intercept else diagonal[0])
        scales = jnp.broadcast_to(along_rows(scales, x), x.shape)
        matrix = Dense(hessian.matrix()).for_lanes()

        def times(d: jax.Array) -> jax.Array:
            return scales * matrix.matvec((scales * d).astype(matrix.work_dtype)).astype(d.dtype)

        curved: Map = times
        if self.secants is not None:
            moves = jax.vmap(lambda s: centre(means, chosen(s)))(self.secants[0])
            changes = jax.vmap(lambda y: centre_gradient(means, chosen(y)))(self.secants[1])
            curved = with_secants(times, moves, changes)
        factor = hessian.matrix(), common
        found = self._minimise(
            curved, scales**2, means, index, x, chosen(self.gradient), goal, factor
        )
        if rows is None:
            return found
        return found._replace(x=jnp.zeros_like(self.point).at[rows].set(found.x))

    def matrix_free(self, goal: Goal) -> Minimiser:
        """With the lane's own Hessian on all features, at two products with X a step."""
        loss, design = self.parts.loss, self.design
        raised = _raised(loss, bends := loss.row_curvature(self.z)) - bends
        bend = jax.linearize(loss.row_slope, self.z)[1]

        def times(d: jax.Array) -> jax.Array:
            move = design.unpack(centre(design.means, d, -1))
            dz = loss.push_forward(move)
            image = loss.pull_back(loss.weigh(bend(dz) + raised * dz))
            return centre_gradient(design.means, pack(image))

        own = self.curvatures * along_rows(design.variances, self.curvatures)
        diagonal = pack((own, self.total)) if loss.intercept else own
        return self._minimise(times, diagonal, design.means, None, self.point, self.gradient, goal)

    def _minimise(
        self,
        times: Map,
        diagonal: jax.Array,
        means: jax.Array | None,
        index: jax.Array | None,
        x: jax.Array,
        gradient: jax.Array,
        goal: Goal,
        factor: tuple[jax.Array, Tree] | None = None,
    ) -> Minimiser:
        """The minimiser on these rows. Its `change` is the model's curvature ⟨d, Hd⟩ along the move."""
        weight = self.damping * jnp.where(self.parts.factor > 0, self.parts.factor, 1)
        gradient, unpack = self.parts.factor * centre_gradient(means, gradient), self.design.unpack
        penalty = working_set.restricted(self.parts.penalty, index, self.parts.loss.shape)
        diagonal = weight * diagonal

        def on_coefficients(change: Map, u: jax.Array, intercept: jax.Array) -> jax.Array:
            return change(u) if means is None else pack((change(unpack(u)[0]), intercept[-1]))

        if penalty.quadratic:
            slope, bend = jax.linearize(lambda u: on_coefficients(penalty.subgradient, u, 0 * u), x)
            ridge = bend(jnp.ones_like(x))
            roots, solve = jnp.sqrt(diagonal + ridge), lambda v: v
            if factor is not None:
                shares, running = ridge / roots**2, goal.reduction < 1
                solve = ridge_preconditioner(factor[0], shares, running, factor[1])
            move, _ = conjugate_gradients(
                lambda d: weight * times(d) + ridge * d,
                -gradient - slope,
                max_steps=MOST_STEPS if factor is None else MOST_PRECONDITIONED,
                tol=goal.reduction,
                precondition=lambda v: solve(v / roots) / roots,
            )
            found = Minimiser(x + move, -gradient - slope - ridge * move, tree.number(0, x))
        else:

            def prox(u: jax.Array, step: jax.Array) -> jax.Array:
                steps = step if means is None else step[:-1]
                return on_coefficients(lambda w: _prox(penalty, w, steps), u, u)

            metric = on_coefficients(
                lambda w: working_set.metric_for(penalty, w), diagonal, diagonal
            )
            found = fista(lambda d: weight * times(d), gradient, prox, x, metric, goal)
        move = found.x - x
        new = on_coefficients(lambda w: w, found.x, x + centre(means, move, -1))
        return Minimiser(new, tree.dot(move, found.change), found.first_residual)


def _raised(loss: Loss, bends: jax.Array) -> jax.Array:
    bends = jnp.fmax(bends, 0)  # the derivative of a user's formula may be NaN where it is flat
    typical = loss.mean(bends) / bends[0].size
    return jnp.maximum(bends, LEAST_CURVATURE * jnp.where(typical > 0, typical, 1))


def _prox(penalty: Function, x: jax.Array, steps: jax.Array) -> jax.Array:
    if penalty.supports("scaled_prox"):
        return penalty.scaled_prox(x, steps)
    return penalty.prox(x, steps if working_set.splits(penalty, len(x)) else steps.ravel()[0])
