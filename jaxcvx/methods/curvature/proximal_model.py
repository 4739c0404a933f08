"""The subproblem of the proximal Newton method: a quadratic model plus a term with a prox."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts
from jaxcvx.linear.krylov import ritz_values
from jaxcvx.methods.curvature import hessian
from jaxcvx.methods.curvature.descent import unit_scale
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

    def descend(u: jax.Array) -> jax.Array:
        ahead = unravel(u - steps * (gradient + times(u - x)))
        return tree.flat(g.prox(ahead, unravel(steps) if steps.ndim else steps))

    def mapping(move: jax.Array) -> jax.Array:
        return tree.scaled_norm(move / steps * units)

    nearest = descend(x)
    size = mapping(nearest - x)
    first = jnp.maximum(first, size)
    wanted = jnp.maximum(hessian.forcing(size, first) ** 2 * size, mapping(tree.eps(x) * x))

    def step(carry: Any) -> Any:
        u, previous, k, count, _ = carry
        y = u + k / (k + 3) * (u - previous)
        new = descend(y)
        k = jnp.where(jnp.vdot((new - y) / steps, new - u) < 0, 0, k + 1)
        going = (mapping(new - y) > wanted) & (count < hessian.MOST_PRODUCTS)
        return tree.where(carry[-1], (new, u, k, count + 1, going), carry)

    start = nearest, x, tree.number(0, x), jnp.int32(1), size > wanted
    target = lax.while_loop(lambda carry: any_lane(carry[-1]), step, start)[0]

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
