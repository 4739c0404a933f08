"""Linear and quadratic functions."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint, require, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.sets.set import SLACK
from jaxcvx.linear import Dense, Operator, as_operator
from jaxcvx.linear.krylov import (
    arbitrary_vector,
    conjugate_gradients,
    largest_eigenvalue,
    ritz_values,
)

MOST_DECOMPOSED = 1000
"""Up to this size the eigenvalues of a dense Q are computed exactly."""


class Linear(Function):
    """⟨c, x⟩, where c is an array or a pytree like x.

    >>> float(cx.Linear([1.0, -2.0])([3.0, 1.0]))
    1.0
    """

    dtype: Any = static()

    convex = True
    smooth = True
    smoothness = 0.0
    quadratic = True
    linear = True
    separable = True

    def __init__(self, c: Any) -> None:
        self.c = jax.tree.map(lambda u: arrays.as_array(u, "c"), c, is_leaf=arrays.is_array_like)
        if not jax.tree.leaves(self.c):
            raise TypeError(complaint("c holds no array."))
        self.dtype = arrays.declared_dtype(*jax.tree.leaves(c))

    @property
    def shape(self) -> Any:
        return getattr(self.c, "shape", None)

    @property
    def lipschitz(self) -> Any:
        return tree.scaled_norm(self.c)

    def zeros(self, dtype: Any) -> Tree:
        return jax.tree.map(lambda u: arrays.zeros(u.shape, dtype), self.c)

    def check_point(self, x: Tree) -> None:
        wanted, got = (jax.tree.map(lambda u: list(u.shape), t) for t in (self.c, x))
        if wanted != got:
            raise ValueError(f"Linear needs x of shape {wanted}, got {got}.")

    def __call__(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return tree.dot(self.c, x)

    def subgradient(self, x: Tree) -> Tree:
        return self.c

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        structure: Any = jax.tree.structure(x)
        if structure == jax.tree.structure(step_size):
            return jax.tree.map(lambda u, step, c: u - step * c, x, step_size, self.c)
        return tree.move(x, -step_size, self.c)

    def conjugate(self, v: Tree) -> jax.Array:
        equal = tree.max_abs(tree.sub(v, self.c)) <= SLACK * tree.eps(v) * tree.max_abs(self.c)
        return jnp.where(equal, tree.number(0, v), jnp.inf)

    def scaled(self, factor: Scalar) -> Function:
        with jax.ensure_compile_time_eval():
            return self.replace(c=tree.scale(tree.number(factor, self.c), self.c))


class Quadratic(Function):
    """½xᵀQx + cᵀx. Only the symmetric part of a dense Q counts; any other Q must be symmetric.

    An indefinite Q is refused by the methods that need convexity. Under a trace it makes its lane
    `INVALID`, unless you say `convex=False`.

    >>> cx.solve(cx.Quadratic([[2, 0], [0, 2]], [-6, 1]) + cx.Box(0, 2)).x.tolist()
    [2.0, 0.0]
    """

    smooth = True
    quadratic = True

    def __init__(self, Q: Any, c: Any = None, *, convex: bool = True) -> None:
        Q, convex = as_operator(Q, "Q"), arrays.as_flag(convex, "convex")
        size = Q.shape[1]
        if Q.shape[0] != size or not size:
            raise ValueError(complaint(f"Q must be square and not empty, got shape {Q.shape}."))
        self.c = arrays.as_array(np.zeros(size) if c is None else c, "c", shape=(size,))
        with jax.ensure_compile_time_eval():
            self.Q = Q = _symmetric(Q)
            self.extremes, definite = _spectrum(Q)
        if arrays.is_traced(definite):
            if convex:
                require(lambda flag: flag, definite, message="Q is indefinite.")
            self.convex, self.nonconvex = convex, False
        else:
            self.convex, self.nonconvex = bool(convex and definite), bool(convex and not definite)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.c.shape

    @property
    def dtype(self) -> Any:
        return self.Q.dtype

    @property
    def smoothness(self) -> Any:
        if self.extremes is None:
            return largest_eigenvalue(self.Q.matvec, jnp.zeros(self.shape, self.Q.work_dtype))
        return jnp.max(abs(self.extremes))

    @property
    def strong_convexity(self) -> Any:
        if self.extremes is None or not self.convex:
            return None
        least, most = self.extremes
        # The least eigenvalue is only known to eps·‖Q‖, and one near that level is of no use.
        error = SLACK * tree.eps(most) * most
        return jnp.where(least > tree.eps(most) ** 0.5 * most, least - error, 0)

    def __call__(self, x: Tree) -> jax.Array:
        return self.value_and_subgradient(x)[0]

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        self.check_point(x)
        image = self.Q.matvec(x)
        return jnp.vdot(x, image / 2 + self.c), image + self.c

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        value, gradient, minorant = super().evaluate(x)
        units = self.diagonal(x)
        size = tree.abs_dot(self.c, x) + (0 if units is None else tree.dot(units, x * x))
        return Evaluation(value, gradient, minorant._replace(size=minorant.size + size))

    def diagonal(self, x: Tree) -> Tree | None:
        return abs(jnp.diag(self.Q.matrix)) if isinstance(self.Q, Dense) else None

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        target = x - step_size * self.c
        if isinstance(self.Q, Dense):
            return jnp.linalg.solve(
                jnp.eye(len(x), dtype=x.dtype) + step_size * self.Q.matrix, target
            )

        def apply(u: jax.Array) -> jax.Array:
            return u + step_size * self.Q.matvec(u)

        eps = tree.eps(x)
        found, _ = conjugate_gradients(apply, target, max_steps=4 * len(x) + 50, tol=SLACK * eps)
        # Rounding may keep the solve from its aim, but a gross miss must not pass for the prox.
        miss = tree.scaled_norm(apply(found) - target)
        return jnp.where(miss <= eps ** (1 / 3) * tree.scaled_norm(target), found, jnp.nan)

    def supports(self, operation: str) -> bool:
        if operation == "conjugate":
            return self.convex and isinstance(self.Q, Dense)
        return super().supports(operation)

    def conjugate(self, v: Tree) -> jax.Array:
        if not self.supports("conjugate"):
            raise self._lacks("conjugate")
        target = v - self.c
        peak = jnp.linalg.pinv(self.Q.dense(v.dtype), hermitian=True) @ target
        misfit = tree.scaled_norm(self.Q.matvec(peak) - target)
        in_range = misfit <= tree.eps(v) ** 0.5 * (tree.scaled_norm(v) + tree.scaled_norm(self.c))
        return jnp.where(in_range, jnp.vdot(target, peak) / 2, jnp.inf)


def _symmetric(Q: Operator) -> Operator:
    if isinstance(Q, Dense):
        if arrays.is_traced(Q) or Q.shape[0] > MOST_DECOMPOSED:
            return Q.replace(matrix=(Q.matrix + Q.matrix.T) / 2)
        # Its eigenvalues are found on the host anyway, and there this compiles nothing.
        matrix = np.asarray(Q.matrix)
        symmetric = np.array_equal(matrix, matrix.T)
        return Q if symmetric else Q.replace(matrix=arrays.on_device((matrix + matrix.T) / 2))
    skew, size = _asymmetry(Q)
    require(lambda a, b: a <= b, skew, size, message="a sparse or matrix-free Q must be symmetric.")
    return Q


@jax.jit
def _asymmetry(Q: Operator) -> tuple[jax.Array, jax.Array]:
    probe = arbitrary_vector(jnp.zeros(Q.shape[0], Q.work_dtype))
    image = Q.matvec(probe)
    return tree.norm(image - Q.rmatvec(probe)), tree.eps(probe) ** 0.5 * tree.norm(image)


def _spectrum(Q: Operator) -> tuple[Any, Any]:
    """The least and largest eigenvalue where they are cheap, and whether none is negative."""
    if isinstance(Q, Dense) and not arrays.is_traced(Q) and Q.shape[0] <= MOST_DECOMPOSED:
        values = np.linalg.eigvalsh(np.asarray(Q.matrix))
        rounding = len(values) * SLACK * tree.eps(values) * np.abs(values).max()
        return arrays.on_device(values[[0, -1]]), values[0] >= -rounding
    return None, _semidefinite(Q)


@jax.jit
def _semidefinite(Q: Operator) -> jax.Array:
    like = jnp.zeros(Q.shape[0], Q.work_dtype)
    rounding = len(like) * SLACK * tree.eps(like)
    if isinstance(Q, Dense):
        matrix = jax.lax.stop_gradient(Q.matrix)
        shift = rounding * tree.max_abs(matrix) + jnp.finfo(like.dtype).tiny ** 0.5
        return tree.all_finite(jnp.linalg.cholesky(matrix + jnp.diag(like + shift)))
    # A negative Ritz value proves a negative eigenvalue. One too slight for 100 steps goes unseen.
    values, _ = ritz_values(Q.matvec, like, 100)
    return values[0] >= -min(rounding, tree.eps(like) ** 0.5) * tree.max_abs(values)
