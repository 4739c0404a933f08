"""What functions of a matrix A and a vector b share."""

from __future__ import annotations

from typing import Any

from jaxcvx.core.arrays import as_array
from jaxcvx.core.function import Function
from jaxcvx.linear import as_operator


class OfAffineMap(Function):
    """A function of a vector x with the data A and b, where b has one entry for each row of A."""

    def __init__(self, A: Any, b: Any) -> None:
        self.A = as_operator(A, "A")
        self.b = as_array(b, "b", shape=(self.A.shape[0],))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.A.shape[1],)

    @property
    def dtype(self) -> Any:
        return self.A.dtype
