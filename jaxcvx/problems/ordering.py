"""The 3-cycle bound on the linear ordering problem."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays
from jaxcvx.core.function import Function
from jaxcvx.functions.sets.box import NonNegative
from jaxcvx.problems.relaxation import Relaxation, Relaxed, as_matrix


def _sides_of_triples(n: int) -> np.ndarray:
    """For all i < j < k, the flat positions of (i, j), (j, k) and (i, k) in an n by n matrix."""
    pairs = np.array(np.triu_indices(n, 1), np.int32)
    later = ((i, pairs[:, np.searchsorted(pairs[0], i + 1) :]) for i in range(n))
    return np.hstack([[i * n + j, j * n + k, i * n + k] for i, (j, k) in later], dtype=np.int32)


class LinearOrdering(Relaxation):
    """The most that Σ wᵢⱼ·yᵢⱼ can be with yᵢⱼ + yⱼᵢ = 1, given prices on the cycles of three.

    For i < j < k and t = yᵢⱼ + yⱼₖ − yᵢₖ, the first half of x prices t ≤ 1 and the second t ≥ 0.
    """

    def __init__(self, weights: Any) -> None:
        self.dtype = arrays.declared_dtype(weights)
        self.weights = as_matrix(weights, "weights", least=3, square=True)
        self.sides = arrays.on_device(_sides_of_triples(len(self.weights)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 * self.sides.shape[1],)

    def slacks(self, point: jax.Array) -> jax.Array:
        """The slack of each cycle inequality: negative where `point` violates it."""
        ij, jk, ik = point.ravel()[self.sides]
        return jnp.concatenate([1 - (ij + jk - ik), ij + jk - ik])

    def minimise(self, x: jax.Array) -> Relaxed:
        above, below = x.reshape(2, -1)
        price = below - above
        gain = (self.weights - self.weights.T).ravel()
        gain = gain.at[self.sides].add(jnp.stack([price, price, -price]))
        # A tie goes half to each side, which violates fewer cycles than an arbitrary choice.
        lead = jnp.triu(jnp.sign(gain).reshape(self.weights.shape), 1)
        point = (1 + lead - lead.T - jnp.eye(len(lead), dtype=x.dtype)) / 2
        return Relaxed.of(x, point, -self.weights * point, -self.slacks(point))


def linear_ordering(weights: Any) -> Function:
    """An upper bound on the most that Σ weights[i, j] can be over the pairs with i placed before j.

    The Lagrangian dual of the 3-cycle inequalities, plus `NonNegative()`. Its value is a bound at
    every x ≥ 0, and its minimum is that of the 3-cycle linear program. The diagonal is ignored. The
    primal point is the matrix whose entry (i, j) is 1 if i goes before j. For n items, x has
    n(n − 1)(n − 2)/3 entries.

    >>> f = cx.problems.linear_ordering([[0, 3, 0], [0, 0, 2], [1, 0, 0]])
    >>> float(f([0, 0])), float(f([1, 0]))
    (6.0, 5.0)

    Belloni, Lecture notes on bundle methods, §12.3.
    """
    return LinearOrdering(weights) + NonNegative()
