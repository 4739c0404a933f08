"""Tall least squares through XᵀWX: the same gradients at features² a lane, not 2·rows·features."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import programs, tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.tree import Tree
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.wrapper import Wrapper
from jaxcvx.linear import Dense
from jaxcvx.linear.gram import weighted_gram
from jaxcvx.linear.krylov import largest_eigenvalue


class GramForm(Wrapper):
    """Steps use the Gram matrix. Certificates use the residual, which does not cancel."""

    matrix: Dense
    origin_value: jax.Array
    origin_gradient: Tree
    means: jax.Array | None

    @staticmethod
    def of(loss: Loss) -> GramForm:
        return GramForm(loss, *_moments(loss))

    def _hessian_times(self, x: Tree) -> Tree:
        if self.means is None:
            return self.matrix.rmatvec(x)
        coefficients, intercept = x
        return (
            self.matrix.rmatvec(coefficients) + jnp.tensordot(self.means, intercept, 0),
            jnp.tensordot(self.means, coefficients, 1) + intercept,
        )

    @property
    def smoothness(self) -> Any:
        return largest_eigenvalue(self._hessian_times, tree.zeros_like(self.origin_gradient))

    def __call__(self, x: Tree) -> jax.Array:
        return self.value_and_subgradient(x)[0]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        gradient = tree.add(self._hessian_times(x), self.origin_gradient)
        return self.origin_value + tree.dot(
            x, tree.add(gradient, self.origin_gradient)
        ) / 2, gradient

    def diagonal(self, x: Tree) -> Tree | None:
        return self.function.diagonal(x)

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        return self.function.evaluate(x, free, hint)


@programs.program
def _moments(loss: Loss) -> tuple[Dense, jax.Array, Tree, jax.Array | None]:
    shares = loss.weigh(jnp.ones(loss.n_terms, loss.y.dtype))
    matrix = weighted_gram(loss.X, shares, shares.dtype)
    means = loss.X.rmatvec(shares) if loss.intercept else None
    return Dense(matrix), *loss.value_and_subgradient(loss.zeros(shares.dtype)), means
