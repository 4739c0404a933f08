"""The eigenvalue bound on the maximum cut."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.module import complaint, require, static
from jaxcvx.core.tree import Tree
from jaxcvx.linear import as_operator
from jaxcvx.linear.krylov import arbitrary_vector
from jaxcvx.problems.eigenvalue import leading_eigenpairs, leading_eigenvector, verified_ceiling
from jaxcvx.problems.relaxation import Relaxation, Relaxed, as_matrix

MOST_DENSE = 2000
"""Up to this many vertices a bound is proved by a dense factorisation, beyond by a sparse one."""
WARM_START_SAVING = 3
"""`SpectralBundle` starts Lanczos at its last vectors, and needs this many times fewer steps."""
PROOF_STEPS_FACTOR = 2
"""A value that is to be proved gets this many times the Lanczos steps of an oracle call."""


class MaxCut(Relaxation):
    """y ↦ n·λ_max(C − Diag(y)) + Σyᵢ, where C = L/4 − Diag(origin) and L is the Laplacian.

    `origin` adds up to 0, so it only moves the variables. It is a guess at the solution: vertex i
    has its weighted degree over 4, plus half the norm of its weights, as in a large random graph.
    Where degrees differ, as in a planar graph, the bound at `origin` is far tighter than at none.

    Calling it gives a proved upper bound on that value, at the price of a few factorisations.
    Methods step on `relaxed`, which needs only products with L and reports its error.
    """

    lanczos_steps: int = static()

    def __init__(self, weights: Any, lanczos_steps: int) -> None:
        self.lanczos_steps = arrays.as_count(lanczos_steps, "lanczos_steps", least=2)
        self.edges = None
        if scipy.sparse.issparse(weights):
            self.weights, matrix = as_operator(weights, "weights"), scipy.sparse.csr_array(weights)
            if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
                raise ValueError(complaint(f"weights must be square, got shape {matrix.shape}."))
            matrix = matrix.astype(self.weights.work_dtype)
        else:
            weights = weights.todense() if hasattr(weights, "todense") else weights
            matrix = as_matrix(weights, "weights", square=True)
            matrix = matrix if arrays.is_traced(matrix) else np.asarray(matrix)
            pattern = matrix if arrays.is_traced(matrix) else scipy.sparse.csr_array(matrix)
            self.weights = as_operator(pattern, "weights")
        self.dtype = arrays.declared_dtype(weights)
        require(
            lambda skew, size: skew <= 64 * np.finfo(matrix.dtype).eps * size,
            abs(matrix - matrix.T).max(),
            abs(matrix).max(),
            message="weights must be symmetric; if each edge is given once, pass W + W.T.",
        )
        with jax.ensure_compile_time_eval():
            degrees = jnp.asarray(matrix.sum(axis=1))
            squares = (matrix * matrix).sum(axis=1) - matrix.diagonal() ** 2
            guess = (degrees - matrix.diagonal()) / 4 + tree.safe_sqrt(jnp.asarray(squares)) / 2
            self.origin = guess - jnp.mean(guess)
            self.own = degrees / 4 - self.origin  # C = Diag(own) − W/4
        self.reach = arrays.on_device(abs(matrix).sum(axis=1))
        if matrix.shape[0] > MOST_DENSE and not arrays.is_traced(matrix):
            listed = scipy.sparse.coo_array(matrix)
            self.edges = tuple(map(arrays.on_device, (listed.data, listed.row, listed.col)))

    @property
    def order(self) -> int:
        return len(self.own)

    trace = order

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.order,)

    @property
    def b(self) -> jax.Array:
        return jnp.ones_like(self.own)

    def matvec(self, y: jax.Array, V: jax.Array) -> jax.Array:
        """(C − Diag(y))·V, for a vector or a matrix of columns."""
        return ((self.own - y) * V.T).T - self.weights.matvec(V) / 4

    def eigenpairs(self, y: jax.Array, count: int, start: jax.Array | None = None) -> Any:
        """Leading Ritz values and vectors of C − Diag(y), and the first one's residual norm."""
        fixed, y, start = lax.stop_gradient((self, y, start))
        first = arbitrary_vector(y)
        if start is not None:
            start = start if start.ndim == 1 else jnp.sum(start, axis=1)
            # The part with no structure finds an eigenvector that the warm start misses.
            first = tree.ratio(start, tree.norm(start)) + 1e-2 * first / tree.norm(first)
        steps = max(self.lanczos_steps // WARM_START_SAVING, 2)
        return leading_eigenpairs(partial(fixed.matvec, y), first, steps, count)

    def compress(self, P: jax.Array) -> tuple[jax.Array, jax.Array]:
        """PᵀCP, and for each vertex i the matrix Pᵀeᵢeᵢᵀ P."""
        return P.T @ self.matvec(jnp.zeros_like(self.own), P), P[:, :, None] * P[:, None, :]

    def primal_bound(self, V: jax.Array) -> jax.Array:
        """A lower bound on the minimum: ⟨C, UUᵀ⟩, where U is V with rows of unit length."""
        lengths = jnp.linalg.norm(V, axis=1, keepdims=True)
        U = jnp.where(lengths > 0, tree.ratio(V, lengths), V.shape[1] ** -0.5)
        value = jnp.vdot(U, self.matvec(jnp.zeros_like(self.own), U))
        return value - (8 + V.shape[1]) * tree.eps(V) * jnp.sum(self.reach + abs(self.own))

    def minimise(self, x: jax.Array) -> Relaxed:
        fixed, y = lax.stop_gradient((self, x))
        v = leading_eigenvector(partial(fixed.matvec, y), arbitrary_vector(y), self.lanczos_steps)
        image, n = self.matvec(x, v), self.order
        quotient = jnp.sum(v * image)
        residual = tree.scaled_norm(lax.stop_gradient(image - quotient * v))
        value = n * quotient + jnp.sum(x)
        size = n * tree.max_abs(abs(x) + abs(self.own) + self.reach / 4)
        return Relaxed(value, 1 - n * v * v, None, size, n * residual)

    def __call__(self, y: Tree) -> jax.Array:
        return self.evaluate(y).value

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        below = self.replace(lanczos_steps=PROOF_STEPS_FACTOR * self.lanczos_steps).relaxed(x)
        fixed, y, found = lax.stop_gradient((self, x, below))
        assert found.error is not None
        estimate = (found.value - jnp.sum(y)) / self.order
        margin = fixed._ceiling(y, estimate, found.error / self.order) - estimate
        return below.evaluation(x)._replace(value=below.value + self.order * margin)

    def _ceiling(self, y: jax.Array, estimate: jax.Array, residual: jax.Array) -> jax.Array:
        diagonal = self.own - y

        def exceeds_spectrum(level: jax.Array) -> jax.Array:
            if self.edges is None:
                shifted = jnp.diag(level - diagonal) + self.weights.dense(y.dtype) / 4
                return tree.all_finite(jnp.diag(jnp.linalg.cholesky(shifted)))
            flag = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(
                _is_definite, flag, level - diagonal, *self.edges, vmap_method="sequential"
            )

        # Rounding errors of a factorisation add up like a random walk over its n steps.
        norm = tree.max_abs(abs(diagonal) + self.reach / 4)
        rounding = 4 * self.order**0.5 * tree.eps(y) * norm
        gershgorin = jnp.max(diagonal + self.reach / 4)
        return verified_ceiling(exceeds_spectrum, estimate, residual, rounding, gershgorin)


def _is_definite(diagonal: Any, weights: Any, rows: Any, columns: Any) -> np.ndarray:
    """Whether Diag(diagonal) + W/4 has an elimination with positive pivots on its diagonal."""
    from scipy.sparse.linalg import splu

    diagonal, weights, rows, columns = map(np.asarray, (diagonal, weights, rows, columns))
    matrix = scipy.sparse.coo_array((weights / 4, (rows, columns)), shape=diagonal.shape * 2)
    try:
        factors = splu(
            (matrix + scipy.sparse.diags_array(diagonal)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a pivot is exactly 0
        return np.asarray(False)
    return np.asarray((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def max_cut(weights: Any, *, lanczos_steps: int = 160) -> MaxCut:
    """An upper bound on the heaviest cut of a graph, with one variable for each vertex.

    The value at any point is a bound, and the minimum is that of the semidefinite relaxation.
    `weights` is the symmetric adjacency matrix, dense or sparse; entries may be negative. Each
    oracle call takes `lanczos_steps` products with it, and so underestimates the eigenvalue, but
    `Solution.value` is proved by a Cholesky factorisation, which beyond 2,000 vertices is sparse and
    runs on the host. `f.relaxed(x).error` estimates what the oracle misses.

    The function is n·λ_max(L/4 − Diag(y)) + Σyᵢ for the Laplacian L, at y = `f.origin + x`. That origin
    is a guess from the degrees, so x = 0 is a good start.

    >>> triangle = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    >>> round(float(cx.problems.max_cut(triangle)([0, 0, 0])), 4)
    2.25

    Delorme and Poljak, Laplacian eigenvalues and the maximum cut problem, 1993.
    """
    return MaxCut(weights, lanczos_steps)
