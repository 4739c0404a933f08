"""The stochastic average gradient method."""

from __future__ import annotations

from typing import Any

import jax

from jaxcvx.core.tree import Scalar
from jaxcvx.methods.incremental.iag import IAG


class SAG(IAG):
    """The update of `IAG`, on batches drawn at random, which allows far longer steps.

    With α = 1/16L, n terms and modulus μ, the expected error falls by 1 − min(μ/16L, 1/8n) an update.
    The default is 1/2𝓛 for batches of smoothness 𝓛; in any order but "random" it is that of `IAG`.

    >>> ridge = cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.SquaredL2(0.5)
    >>> cx.solve(ridge, cx.SAG(), tol=1e-10).x.round(3).tolist()
    [1.5, 1.6]

    Schmidt, Le Roux and Bach, Minimizing Finite Sums with the Stochastic Average Gradient (2017).
    """

    def __init__(
        self,
        step_size: Any = None,
        *,
        batch_size: int | None = None,
        order: str = "random",
        seed: Any = 0,
    ) -> None:
        super().__init__(step_size, batch_size=batch_size, order=order, seed=seed)

    def default_step(self, k: jax.Array, batches: int) -> Scalar:
        return 1 / 2 if self.order == "random" else super().default_step(k, batches)
