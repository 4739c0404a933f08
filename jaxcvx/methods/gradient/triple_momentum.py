"""The triple momentum method of Van Scoy, Freeman and Lynch."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from jaxcvx.core.tree import Scalar
from jaxcvx.methods.gradient.item import ITEM


class TripleMomentum(ITEM):
    """y = (1 − b)·z + b·u, then u ← y − ∇f(y)/L and z ← (1 − √q)·z + √q·y − ∇f(y)/(√q·L).

    Here q = μ/L and b = (1 − √q)/(1 + √q). It is `ITEM` with A = ∞, so its coefficients are constant,
    and it takes the same arguments. `x` is z. On an L-smooth, μ-strongly convex f, the error after k
    steps is at most (L/2q)·(1 − √q)²ᵏ·‖x0 − x*‖², where that of `Nesterov` falls by 1 − √q a step.
    With μ = 0 these coefficients do not exist, and it takes the steps of `ITEM`.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.TripleMomentum(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Van Scoy, Freeman and Lynch, The Fastest Known Globally Convergent First-Order Method for
    Minimizing Strongly Convex Functions (2018).
    """

    def _first_weight(self, mu: Scalar) -> Any:
        return jnp.where(mu > 0, 0, 1)
