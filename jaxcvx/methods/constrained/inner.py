"""Running one method inside a step of another."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.certificate import Sides

BLOCK = 5
"""The inner steps between two tests."""


def as_inner(method: Any) -> Method | None:
    if method is not None and not isinstance(method, Method):
        got = getattr(method, "__name__", type(method).__name__)
        raise TypeError(complaint(f"inner must be a cx.Method such as cx.LBFGS(), got {got}."))
    return method


def stationarity(problem: Function, x: Tree, reach: Scalar) -> jax.Array:
    """The norm of the gradient mapping with the step `reach`. Infinite where there is none."""
    f, g, constraints = Sides.of(problem)
    if constraints or not f.smooth:
        return tree.number(jnp.inf, x)
    moved = g.prox(tree.move(x, -reach, f.subgradient(x)), reach)
    return tree.scaled_norm(tree.sub(x, moved)) / reach


def minimise(
    method: Method, problem: Function, x: Tree, reach: Scalar, target: Scalar, max_steps: Any
) -> tuple[Tree, jax.Array]:
    """Step until `stationarity` is at most `target`. Also say how many steps that took."""

    def point(state: Any) -> Tree:
        reported = method.report(problem, state).x
        return state.x if reported is None else reported

    def unfinished(carry: Any) -> jax.Array:
        _, _, error, count = carry
        return ((error > target) | (error == jnp.inf)) & (count < max_steps)

    def advance(carry: Any) -> Any:
        state = lax.fori_loop(0, BLOCK, lambda _, s: method.step(problem, s), carry[0])
        new = point(state), stationarity(problem, point(state), reach), carry[3] + BLOCK
        return state, *tree.where(unfinished(carry), new, carry[1:])

    start = method.init(problem, x), x, tree.number(jnp.inf, x), jnp.int32(0)
    _, found, _, count = lax.while_loop(lambda c: any_lane(unfinished(c)), advance, start)
    return found, count
