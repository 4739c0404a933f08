"""The direction of `Newton` where the problem has a term with a prox."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts
from jaxcvx.linear.krylov import ritz_values
from jaxcvx.methods.curvature import hessian
from jaxcvx.methods.curvature.descent import unit_scale
from jaxcvx.methods.curvature.fista import Goal, fista
from jaxcvx.steps.backtracking import RESOLVED


def minimise_model(
    parts: Parts, point: Tree, gradient: jax.Array, first: jax.Array, dense: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The way d from x to the minimiser of ⟨∇f, d⟩ + ⟨d, Hd⟩/2 + g(x + d), by restarted FISTA.

    Also the largest gradient mapping seen, of which `first` is the earlier value, and the first-order
    decrease along d. Where g is separable, each entry has a step size of its own.
    """
    f, g, _ = parts
    x, unravel = tree.ravel(point)
    apply, units = _convex_hessian(parts, point, dense)
    values, errors = ritz_values(lambda v: units * apply(units * v), x)
    shift = 0 if dense or f.convex else jnp.maximum(-2 * values[0], 0)
    steps = units**2 * tree.ratio(1, values[-1] + errors[-1] + shift, unit_scale(x, gradient))

    def times(d: jax.Array) -> jax.Array:
        return apply(d) + shift * d / units**2

    def prox(u: jax.Array, step: jax.Array) -> jax.Array:
        return tree.flat(g.prox(unravel(u), unravel(step) if step.ndim else step))

    nearest = prox(x - steps * gradient, steps)
    size = tree.scaled_norm((nearest - x) / steps * units)
    first = jnp.maximum(first, size)
    goal = Goal(hessian.forcing(size, first) ** 2, 0 * size)
    target = fista(times, gradient, prox, x, 1 / steps, goal).x

    def decrease(u: jax.Array) -> jax.Array:
        return g.cost(point) - g.cost(unravel(u)) - jnp.vdot(gradient, u - x)

    rounding = RESOLVED * tree.eps(x) * (abs(g.cost(point)) + tree.abs_dot(gradient, x))
    target = jnp.where(decrease(target) >= -rounding, target, nearest)
    d, promise = target - x, decrease(target)
    # At the minimiser the decrease is at least ⟨d, Hd⟩, which rounding does not hide.
    return d, first, jnp.where(promise > rounding, promise, abs(jnp.vdot(d, times(d))))


def _convex_hessian(parts: Parts, x: Tree, dense: bool) -> tuple[hessian.Map, Any]:
    """The Hessian, made definite if it is dense, and the units in which to measure the entries."""
    apply, one = hessian.hessian_times(parts.f, x), tree.number(1, x)
    if not dense:
        return apply, one * (hessian.declared_units(parts.f, x) if parts.g.separable else 1)
    H = hessian.as_matrix(apply, tree.flat(x))
    H = H if parts.f.convex else jnp.where(tree.max_abs(H) > 0, hessian.definite(H)[0], H)
    diagonal = hessian.positive(H.diagonal())
    return H.__matmul__, jnp.sqrt(jnp.max(diagonal) / diagonal) if parts.g.separable else one
