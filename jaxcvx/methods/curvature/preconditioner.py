"""Approximations of the inverse Hessian, in the forms that users have them."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core import arrays, tree
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, complaint, require
from jaxcvx.core.tree import Tree
from jaxcvx.linear import Operator, as_operator
from jaxcvx.methods.curvature.hessian import hessian_diagonal, positive


class Preconditioner(Module):
    """v ↦ Mv for a positive definite M near the inverse Hessian.

    `given` is None, "diagonal" for the inverse of the Hessian's own diagonal, positive numbers shaped
    like x, an n×n matrix or operator, or a function of a pytree like x.
    """

    def __init__(self, given: Any) -> None:
        self.given = given

    @staticmethod
    def of(given: Any, name: str) -> Preconditioner:
        if isinstance(given, str):
            arrays.as_choice(given, name, ("diagonal",))
        elif isinstance(given, Operator) or hasattr(given, "nnz") or hasattr(given, "nse"):
            given = as_operator(given, name)
        elif callable(given):
            given = jax.tree_util.Partial(given)
        elif given is not None:
            given = jax.tree.map(
                lambda u: arrays.as_array(u, name), given, is_leaf=arrays.is_array_like
            )
            for leaf in jax.tree.leaves(given):
                square = leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1]
                require(
                    (lambda u: u.diagonal() > 0) if square else (lambda u: u > 0),
                    leaf,
                    message=f"{name} must be positive (a matrix, on its diagonal).",
                )
        return Preconditioner(given)

    def hoisted(self, x: Tree) -> Preconditioner:
        if isinstance(self.given, jax.tree_util.Partial):
            return self.replace(given=Closure.of(self.given, x))
        return self

    def entries(self, f: Function, x: Tree) -> jax.Array | None:
        """The diagonal of M at x, flat, if M is diagonal and not the identity."""
        given = self.given
        if isinstance(given, str):
            return 1 / positive(hessian_diagonal(f, x))
        if given is None or callable(given) or isinstance(given, Operator):
            return None
        return tree.flat(given) if tree.size(given) in (1, tree.size(x)) else None

    def apply(self, entries: jax.Array | None, x: Tree, v: jax.Array) -> jax.Array:
        """Mv for a flat v, given what `entries` returned."""
        given = self.given
        if entries is not None or given is None:
            return v if entries is None else entries * v
        if callable(given) and not isinstance(given, Operator):
            return tree.flat(given(tree.ravel(x)[1](v)))
        if getattr(given, "shape", None) != (v.size, v.size):
            got = jax.tree.map(
                lambda u: list(u.shape), given, is_leaf=lambda u: hasattr(u, "shape")
            )
            message = f"the scaling has shape {got}, but x has {v.size} entries"
            raise ValueError(complaint(f"{message}; give one number for each, or a square matrix."))
        return given.matvec(v) if isinstance(given, Operator) else given @ v
