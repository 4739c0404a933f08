"""Step-size rules and line searches, for the `step_size` of any method. k counts from 1."""

from jaxcvx.steps.adaptive import DistanceOverGradients, Polyak, TargetLevel
from jaxcvx.steps.backtracking import Backtracking
from jaxcvx.steps.curvature import Adaptive
from jaxcvx.steps.fixed import (
    Constant,
    ConstantLength,
    Diminishing,
    DiminishingLength,
    SquareSummable,
    SquareSummableLength,
)
from jaxcvx.steps.rule import StepRule
from jaxcvx.steps.searches.armijo import Armijo, BarzilaiBorwein
from jaxcvx.steps.searches.goldstein import Goldstein
from jaxcvx.steps.searches.wolfe import Exact, Wolfe
from jaxcvx.steps.silver import Silver

__all__ = [
    "Adaptive",
    "Armijo",
    "Backtracking",
    "BarzilaiBorwein",
    "Constant",
    "ConstantLength",
    "Diminishing",
    "DiminishingLength",
    "DistanceOverGradients",
    "Exact",
    "Goldstein",
    "Polyak",
    "Silver",
    "SquareSummable",
    "SquareSummableLength",
    "StepRule",
    "TargetLevel",
    "Wolfe",
]
