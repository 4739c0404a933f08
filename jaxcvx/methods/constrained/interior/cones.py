"""The Jordan algebra and the Nesterov–Todd scaling of one second-order or semidefinite cone.

The scaling G takes the slack s to λ = Gs, and λ to the multiplier z = Gᵀλ.

Vandenberghe, The CVXOPT Linear and Quadratic Cone ConicProgram Solvers (2010).
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.duality.conic.rows import Cones, Semidefinite, order_of, pack, unpack


class SecondOrderAlgebra:
    @staticmethod
    def identity(like: jax.Array) -> jax.Array:
        return jnp.zeros_like(like).at[0].set(1)

    @staticmethod
    def degree(size: int) -> int:
        return 1

    @staticmethod
    def log_det(u: jax.Array) -> jax.Array:
        return jnp.log(_hyperbolic_norm(u))

    @staticmethod
    def scaling(s: jax.Array, z: jax.Array) -> tuple[Any, jax.Array]:
        s_size, z_size = _hyperbolic_norm(s), _hyperbolic_norm(z)
        s_unit, z_unit = s / s_size, z / z_size
        middle = (z_unit + _reflect(s_unit)) / jnp.sqrt(2 * (1 + jnp.vdot(s_unit, z_unit)))
        G = middle, jnp.sqrt(z_size / s_size)
        return G, SecondOrderAlgebra.scale(G, s)

    @staticmethod
    def scale(G: Any, u: jax.Array) -> jax.Array:
        w, factor = G
        along = jnp.vdot(w[1:], u[1:])
        rest = u[1:] + (u[0] + along / (1 + w[0])) * w[1:]
        return factor * jnp.append(w[0] * u[0] + along, rest)

    scale_back = scale

    @staticmethod
    def product(u: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.append(jnp.vdot(u, v), u[0] * v[1:] + v[0] * u[1:])

    @staticmethod
    def divide(point: jax.Array, u: jax.Array) -> jax.Array:
        """The v with product(point, v) = u."""
        head = jnp.vdot(_reflect(point), u) / _hyperbolic_norm(point) ** 2
        return jnp.append(head, (u[1:] - head * point[1:]) / point[0])

    @staticmethod
    def speed(point: jax.Array, direction: jax.Array) -> jax.Array:
        """1/α for the α at which point + α·direction leaves the cone; at most 0 if it never does."""
        size = _hyperbolic_norm(point)
        seen = SecondOrderAlgebra.scale((_reflect(point) / size, 1 / size), direction)
        return tree.norm(seen[1:]) - seen[0]


def _reflect(u: jax.Array) -> jax.Array:
    return (-u).at[0].set(u[0])


def _hyperbolic_norm(u: jax.Array) -> jax.Array:
    rest = tree.norm(u[1:])
    return jnp.sqrt((u[0] - rest) * (u[0] + rest))


class SemidefiniteAlgebra:
    """Matrices are packed, and λ is diagonal."""

    @staticmethod
    def identity(like: jax.Array) -> jax.Array:
        return pack(jnp.eye(order_of(len(like)), dtype=like.dtype))

    degree = staticmethod(order_of)

    @staticmethod
    def log_det(u: jax.Array) -> jax.Array:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(unpack(u)))))

    @staticmethod
    def scaling(s: jax.Array, z: jax.Array) -> tuple[Any, jax.Array]:
        s_root, z_root = jnp.linalg.cholesky(unpack(jnp.stack([s, z])))
        left, values, _ = jnp.linalg.svd(z_root.T @ s_root)
        return (z_root @ left).T / jnp.sqrt(values)[:, None], pack(jnp.diag(values))

    @staticmethod
    def scale(G: jax.Array, u: jax.Array) -> jax.Array:
        return pack(G @ unpack(u) @ G.T)

    @staticmethod
    def scale_back(G: jax.Array, u: jax.Array) -> jax.Array:
        return pack(G.T @ unpack(u) @ G)

    @staticmethod
    def product(u: jax.Array, v: jax.Array) -> jax.Array:
        both = unpack(u) @ unpack(v)
        return pack(both + both.T) / 2

    @staticmethod
    def divide(point: jax.Array, u: jax.Array) -> jax.Array:
        values = jnp.diagonal(unpack(point))
        return pack(2 * unpack(u) / (values[:, None] + values[None]))

    @staticmethod
    def speed(point: jax.Array, direction: jax.Array) -> jax.Array:
        roots = jnp.sqrt(jnp.diagonal(unpack(point)))
        return -jnp.linalg.eigvalsh(unpack(direction) / (roots[:, None] * roots[None]))[0]


def algebra_of(run: Cones) -> Any:
    return SemidefiniteAlgebra if isinstance(run, Semidefinite) else SecondOrderAlgebra
