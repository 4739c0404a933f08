"""What the drawn costs and terms are made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Units(NamedTuple):
    """A problem is drawn in a variable u and in numbers of size 1, and then given these units."""

    dtype: str
    objective: float
    data: float
    rows: float
    """Of the constraints."""
    length: np.ndarray
    """x = length·u, entry by entry."""
    condition: float
    """The spread of the singular values of each matrix."""
    raw: bool = False
    """Whether columns and targets have means of up to 3,000 deviations, where there is an intercept."""

    def rounded(self, *values):
        """As the library gets them. The truth is computed from these, in long double."""
        return [np.asarray(value, self.dtype) for value in values]

    def matrix(self, rng, rows):
        size = len(self.length)
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        return rng.normal(size=(rows, size)) * np.geomspace(1, 1 / self.condition, size) @ turn


class Part(NamedTuple):
    """A function for the library, and the same in NumPy."""

    function: Any
    value: Callable = lambda x: (0.0, 0.0)
    """The value at x, and the size of the numbers that it is summed from."""
    excess: Callable = lambda x: (np.zeros(1), np.ones(1))
    """By how much x breaks each constraint, and the size of the numbers in it."""


class Term(NamedTuple):
    """A penalty or a set, drawn together with the minimiser u and its own subgradient there."""

    u: np.ndarray
    normal: np.ndarray
    part: Callable[[float], Part]
    """From the factor by which the term is multiplied."""
    ray: np.ndarray | None = None
    """A direction in which it does not grow."""
    empty: bool = False


class Cost(NamedTuple):
    """A function that has the subgradient −worth·normal at u."""

    part: Part
    worth: float
    slope: np.ndarray
    """The size of each entry of its gradient at the origin."""
    intercept: float | None = None
    endless: bool = False
    """Whether it was tilted instead, to fall for ever along the term's ray."""


def power(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)
