"""Second derivatives of a function of a pytree, as maps of flat vectors, and solves with them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.linear.krylov import arbitrary_vector

Map = Callable[[jax.Array], jax.Array]

FORMS = ("auto", "dense", "matrix-free")
MOST_DENSE = 200
"""Up to this many entries in x, forming a Hessian costs no more than a Krylov solve typically does."""
PROBES = 64
"""The products spent on the diagonal of a Hessian."""
MOST_PRODUCTS = 1000
"""In one Krylov solve. After so many, a fresh gradient is cheap and worth more."""


def is_dense(form: str, x: Tree) -> bool:
    return form == "dense" or (form == "auto" and tree.size(x) <= MOST_DENSE)


def hessian_times(f: Function, x: Tree) -> Map:
    flat, unravel = tree.ravel(x)
    return jax.linearize(lambda u: tree.flat(f.subgradient(unravel(u))), flat)[1]


def as_matrix(apply: Map, like: jax.Array) -> jax.Array:
    return jax.vmap(apply)(jnp.eye(like.size, dtype=like.dtype))


def positive(diagonal: jax.Array) -> jax.Array:
    """The magnitudes, with the largest (or else 1) in the place of those that say nothing."""
    size = jnp.where(jnp.isfinite(diagonal), abs(diagonal), 0)
    largest = jnp.max(size)
    return jnp.where(size > tree.eps(size) ** 2 * largest, size, jnp.where(largest > 0, largest, 1))


def hessian_diagonal(f: Function, x: Tree) -> jax.Array:
    """Exact for up to `PROBES` entries and for narrower bands; otherwise an estimate."""
    flat, apply = tree.flat(x), hessian_times(f, x)
    signs = jnp.where(arbitrary_vector(flat) > 0.1, 1, -jnp.ones_like(flat))
    if flat.size > PROBES and (declared := f.diagonal(x)) is not None:
        shape = positive(tree.flat(declared))
        probe = signs / jnp.sqrt(shape)
        return shape * jnp.vdot(probe, apply(probe)) / flat.size
    colours = jnp.arange(flat.size, dtype=jnp.int32) % PROBES

    def add(colour: jax.Array, diagonal: jax.Array) -> jax.Array:
        probe = jnp.where(colours == colour, signs, 0)
        return diagonal + probe * apply(probe)

    return lax.fori_loop(jnp.int32(0), jnp.int32(min(flat.size, PROBES)), add, jnp.zeros_like(flat))


def declared_units(f: Function, x: Tree) -> Any:
    """The typical size of each entry, at least 1, where f knows its diagonal; otherwise 1."""
    if (declared := f.diagonal(x)) is None:
        return 1
    diagonal = positive(tree.flat(declared))
    return jnp.sqrt(jnp.max(diagonal) / diagonal)


def restricted(matrix: jax.Array, free: Any) -> jax.Array:
    """The matrix with the entries that are not `free` cut loose from all others."""
    if free is None:
        return matrix
    return jnp.where((free[:, None] & free[None]) | jnp.eye(len(matrix), dtype=bool), matrix, 0)


def definite(matrix: jax.Array) -> tuple[jax.Array, Map]:
    """A positive definite matrix that is `matrix` where that is safely so, and its inverse map.

    Otherwise negative eigenvalues change sign and those lost in rounding are raised, both after
    scaling to a unit diagonal, so that the units of x do not matter.
    """
    units = jnp.sqrt(positive(jnp.diag(matrix)))
    scaled = jnp.where(jnp.isfinite(matrix), matrix, 0) / units[None] / units[:, None]
    eps = tree.eps(matrix)
    least = 10 * eps * len(matrix) ** 0.5
    factor = jnp.linalg.cholesky(scaled)
    sound = jnp.all(jnp.diag(factor) ** 2 > least)

    def repair() -> tuple[jax.Array, jax.Array]:
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(scaled))
        top = jnp.maximum(tree.max_abs(values), 1)
        values = jnp.where(abs(values) > least * top, abs(values), eps**0.5 * top)
        # From the square root, because the product could fail a Cholesky factorisation again.
        root = jnp.linalg.qr(jnp.sqrt(values)[:, None] * vectors.T, mode="r").T
        return tree.where(sound, (scaled, factor), (root @ root.T, root))

    scaled, factor = lax.cond(any_lane(~sound), repair, lambda: (scaled, factor))
    return scaled * units[None] * units[
        :, None
    ], lambda v: cho_solve((factor, True), v / units) / units


def forcing(size: jax.Array, first: jax.Array) -> jax.Array:
    """How well to solve a Newton system once the gradient has gone from `first` to `size`."""
    return jnp.clip(jnp.sqrt(tree.ratio(size, first)), tree.eps(size) ** 0.5, 0.1)


def truncated_cg(apply: Map, gradient: jax.Array, tol: Scalar, radius: Any = None) -> jax.Array:
    """Minimise ⟨g, p⟩ + ⟨p, Hp⟩/2 roughly, over ‖p‖ ≤ radius (Steihaug, 1983).

    At a direction without positive curvature it goes to the boundary. With no radius it takes the
    step that the opposite curvature would give, and stops.
    """
    # In units of the gradient, so that no square overflows.
    size = lax.stop_gradient(tree.scaled_norm(gradient))
    residual = -tree.ratio(gradient, size)
    most = min(4 * gradient.size, MOST_PRODUCTS)

    def step(carry: Any) -> Any:
        p, residual, d, count, _ = carry
        image, square = tree.ratio(apply(d), size), jnp.vdot(residual, residual)
        curvature = jnp.vdot(d, image)
        length, going = tree.ratio(square, abs(curvature)), curvature > 0
        if radius is not None:
            dd, pd = jnp.vdot(d, d), jnp.vdot(p, d) / radius
            room = jnp.maximum(1 - jnp.vdot(p / radius, p / radius), 0)
            edge = radius * tree.ratio(room, pd + jnp.sqrt(pd**2 + dd * room))
            going &= length < edge
            length = jnp.where(going, length, edge)
        residual -= length * image
        new_square = jnp.vdot(residual, residual)
        going &= (new_square > tol**2) & (count + 1 < most)
        new = (
            p + length * d,
            residual,
            residual + tree.ratio(new_square, square) * d,
            count + 1,
            going,
        )
        return tree.where(carry[-1], new, carry)

    start = jnp.zeros_like(gradient), residual, residual, jnp.int32(0), size > 0
    return lax.while_loop(lambda carry: any_lane(carry[-1]), step, start)[0]
