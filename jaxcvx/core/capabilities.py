"""What a few functions can do beyond `Function`. A function has a capability if it has its methods."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import jax

from jaxcvx.core.tree import Tree


@runtime_checkable
class Spectral(Protocol):
    """The largest eigenvalue of a matrix that is affine in x. `SpectralBundle` needs this."""

    def compress(self, P: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The constant matrix and that of each entry of x, both on the span of the columns of P."""


@runtime_checkable
class SemidefiniteDual(Protocol):
    """A `Spectral` function whose minimum is the optimum of a semidefinite program."""

    def primal_bound(self, V: jax.Array) -> jax.Array:
        """A lower bound on the minimum, from a feasible matrix near VVᵀ."""


@runtime_checkable
class DualFunction(Protocol):
    """A negated Lagrangian dual, from which subgradient and bundle methods recover a primal point."""

    def relaxed(self, multipliers: Tree) -> Any:
        """The value and a subgradient, with the primal point that minimises the Lagrangian."""


@runtime_checkable
class StructuredHessian(Protocol):
    """A function that solves its own Newton system faster than `Newton` would."""

    def newton_direction(self, x: jax.Array, free: jax.Array | None = None) -> jax.Array:
        """The Newton step on the entries marked in `free`."""
