"""Losses, penalties, sets, and the rules that combine them."""

import jaxcvx.functions.rules  # noqa: F401  (gives the operators of `Function` their meaning)
from jaxcvx.functions.autodiff import Autodiff, FiniteSum
from jaxcvx.functions.losses.classification import Hinge, Logistic
from jaxcvx.functions.losses.regression import LeastSquares
from jaxcvx.functions.max_affine import MaxAffine
from jaxcvx.functions.penalties.entrywise import L1, SquaredL2
from jaxcvx.functions.polynomial import Linear, Quadratic
from jaxcvx.functions.sets.affine import Affine
from jaxcvx.functions.sets.balls import L1Ball, L2Ball, Simplex
from jaxcvx.functions.sets.box import Box, NonNegative

__all__ = [
    "L1",
    "Affine",
    "Autodiff",
    "Box",
    "FiniteSum",
    "Hinge",
    "L1Ball",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "Logistic",
    "MaxAffine",
    "NonNegative",
    "Quadratic",
    "Simplex",
    "SquaredL2",
]
