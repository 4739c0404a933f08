"""Eigenvalues and linear solves of symmetric maps that are known by their products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree

Map = Callable[[Tree], Tree]

LANCZOS_STEPS = 24
"""Enough for the largest eigenvalue to about 1% on a spectrum with no gap, at any size."""


def arbitrary_vector(like: Tree) -> Tree:
    """A fixed vector with no structure. A chirp costs far less to compile than random numbers."""
    flat, unravel = tree.ravel(like)
    index = jnp.arange(1, flat.size + 1, dtype=jnp.uint32)
    bits = index * index * np.uint32(2654435761) + index * np.uint32(1013904223)
    return unravel(bits.astype(flat.dtype) / 2.0**32 - 0.4)


def _lanczos(apply: Map, like: Tree, steps: int) -> tuple[jax.Array, jax.Array]:
    """The map on a Krylov space, as a tridiagonal matrix; and the norm of what that leaves out."""
    first, unravel = tree.ravel(arbitrary_vector(like))
    breakdown = 8 * tree.eps(like)

    def step(carry: Any, _: None) -> Any:
        previous, vector, beta = carry
        image = tree.flat(apply(unravel(vector))) - beta * previous
        alpha = jnp.vdot(vector, image)
        image -= alpha * vector
        length = tree.scaled_norm(image)
        length = jnp.where(length <= breakdown * (abs(alpha) + beta), 0, length)
        return (vector, tree.ratio(image, length), length), (alpha, length)

    carry = jnp.zeros_like(first), first / tree.norm(first), tree.number(0, first)
    _, (alphas, betas) = lax.scan(step, carry, length=min(steps, first.size))
    beside = jnp.diag(betas[:-1], 1)
    return lax.stop_gradient((jnp.diag(alphas) + beside + beside.T, betas[-1]))


def ritz_values(apply: Map, like: Tree, steps: int = LANCZOS_STEPS) -> tuple[jax.Array, jax.Array]:
    """Lanczos estimates of the eigenvalues, ascending, and each one's residual norm."""
    matrix, left_out = _lanczos(apply, like, steps)
    values, vectors = jnp.linalg.eigh(matrix)
    return values, abs(left_out * vectors[-1])


def largest_eigenvalue(apply: Map, like: Tree, steps: int = LANCZOS_STEPS) -> jax.Array:
    """The largest eigenvalue in magnitude, with the residual added so that it errs upwards."""
    matrix, left_out = _lanczos(apply, like, steps)

    # A high power of the matrix projects onto the eigenvector. Loading LAPACK for `eigh` would add
    # a fifth to the time of a first call.
    def square(power: jax.Array, _: None) -> tuple[jax.Array, None]:
        unit = tree.ratio(power, jnp.max(abs(power)))
        return jnp.matmul(unit, unit, precision="highest"), None

    power = lax.scan(square, matrix, length=jnp.finfo(matrix.dtype).nmant)[0]
    projection = tree.ratio(power, jnp.trace(power))
    value = tree.scaled_norm(jnp.matmul(matrix, projection, precision="highest"))
    return tree.ratio(value, tree.norm(projection)) + left_out * jnp.sqrt(projection[-1, -1])


def conjugate_gradients(
    apply: Map,
    target: Tree,
    *,
    max_steps: Any,
    tol: Scalar,
    precondition: Map = lambda residual: residual,
) -> tuple[Tree, jax.Array]:
    """Solve apply(x) = target for a positive semidefinite map; also say whether `tol` was met.

    `tol` is relative to the target, in the norm of the preconditioner.
    """
    direction = precondition(target)
    first = tree.dot(target, direction)

    def unfinished(carry: Any) -> jax.Array:
        *_, size, count = carry
        return (size > tol**2 * first) & (count < jnp.asarray(max_steps, jnp.int32))

    def step(carry: Any) -> Any:
        x, residual, direction, size, count = carry
        image = apply(direction)
        curvature = tree.dot(direction, image)
        length = jnp.where(curvature > 0, tree.ratio(size, curvature), 0)
        residual = tree.move(residual, -length, image)
        search = precondition(residual)
        new_size = tree.dot(residual, search)
        turned = tree.move(search, tree.ratio(new_size, size), direction)
        new = tree.move(x, length, direction), residual, turned, new_size, count + 1
        return tree.where(unfinished(carry), new, carry)

    carry = tree.zeros_like(target), target, direction, first, jnp.int32(0)
    x, *_, size, _ = lax.while_loop(lambda c: any_lane(unfinished(c)), step, carry)
    return x, size <= tol**2 * first
