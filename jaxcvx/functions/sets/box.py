"""Bounds on the entries of x."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcvx.core import arrays
from jaxcvx.core.module import complaint, require
from jaxcvx.functions.penalties.entrywise import Entrywise


class Box(Entrywise):
    """lower ≤ x ≤ upper. Each bound is a number or an array, and may be infinite or None.

    >>> cx.Box(-1, 2).project([3.0, -4.0, 0.5]).tolist()
    [2.0, -1.0, 0.5]
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = (
            arrays.as_array(far if bound is None else bound, name, finite=False)
            for bound, name, far in ((lower, "lower", -np.inf), (upper, "upper", np.inf))
        )
        try:
            np.broadcast_shapes(lower.shape, upper.shape)
        except ValueError:
            shapes = f"lower has shape {lower.shape}, but upper has shape {upper.shape}."
            raise ValueError(complaint(shapes)) from None
        require(
            lambda low, high: (low <= high) & (low < np.inf) & (high > -np.inf),
            *arrays.cast((lower, upper), arrays.default_dtype()),
            message="lower exceeds upper, so the set is empty.",
        )
        finite = all(arrays.is_traced(b) or np.isfinite(b).all() for b in (lower, upper))
        super().__init__(lower=lower, upper=upper, bounded=finite)


class NonNegative(Box):
    """x ≥ 0.

    >>> cx.NonNegative().project([1.0, -2.0]).tolist()
    [1.0, 0.0]
    """

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)


class LInfBall(Box):
    """‖x‖∞ ≤ radius.

    >>> cx.LInfBall(2.0).project([3.0, -1.0]).tolist()
    [2.0, -1.0]
    """

    def __init__(self, radius: Any = 1.0) -> None:
        radius = arrays.as_number(radius, "radius")
        super().__init__(-radius, radius)
