"""One lane's quadratic model of a loss, and its minimiser together with the penalty."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import cast
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Regression
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.linear.dense import Dense
from jaxcvx.linear.krylov import conjugate_gradients
from jaxcvx.linear.operator import along_rows, is_sparse, sum_rows
from jaxcvx.methods.curvature import working_set
from jaxcvx.methods.curvature.design import Design, centre, centre_gradient, pack
from jaxcvx.methods.curvature.fista import MOST_STEPS, Goal, Minimiser, fista
from jaxcvx.methods.curvature.shared_hessian import (
    Hessian,
    Map,
    factored_solve,
    ridge_factor,
    with_secants,
)

MOST_PRECONDITIONED = 100
"""Steps of conjugate gradients on a factored Hessian. Where they fall short, rounding is the cause."""
LEAST_VARIANCE = 0.01
"""Of a column's mean square: what stays on the diagonal when the part of its mean is split off."""
LEAST_CURVATURE = 1e-4
"""Of the mean: what is added to each row's, so that the model has a minimum where the loss is flat."""


class Visit(NamedTuple):
    """A point with the loss, its gradient and its curvature there.

    - `outputs`: the predictions with the rows along the last axis, as the products have them.
    - `size`: the loss's `sensitivity`, which sets its rounding error.
    - `total`: the mean of ℓ″. `curvatures`: for a sparse X, that over the rows of each feature.
    """

    point: jax.Array
    outputs: jax.Array
    loss: jax.Array
    gradient: jax.Array
    size: jax.Array
    total: jax.Array
    curvatures: jax.Array | None

    @staticmethod
    def of(loss: Loss, design: Design, x: Tree, old: Any = None, renew: Any = True) -> Visit:
        """The `old` curvatures stand unless `renew` holds in some lane: new ones cost a product."""
        # Tied to the point, the targets stay in the loop. Otherwise XLA hoists a copy of −y for each
        # formula, and then no longer sees that they share their exponentials.
        point, y = lax.optimization_barrier((design.point(x), loss.y))
        loss = loss.replace(y=y)
        z, gradient = loss.there_and_back(design.unpack(point), type(loss).row_slope)
        value = loss.mean(loss.row_value(z))
        size = loss.sensitivity(design.unpack(point), z, loss.row_slope(z))
        rows, curvatures = loss.weigh(_bends(loss, z)), None
        total = sum_rows(rows)
        least = _least(loss, total)

        def by_feature() -> jax.Array:
            squares, low = cast((loss.X.squared(), rows), jnp.float32)
            own = squares.rmatvec(low).astype(z.dtype)
            own /= along_rows(design.squares, own)
            return least + jnp.where((own > 0) & (own < jnp.inf), own, total[None])

        if old is not None:
            curvatures = lax.cond(any_lane(renew), by_feature, lambda: old)
        elif is_sparse(loss.X) and loss.X.indexable and not loss.quadratic:
            curvatures = by_feature()
        return Visit(point, z.T, value, pack(gradient), size, total + least, curvatures)


class NewtonModel(NamedTuple):
    """⟨gradient, d⟩ + damping/2·⟨d, Hd⟩ around a point. The loss's factor is left out of both.

    `secants` are the last moves and changes of the gradient.
    """

    parts: Regression
    design: Design
    at: Visit
    damping: jax.Array
    secants: tuple[jax.Array, jax.Array] | None

    @property
    def curvatures(self) -> jax.Array:
        own = self.at.total[None] if self.at.curvatures is None else self.at.curvatures
        return jnp.broadcast_to(own, self.parts.loss.shape)

    def row_weights(self) -> jax.Array:
        """The D of XᵀDX: each row's weight times ℓ″, averaged over the outputs."""
        loss = self.parts.loss
        bends = _bends(loss, self.at.outputs.T).reshape(loss.n_terms, -1).mean(axis=1)
        return loss.weigh(bends + _least(loss, loss.mean(bends)))

    @property
    def _weight(self) -> jax.Array:
        return self.damping * jnp.where(self.parts.factor > 0, self.parts.factor, 1)

    def _diagonal(self, hessian: Hessian, index: jax.Array | None, x: jax.Array) -> jax.Array:
        """That of the shared Hessian, rescaled to the lane's own curvatures; in the shape of x."""
        diagonal = hessian.roots**2, hessian.total
        if self.secants is not None:
            own, shared, means = _chosen(self.curvatures, index), hessian.total, hessian.means
            if self.at.curvatures is not None:
                about_zero = diagonal[0] + (0 if means is None else hessian.total * means**2)
                shared = about_zero / _chosen(self.design.squares, index)
            diagonal = along_rows(diagonal[0] / shared, own) * own, self.at.total
        packed = pack(diagonal) if self.parts.loss.intercept else diagonal[0]
        return jnp.broadcast_to(along_rows(packed, x), x.shape)

    def _ridge(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gradient of a quadratic penalty at x, and its curvature along each entry."""

        def gradient(u: jax.Array) -> jax.Array:
            return self._on_coefficients(self.parts.penalty.subgradient, u, 0 * u)

        return jax.jvp(gradient, (x,), (jnp.ones_like(x),))

    def _on_coefficients(self, change: Map, u: jax.Array, intercept: jax.Array) -> jax.Array:
        return pack((change(u[:-1]), intercept[-1])) if self.parts.loss.intercept else change(u)

    def factor(self, hessian: Hessian, running: jax.Array, common: Tree) -> jax.Array:
        """For a quadratic penalty: what preconditions the lanes' models on all features."""
        ridge = self._ridge(self.at.point)[1]
        shares = ridge / (self._weight * self._diagonal(hessian, None, ridge) + ridge)
        return ridge_factor(hessian.matrix(), shares, running, common)

    def on_working_set(
        self, hessian: Hessian, index: jax.Array | None, goal: Goal, factor: jax.Array | None = None
    ) -> Minimiser:
        """With the shared Hessian, rescaled to the lane's diagonal and corrected by its secants."""
        loss, means = self.parts.loss, hessian.means
        rows = index
        if index is not None and loss.intercept:
            rows = jnp.append(index, jnp.int32(loss.shape[0]))
        chosen = functools.partial(_chosen, index=rows)
        x = chosen(self.at.point)
        scales = jnp.sqrt(self._diagonal(hessian, index, x))
        matrix = Dense(hessian.matrix())  # symmetric, and faster from the left

        def times(d: jax.Array) -> jax.Array:
            return scales * matrix.rmatvec((scales * d).astype(matrix.work_dtype)).astype(d.dtype)

        curved: Map = times
        if self.secants is not None:
            moves = jax.vmap(lambda s: centre(means, chosen(s)))(self.secants[0])
            changes = jax.vmap(lambda y: centre_gradient(means, chosen(y)))(self.secants[1])
            curved = with_secants(times, moves, changes)
        found = self._minimise(
            curved, scales**2, means, index, x, chosen(self.at.gradient), goal, factor
        )
        if rows is None:
            return found
        return found._replace(x=jnp.zeros_like(self.at.point).at[rows].set(found.x))

    def matrix_free(self, goal: Goal, precise: bool) -> Minimiser:
        """With the lane's own Hessian on all features, at two products with X a step."""
        loss, design = self.parts.loss, self.design
        bend, least = (
            jax.linearize(loss.row_slope, self.at.outputs.T)[1],
            _least(loss, self.at.total),
        )
        # Products in float32 are two or three times as fast, but large means would cancel in them.
        single = not precise and loss.X.indexable and (is_sparse(loss.X) or not loss.intercept)
        linear = cast(loss, jnp.float32) if single else loss

        def times(d: jax.Array) -> jax.Array:
            move = centre(design.means, d, -1)
            low = d.dtype if linear is loss else jnp.float32
            size = 1 if linear is loss else tree.max_abs(move)  # float32 may not hold the move
            dz = linear.push_forward(design.unpack(tree.ratio(move, size).astype(low)))
            dz = dz.astype(d.dtype)
            image = linear.pull_back(loss.weigh(bend(dz) + least * dz).astype(low))
            return centre_gradient(design.means, size * pack(image).astype(d.dtype))

        variances, spike, penalty = design.variances, None, self.parts.penalty
        if design.sparse_means is not None and penalty.separable and not penalty.quadratic:
            # Counts and indicators have one sign, so their means give the Hessian its top eigenvalue.
            variances = jnp.maximum(variances - design.sparse_means**2, LEAST_VARIANCE * variances)
            spike = self.curvatures * along_rows(design.sparse_means, self.curvatures)
            spike *= jnp.sqrt(self._weight / self.at.total)[None]
        own = self.curvatures * along_rows(variances, self.curvatures)
        diagonal = pack((own, self.at.total)) if loss.intercept else own
        return self._minimise(
            times, diagonal, design.means, None, self.at.point, self.at.gradient, goal, spike=spike
        )

    def _minimise(
        self,
        times: Map,
        diagonal: jax.Array,
        means: jax.Array | None,
        index: jax.Array | None,
        x: jax.Array,
        gradient: jax.Array,
        goal: Goal,
        factor: jax.Array | None = None,
        spike: jax.Array | None = None,
    ) -> Minimiser:
        """The minimiser on these rows. Its `change` is the model's curvature ⟨d, Hd⟩ along the move."""
        weight, on_coefficients = self._weight, self._on_coefficients
        gradient, diagonal = self.parts.factor * centre_gradient(means, gradient), weight * diagonal
        penalty = working_set.restricted(self.parts.penalty, index, self.parts.loss.shape)
        if self.parts.penalty.quadratic:
            slope, ridge = self._ridge(x)
            roots = jnp.sqrt(diagonal + ridge)
            solve = (lambda v: v) if factor is None else functools.partial(factored_solve, factor)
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
            found = fista(lambda d: weight * times(d), gradient, prox, x, metric, goal, spike)
        move = found.x - x
        new = on_coefficients(lambda w: w, found.x, x + centre(means, move, -1))
        return Minimiser(new, tree.dot(move, found.change), found.first_residual)


def _chosen(u: jax.Array, index: jax.Array | None) -> jax.Array:
    return u if index is None else u[index]


def _bends(loss: Loss, z: jax.Array) -> jax.Array:
    # A quadratic loss is evaluated where all lanes agree, so that they share the result.
    bends = loss.row_curvature(jnp.zeros(z.shape, z.dtype) if loss.quadratic else z)
    # The derivative of a user's formula may be NaN where it is flat.
    return jnp.broadcast_to(jnp.fmax(bends, 0), z.shape)


def _least(loss: Loss, total: jax.Array) -> jax.Array:
    share = 0 if loss.quadratic else LEAST_CURVATURE
    return share * jnp.where(jnp.mean(total) > 0, jnp.mean(total), 1)


def _prox(penalty: Function, x: jax.Array, steps: jax.Array) -> jax.Array:
    if penalty.supports("scaled_prox"):
        return penalty.scaled_prox(x, steps)
    return penalty.prox(x, steps if working_set.splits(penalty, len(x)) else steps.ravel()[0])
