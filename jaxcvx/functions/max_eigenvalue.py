"""The largest eigenvalue of an affine family of symmetric matrices."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require, static
from jaxcvx.core.tree import Tree


class MaxEigenvalue(Function):
    """The largest eigenvalue of C + Σ xᵢ·Aᵢ, for dense symmetric matrices; A has shape (m, n, n).

    >>> float(cx.MaxEigenvalue([[1, 0], [0, 2]], [[[1, 0], [0, 0]]])([3.0]))
    4.0
    """

    dtype: Any = static()

    convex = True
    trace = 1.0

    def __init__(self, C: Any, A: Any) -> None:
        self.dtype = arrays.declared_dtype(C, A)
        self.C = arrays.as_array(C, "C", shape=(None, None), dtype=self.dtype)
        if self.C.shape[0] != self.C.shape[1] or not self.C.size:
            raise ValueError(complaint(f"C must be square, got shape {self.C.shape}."))
        self.A = arrays.as_array(A, "A", shape=(None, *self.C.shape), dtype=self.dtype)
        slack = 64 * float(np.finfo(self.C.dtype).eps)
        for name, matrices in ("C", self.C), ("A", self.A):
            require(
                lambda M: abs(M - M.swapaxes(-1, -2)) <= slack * abs(M).max(initial=0),
                matrices,
                message=f"{name} must be symmetric.",
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape[:1]

    def _matrix(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return self.C + jnp.tensordot(x, self.A, 1)

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.linalg.eigvalsh(self._matrix(x))[-1]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        values, vectors, _ = self.eigenpairs(x, 1)
        return values[0], self.A @ vectors[:, 0] @ vectors[:, 0]

    # What `SpectralBundle` asks, of trace·λ_max(C − Σ xᵢAᵢ) + ⟨b, x⟩.

    @property
    def order(self) -> int:
        return len(self.C)

    @property
    def b(self) -> jax.Array:
        return jnp.zeros(self.shape, self.A.dtype)

    def eigenpairs(self, x: jax.Array, count: int, start: Any = None) -> tuple[jax.Array, ...]:
        """The leading eigenvalues, their vectors as columns, and the error of the first."""
        values, vectors = jnp.linalg.eigh(self._matrix(x))
        return values[::-1][:count], vectors[:, ::-1][:, :count], tree.number(0, x)

    def compress(self, P: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The matrices in the basis P."""
        return P.T @ self.C @ P, -jnp.einsum("ji,mjk,kl->mil", P, self.A, P)
