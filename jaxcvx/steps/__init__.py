"""Step-size rules and line searches, for the `step_size` of any method. k counts from 1."""

from jaxcvx.steps.adaptive import DistanceOverGradients, Polyak
from jaxcvx.steps.backtracking import Backtracking
from jaxcvx.steps.fixed import (
    Constant,
    ConstantLength,
    Diminishing,
    DiminishingLength,
    SquareSummable,
)

__all__ = [
    "Backtracking",
    "Constant",
    "ConstantLength",
    "Diminishing",
    "DiminishingLength",
    "DistanceOverGradients",
    "Polyak",
    "SquareSummable",
]
