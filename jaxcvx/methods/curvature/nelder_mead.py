"""The Nelder–Mead simplex method."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import Parts, cost_plus_set


class SimplexState(Module):
    """The vertices are flat rows, best first. `step_size` is the simplex's width."""

    x: Tree
    vertices: jax.Array
    values: jax.Array
    step_size: jax.Array
    evaluations: jax.Array


class NelderMead(Method):
    """Reflect the worst of n + 1 points through the centre of the others; expand, contract or shrink.

    The steps use values alone, and suit a few dozen entries at most. No rate is known, and convergence
    can fail even on a convex function, so a simplex that has collapsed is built anew around its best
    point. The first edges are `size` times |x0|, entry by entry, and `size` where x0 is 0. Points are
    projected on any set in the sum, and NaN counts as infinite.

    A small simplex is not convergence: the stopping test is that of every method, so it takes the
    gradient, and the function must be one that JAX can differentiate or an `Oracle`. Values alone fix
    x to about √eps, and a kink ends in `STALLED` unless a gap proves it.

    >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> cx.solve(rosenbrock, cx.NelderMead(), [-1.2, 1.0]).x.round(4).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §2.3.2; the coefficients are those of Gao and Han, Implementing
    the Nelder–Mead Simplex Algorithm with Adaptive Parameters (2012).
    """

    needs_convex = False
    patience = 50

    def __init__(self, size: Scalar = 0.1) -> None:
        self.size = as_number(size, "size", positive=True)

    def parts(self, problem: Function) -> Parts:
        return cost_plus_set(problem, self.name)

    def _around(self, parts: Parts, like: Tree, centre: jax.Array) -> jax.Array:
        """A simplex with edges along the axes, each to the side on which the set leaves more room."""
        lengths = jnp.where(
            abs(centre) > tree.eps(centre) ** 0.5 * tree.max_abs(centre), abs(centre), 1
        )
        edges, project = jnp.diag(self.size * lengths), jax.vmap(_projection(parts, like))
        up, down = project(centre[None] + edges), project(centre[None] - edges)
        further = jnp.diag(abs(up - centre[None])) >= 0.5 * jnp.diag(abs(down - centre[None]))
        return jnp.concatenate([centre[None], jnp.where(further[:, None], up, down)])

    def init(self, problem: Function, x0: Tree) -> SimplexState:
        parts = self.parts(problem)
        x = parts.feasible(x0)
        vertices = self._around(parts, x, tree.flat(x))
        state = _sorted(x, vertices, jax.vmap(_cost(parts, x))(vertices), jnp.int32(len(vertices)))
        return state.replace(x=x)

    def step(self, problem: Function, state: SimplexState) -> SimplexState:
        parts, vertices, values = self.parts(problem), state.vertices, state.values
        cost, project = _cost(parts, state.x), _projection(parts, state.x)
        n, centre = max(len(values) - 1, 2), jnp.mean(vertices[:-1], axis=0)

        def attempt(reach: Any) -> tuple[jax.Array, jax.Array]:
            point = project(centre + reach * (centre - vertices[-1]))
            return point, cost(point)

        reflected = attempt(1)
        expand, contract = reflected[1] < values[0], reflected[1] >= values[-2]
        side = jnp.sign(tree.number(reflected[1] < values[-1], values) - 0.5)
        reach = jnp.where(expand, 1 + 2 / n, side * (0.75 - 0.5 / n))
        other = lax.cond(any_lane(expand | contract), lambda: attempt(reach), lambda: reflected)
        better = (expand | contract) & (other[1] <= reflected[1]) & (other[1] < values[-1])
        point, value = tree.where(better, other, reflected)
        replaced = vertices.at[-1].set(point), values.at[-1].set(value)

        level = values[-1] - values[0] <= tree.eps(values) * abs(values[0])
        collapsed = level | (state.step_size <= 4 * tree.eps(values) * tree.max_abs(vertices[0]))
        anew = collapsed | (contract & ~better)

        def rebuild() -> Any:
            shrunk = vertices[:1] + (1 - 1 / n) * (vertices - vertices[:1])
            new = jnp.where(collapsed, self._around(parts, state.x, vertices[0]), shrunk)
            return tree.where(anew, (new, jnp.append(values[0], jax.vmap(cost)(new[1:]))), replaced)

        spent = (
            1 + (expand | contract).astype(jnp.int32) + (len(values) - 1) * anew.astype(jnp.int32)
        )
        vertices, values = lax.cond(any_lane(anew), rebuild, lambda: replaced)
        return _sorted(state.x, vertices, values, state.evaluations + spent)


def _projection(parts: Parts, like: Tree) -> Any:
    unravel = tree.ravel(like)[1]
    return lambda u: tree.flat(parts.g.project(unravel(u)))


def _cost(parts: Parts, like: Tree) -> Any:
    unravel = tree.ravel(like)[1]
    return lambda u: jnp.fmin(parts.f(unravel(u)), jnp.inf)


def _sorted(like: Tree, vertices: jax.Array, values: jax.Array, evaluations: Any) -> SimplexState:
    order = jnp.argsort(values, stable=True)
    vertices = vertices[order]
    width = tree.max_abs(vertices - vertices[:1])
    return SimplexState(
        tree.ravel(like)[1](vertices[0]), vertices, values[order], width, evaluations
    )
