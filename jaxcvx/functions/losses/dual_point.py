"""Newton steps along the directions that nothing penalises: for a dual point, and as a test."""

from __future__ import annotations

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.tree import Tree
from jaxcvx.functions.penalties.norm import Subspace
from jaxcvx.functions.rules.sum import MOST_FREE
from jaxcvx.linear.krylov import arbitrary_vector, conjugate_gradients
from jaxcvx.linear.operator import along_rows

CLEARED = 32
"""In eps: a column this close to orthogonal to the dual point counts as orthogonal."""
IDLE = 1e-4
"""Of their mean: the squared slope below which a row no longer pulls on a classifier."""
LEAST_STEPS, MOST_WORK = 32, 2**30
"""`newton_gain` takes at least so many products with X, and more up to so many multiplications."""


def project_dual(
    loss: Any, x: Tree, z: jax.Array, slopes: jax.Array, free: Tree, pulled: Tree | None
) -> tuple[jax.Array, Tree, jax.Array]:
    """Row slopes near `slopes` whose pull-back vanishes on `free`; that pull-back; and a size.

    The size, times eps, covers what rounding left on the free entries, as far out as the minimiser
    seems to lie. Where the projection fails or is not cheap, the pull-back keeps its entries there,
    and the caller finds no bound. `pulled` is the pull-back of `slopes`, if that is known.
    """
    cleared: Any
    blur: Any = 0
    if loss.intercept and free[0] is None:
        if loss.quadratic and pulled is not None and slopes.ndim == 1:
            # Any slopes are allowed, so their mean can go. All lanes share the product for that.
            means = loss.pull_back(loss.weigh(jnp.ones(slopes.shape, slopes.dtype)))
            slopes, slope = slopes - pulled[1], tree.move(pulled, -pulled[1], means)
        else:
            slopes = loss.balanced(slopes)
            slope = loss.pull_back(loss.weigh(slopes))
        free, cleared, way = (jnp.zeros((), bool), free[1]), True, tree.zeros_like(x)
    else:
        slopes, slope, cleared, way, blur = _newton_projection(loss, x, z, slopes, free)
    left = jax.tree.map(lambda u: jnp.where(cleared, u, 0), along_free(free, slope))
    charge = tree.abs_dot(left, x) + tree.abs_dot(left, way)
    return slopes, tree.sub(slope, left), charge / tree.eps(x) + blur


def along_free(free: Tree, v: Tree) -> Tree:
    """The part of v along the free directions, which each leaf gives as a mask or a subspace."""
    return jax.tree.map(
        lambda part, u: part.project(u) if isinstance(part, Subspace) else jnp.where(part, u, 0),
        free,
        v,
    )


def _count(part: Any) -> jax.Array:
    return part.dimension if isinstance(part, Subspace) else part.astype(jnp.int32)


def _newton_projection(
    loss: Any, x: Tree, z: jax.Array, slopes: jax.Array, free: Tree
) -> tuple[jax.Array, Tree, jax.Array, Tree, jax.Array]:
    """The slopes after a linearised Newton step on the free entries, with their pull-back.

    Also whether it vanishes, how far x may have to go, and the size of its rounding times x.

    In the metric of the Hessian a row near the edge of the conjugate's domain barely moves.
    """
    eps, count = tree.eps(x), tree.sum_of(_count, free)
    units = loss.diagonal(x)
    units = jax.tree.map(jnp.ones_like, x) if units is None else units
    inverse = jax.tree.map(lambda d: tree.ratio(1, d), units)
    bend = jax.linearize(loss.row_slope, z)[1] if loss.strictly_convex else lambda dz: dz

    def pull(rows: jax.Array) -> Tree:
        return loss.pull_back(loss.weigh(rows))

    def newton_step(gradient: Tree) -> Tree:
        return conjugate_gradients(
            lambda u: pull(bend(loss.push_forward(u))),
            gradient,
            precondition=lambda r: along_free(
                free, jax.tree.map(jnp.multiply, inverse, along_free(free, r))
            ),
            max_steps=jnp.where(count <= MOST_FREE + z[0].size, 4 * count + 8, 0),
            tol=4 * eps,
        )[0]

    independent: Any = True
    if z.dtype == jnp.float32 and (loss.quadratic or not loss.outputs):
        # Rounded to float32, a column that is a multiple of another differs from it by noise. A
        # gradient cannot show what fitting that noise would gain, so there must be no bound.
        probe = jax.tree.map(lambda u, d: u * jnp.sqrt(d), arbitrary_vector(x), units)
        both = jax.vmap(newton_step)(jax.tree.map(lambda *u: jnp.stack(u), pull(slopes), probe))
        step, answer = (jax.tree.map(operator.itemgetter(k), both) for k in (0, 1))
        length = tree.sum_of(lambda u, d: d * u * u, answer, units)
        independent = loss.mean(loss.push_forward(answer) ** 2) >= eps * length
    else:
        step = newton_step(pull(slopes))
    moved = slopes - bend(loss.push_forward(step))
    slope = pull(moved)
    # Measured against the slopes before the step: after it they may be nothing but rounding.
    largest = tree.max_abs(slopes)  # the squares themselves may overflow
    typical = largest * jnp.sqrt(loss.mean(tree.ratio(slopes, largest) ** 2))
    if not loss.quadratic:
        inverse = _without_idle_rows(loss, moved, inverse)
    cosine = tree.max_of(
        lambda u, scale: abs(u) * jnp.sqrt(scale), along_free(free, slope), inverse
    )
    if not loss.smooth:
        # These slopes are pure numbers, so the step lacks the unit of the residuals.
        step = tree.scale(loss.mean(abs(z - loss.y.reshape(len(z), -1)[:, 0])), step)
    # Each entry of the pull-back is a sum over the rows, with a random rounding error.
    blur = typical * min(1, 4 / len(z) ** 0.5)
    blur *= tree.scaled_norm(jax.tree.map(lambda u, d: u * jnp.sqrt(d), along_free(free, x), units))
    cleared = (cosine <= CLEARED * eps * typical) & ~_underflows(along_free(free, slope), units)
    return moved, slope, cleared & independent, step, blur


def _underflows(gradient: Tree, squares: Tree | None) -> Any:
    """Whether a column pulls although its squares are 0 in this dtype, so that it has no unit."""
    return (
        squares is not None
        and tree.max_of(lambda u, d: jnp.where(d == 0, abs(u), 0), gradient, squares) > 0
    )


def newton_gain(loss: Any, x: Tree, free: Tree) -> jax.Array:
    """By how much a Newton step on the `free` entries lowers the loss, beyond rounding.

    The step comes from conjugate gradients, which end once the gradient is down to its own rounding.
    So columns that differ by no more than rounding count as equal.
    """
    z, eps = loss.predict(x), tree.eps(x)
    slopes, bend = jax.linearize(loss.row_slope, z)
    size = tree.max_abs(slopes)  # the squares themselves may overflow
    slopes = tree.ratio(slopes, size)
    squares = (slopes**2).reshape(len(z), -1).mean(axis=1)
    # A far outlier on the right side of a classifier must not hold its column still.
    counts = (squares >= IDLE * loss.classifies * loss.mean(squares)).astype(z.dtype)

    def pull(rows: jax.Array) -> Tree:
        return loss.pull_back(loss.weigh(along_rows(counts, rows) * rows))

    bends = jnp.fmax(jnp.broadcast_to(loss.row_curvature(z), z.shape), 0)
    weights = loss.weigh(counts * bends.reshape(len(z), -1).mean(axis=1))
    own, total = loss.X.weighted_squares(weights), jnp.sum(weights)
    like = x[0] if loss.intercept else x
    own = jnp.broadcast_to(total if own is None else along_rows(own, like), like.shape)
    diagonal = (own, jnp.full_like(x[1], total)) if loss.intercept else own

    def precondition(r: Tree) -> Tree:
        return along_free(free, jax.tree.map(tree.ratio, along_free(free, r), diagonal))

    gradient, count = pull(slopes), tree.sum_of(_count, free)
    rounding = eps**2 * tree.ratio(loss.mean(squares), total) * count.astype(z.dtype)
    affordable = max(LEAST_STEPS, MOST_WORK // (loss.X.entries * z[0].size))
    step, _ = conjugate_gradients(
        lambda u: pull(bend(loss.push_forward(u))),
        gradient,
        precondition=precondition,
        max_steps=jnp.minimum(4 * count + 8, affordable),
        tol=jnp.sqrt(tree.ratio(rounding, tree.dot(gradient, precondition(gradient)), 1)),
    )
    # The whole step may overshoot where the loss is not quadratic.
    change, lengths = size * loss.push_forward(step), jnp.array([0, 1, 1 / 8], z.dtype)
    values = lax.map(lambda t: loss.mean(loss.row_value(z - t * change)), lengths)
    blur = eps * tree.sum_of(lambda u, d: abs(u) * jnp.sqrt(d), x, diagonal)
    gain = values[0] - jnp.nanmin(values) - blur**2 - CLEARED * eps * abs(values[0])
    return jnp.where(_underflows(along_free(free, gradient), loss.diagonal(x)), jnp.inf, gain)


def _without_idle_rows(loss: Any, slopes: jax.Array, inverse: Tree) -> Tree:
    """The columns' inverse squares again, less the rows whose slopes are far below the others.

    A far outlier on the right side of a classifier must not make its column look large.
    """
    shares = tree.ratio(slopes, tree.max_abs(slopes)) ** 2
    counts = jnp.minimum(tree.ratio(shares, loss.mean(shares)), 1)
    squares = loss.X.weighted_squares(loss.weigh(counts.reshape(len(slopes), -1).max(axis=1)))
    if squares is None:
        return inverse
    old = inverse[0] if loss.intercept else inverse
    new = jnp.maximum(old, along_rows(tree.ratio(1, squares), old))
    return (new, inverse[1]) if loss.intercept else new
