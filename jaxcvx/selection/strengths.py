"""The strengths at which to solve a regularisation path."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, programs, tree
from jaxcvx.core.function import Function
from jaxcvx.core.solution import Status
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import proximable
from jaxcvx.engine.call import Call
from jaxcvx.functions.losses.dual_point import along_free
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.sum import as_sum
from jaxcvx.linear import Dense
from jaxcvx.selection.folds import deviations

HALVINGS = 128


def lambda_max(loss: Function, penalty: Any) -> jax.Array:
    """The least λ at which the minimiser of `loss + λ * penalty` has no penalised part.

    An intercept and coordinates of weight zero are fitted first. Where the loss has a kink at that
    fit, the result is a λ that is enough, and a smaller one may be too. It is a constant to `grad`.

    Args:
        loss: a loss, or any function that knows the shape of x.
        penalty: a function with a prox and a kink at zero, such as `L1()`, `GroupL2(1, groups)` or
            `0.9 * L1() + 0.1 * SquaredL2()`.

    >>> round(float(cx.lambda_max(cx.LeastSquares([[1, 0], [0, 2]], [3, 4]), cx.L1())), 9)
    4.0
    """
    penalty = penalty() if isinstance(penalty, type) else penalty
    for name, value in ("loss", loss), ("penalty", penalty):
        if not isinstance(value, Function):
            raise TypeError(
                f"lambda_max: {name} must be a cx.Function, got {type(value).__name__}."
            )
    g, rest = proximable(as_sum(penalty).terms, eager=True)
    if rest or g.smooth or g.is_set:
        raise ValueError(
            f"lambda_max: no strength of {penalty.name} gives x = 0; the penalty needs a prox and a "
            "kink at zero. For a ridge, a grid often starts from 1000 * lambda_max(loss, cx.L1())."
        )
    dtype = loss.dtype or arrays.default_dtype()
    if (zero := loss.zeros(dtype)) is None:
        raise ValueError(f"lambda_max: nothing in {loss.name} fixes the shape of x.")
    g.check_point(zero[0] if loss.intercept else zero)
    loss, g = jax.tree.map(_constant, arrays.cast((loss.hoisted(zero), g), dtype))
    strength = _least_strength(g, _null_gradient(loss, g, zero))
    if not arrays.is_traced(strength) and not np.isfinite(strength):
        raise ValueError(f"lambda_max: no strength of {penalty.name} gives x = 0 on this data.")
    return strength


def automatic_range(loss: Loss, penalty: Function, top: Any = None) -> tuple[Any, float]:
    """A strength at which the fit is all but empty, and the share of it at which it hardly matters."""
    (rows, features), terms = loss.X.shape, arrays.cast(as_sum(penalty).terms, loss.y.dtype)
    ratio = 1e-3 if rows > features else 1e-2
    ones = arrays.on_device(np.ones(loss.shape, loss.X.work_dtype))
    ridges = [term for term in terms if term.smooth]
    # The kink of an elastic net may have the weight 0.
    kinks = [term.cost(ones) for term in terms if ridges and not (term.smooth or term.is_set)]
    if not ridges or arrays.is_traced(kinks) or sum(kinks) > 0:
        top = top or lambda_max(loss, penalty)
    else:
        # A ridge counts against the curvature, which the sum of the variances bounds.
        spread = deviations(loss, np.ones((1, rows)))[0] ** 2
        spread = spread if loss.intercept else loss.diagonal(ones).reshape(features, -1)[:, 0]  # type: ignore[union-attr]
        weight = sum(2 * term.cost(ones) / ones.size for term in ridges)
        top, ratio = top or 10 * jnp.sum(spread) / weight, ratio**2
    if not arrays.is_traced(top) and not 0 < float(top) < np.inf:
        raise ValueError("No feature bears on the target: every strength gives the empty fit.")
    return top, ratio


def geometric_grid(top: Any, count: int = 32, ratio: Any = 1e-3) -> jax.Array:
    """`count` strengths from `top` down to `ratio * top`, each the same multiple of the last.

    >>> cx.geometric_grid(4.0, 3, 0.01).round(9).tolist()
    [4.0, 0.4, 0.04]
    """
    top = jnp.asarray(arrays.as_number(top, "top", positive=True), arrays.point_dtype(top))
    ratio = jnp.asarray(arrays.as_number(ratio, "ratio", positive=True), top.dtype)
    return top * ratio ** np.linspace(0, 1, arrays.as_count(count, "count"), dtype=top.dtype)


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if arrays.is_traced(leaf) else leaf


class _Unpenalised(Function):
    """The subspace on which a penalty vanishes."""

    penalty: Function
    convex = is_set = True

    def __call__(self, x: Tree) -> jax.Array:
        return tree.number(0, x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        free = self.penalty.unpenalised(x)
        return tree.zeros_like(x) if free is None else along_free(free, x)


def _null_gradient(loss: Function, g: Function, zero: Tree) -> Tree:
    """The gradient in the coefficients, at the best fit that costs no penalty."""
    all_penalised = g.unpenalised(zero[0] if loss.intercept else zero) is None
    if all_penalised and not loss.intercept:
        fit = zero
    elif not (all_penalised and isinstance(loss, Loss)):
        fit = _minimiser(loss + _Unpenalised(g))
    elif loss.outputs:
        no_features = Dense(jnp.zeros((loss.n_terms, 1), tree.dtype(zero)), loss.dtype)
        fit = zero[0], _minimiser(loss.replace(X=no_features))[1]
    else:
        return _gradient_at_best_constant(loss)
    gradient = loss.subgradient(fit)
    return gradient[0] if loss.intercept else gradient


_run = programs.program(Call.run, efforts=(1, 1))


def _minimiser(problem: Function) -> Tree:
    """NaN if the solve fails, which `lambda_max` then reports."""
    call = Call.of(problem)
    eps = tree.eps(call.x0)
    found = _run(call, call.limits(100 * eps, None, False))
    near = (found.residual <= eps**0.5) | (found.gap <= eps**0.5 * abs(found.value))
    good = found.converged | ((found.status <= Status.STALLED) & near)
    if not arrays.is_traced(good) and not good:
        raise ValueError(
            f"lambda_max: the fit of the unpenalised part ended {Status(int(found.status)).name}; "
            "it may have no minimum. Penalise those coefficients too, or give the strengths."
        )
    return jax.tree.map(lambda u: jnp.where(good, u, jnp.nan), found.x)


@programs.program
def _gradient_at_best_constant(loss: Any) -> jax.Array:
    """By bisection. At a kink, the slopes on its two sides are mixed so that they add up to 0."""

    def slopes(b: jax.Array) -> jax.Array:
        return loss.weigh(loss.row_slope(loss.plus_offset(jnp.full(loss.n_terms, b))))

    def halve(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        return tree.where(jnp.sum(slopes(middle)) > 0, (ends[0], middle), (middle, ends[1]))

    # A constant fit lies among the targets or their logarithms; a user's formula may rescale those.
    reach = 1e3 * (tree.max_abs((loss.y, loss.offset)) + 1)
    below, above = map(slopes, lax.fori_loop(0, HALVINGS, halve, (-reach, reach)))
    share = jnp.clip(tree.ratio(jnp.sum(above), jnp.sum(above - below)), 0, 1)
    gradient = loss.X.rmatvec(share * below + (1 - share) * above)
    return jnp.where((jnp.sum(below) <= 0) & (jnp.sum(above) >= 0), gradient, jnp.nan)


@programs.program
def _least_strength(g: Function, gradient: Tree) -> jax.Array:
    """x = 0 is optimal for λ just when the prox of λ·g takes the negative gradient to 0."""
    size = tree.max_abs(gradient)
    pull = tree.scale(-tree.ratio(1, size), gradient)

    def halve(_: Any, ends: Any) -> Any:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        return tree.where(g.cost(g.prox(pull, middle)) == 0, (ends[0], middle), (middle, ends[1]))

    far = tree.number(jnp.finfo(size.dtype).max ** 0.4, size)
    least = lax.fori_loop(0, HALVINGS, halve, (1 / far, far))[1]
    # A little more, so that the rounding of a solve's own gradient leaves x = 0 too.
    return jnp.where(least < far, least * size * (1 + 8 * tree.eps(size)), jnp.inf)
