"""Closed convex cones."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.chain import isotonic
from jaxcvx.functions.sets.set import SLACK, Set
from jaxcvx.functions.spectral import check_matrix, map_eigenvalues


class Cone(Set):
    """A cone gives its projection. Its conjugate is the indicator of what projects to 0."""

    def conjugate(self, v: Tree) -> jax.Array:
        return jnp.where(self.dual_scale(v) == 1, tree.number(0, v), jnp.inf)

    def dual_scale(self, v: Tree) -> Scalar:
        allowed = SLACK * tree.eps(v) * tree.scaled_norm(v)
        return tree.number(tree.max_abs(self.project(v)) <= allowed, v)


class SecondOrderCone(Cone):
    """x[0] ≥ ‖x[1:]‖₂.

    >>> cx.SecondOrderCone().project([0.0, 2.0, 0.0]).tolist()
    [1.0, 1.0, 0.0]
    """

    def project(self, x: Tree) -> Tree:
        v, restore = tree.ravel(x)
        height, length = v[0], tree.scaled_norm(v[1:])
        surface = (
            (height + length) / 2 * jnp.append(jnp.ones_like(height), tree.ratio(v[1:], length))
        )
        return restore(jnp.where(length <= height, v, jnp.where(length <= -height, 0, surface)))


def _positive_part(values: jax.Array, _: None) -> jax.Array:
    return jnp.where(values < 0, 0, values)


class PSDCone(Cone):
    """x is a symmetric matrix with no negative eigenvalue.

    >>> cx.PSDCone().project([[0.0, 2.0], [2.0, 0.0]]).round(6).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    def check_point(self, x: Tree) -> None:
        check_matrix(x, self.name, square=True)

    def project(self, x: Tree) -> Tree:
        self.check_point(x)
        return map_eigenvalues(_positive_part, x, None)


class MonotoneCone(Cone):
    """x₀ ≤ x₁ ≤ …, or the reverse with `increasing=False`. Projecting is isotonic regression.

    >>> cx.MonotoneCone().project([1.0, 3.0, 2.0]).tolist()
    [1.0, 2.5, 2.5]
    """

    def __init__(self, *, increasing: bool = True) -> None:
        self.increasing = as_flag(increasing, "increasing")

    def project(self, x: Tree) -> Tree:
        v, restore = tree.ravel(x)
        return restore(isotonic(v) if self.increasing else -isotonic(-v))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        rises = jnp.diff(tree.flat(x))
        worst = jnp.max(-rises if self.increasing else rises, initial=0)
        return worst, tree.ratio(worst, tree.max_abs(x))
