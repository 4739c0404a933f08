"""What an eager call with no method named may do in the place of the one loop."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcvx.core.loop import Limits
from jaxcvx.core.solution import Solution
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family


def run(family: Family, limits: Limits, results: Any, lanes: np.ndarray, memory: int) -> np.ndarray:
    """Solve those of `lanes` that a plan can, into `results.store`. Returns the others."""
    return lanes


def solve(call: Call, limits: Limits) -> Solution | None:
    """The solution of one concrete call, or None where no plan applies."""
    return None
