"""The simplex of the eigenvalues and the 1-norm ball of the singular values."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.sets.balls import Ball, project_simplex
from jaxcvx.functions.spectral import (
    check_matrix,
    map_eigenvalues,
    map_singular_values,
    singular_values,
)


def _only_first(values: jax.Array, height: Scalar) -> jax.Array:
    return jnp.zeros_like(values).at[0].set(height)


def _into_ball(values: jax.Array, radius: Scalar) -> jax.Array:
    return jnp.where(jnp.sum(values) <= radius, values, project_simplex(values, radius))


class NuclearBall(Ball):
    """The singular values of a matrix x sum to at most `radius`.

    >>> cx.NuclearBall(2.0).project([[2.0, 2.0], [2.0, 2.0]]).round(6).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    def check_point(self, x: Tree) -> None:
        check_matrix(x, self.name)

    def project(self, x: Tree) -> Tree:
        self.check_point(x)
        return map_singular_values(_into_ball, x, self.radius)

    def lmo(self, direction: Tree) -> Tree:
        self.check_point(direction)
        if direction.shape[0] > direction.shape[1]:
            return self.lmo(direction.T).T
        # Squaring loses only the small singular values, and costs far less than a full SVD.
        d = tree.ratio(direction, tree.max_abs(direction))
        top = map_eigenvalues(_only_first, -d @ d.T, tree.number(1, d)) @ d
        return -tree.ratio(self.radius, tree.norm(top)) * top

    def conjugate(self, v: Tree) -> jax.Array:
        self.check_point(v)
        return self.radius * singular_values(v)[0]


class Spectraplex(Ball):
    """x is symmetric and positive semidefinite, with trace `radius`.

    >>> cx.Spectraplex().project([[0.0, 2.0], [2.0, 0.0]]).round(6).tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """

    def check_point(self, x: Tree) -> None:
        check_matrix(x, self.name, square=True)

    def project(self, x: Tree) -> Tree:
        self.check_point(x)
        return map_eigenvalues(project_simplex, x, self.radius)

    def lmo(self, direction: Tree) -> Tree:
        self.check_point(direction)
        return map_eigenvalues(_only_first, direction, self.radius)
