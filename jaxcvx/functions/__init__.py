"""Losses, penalties, sets, and the rules that combine them."""

import jaxcvx.functions.rules  # noqa: F401  (gives the operators of `Function` their meaning)
from jaxcvx.functions.autodiff import Autodiff, FiniteSum
from jaxcvx.functions.losses.classification import Hinge, Logistic
from jaxcvx.functions.losses.regression import LeastSquares
from jaxcvx.functions.losses.robust import AbsoluteError, Huber, Quantile
from jaxcvx.functions.max_affine import MaxAffine
from jaxcvx.functions.oracle import Oracle
from jaxcvx.functions.penalties.entrywise import L1, SquaredL2
from jaxcvx.functions.penalties.group import GroupL2, SparseGroupL1
from jaxcvx.functions.polynomial import Linear, Quadratic
from jaxcvx.functions.sets.affine import Affine, Polyhedron
from jaxcvx.functions.sets.balls import L1Ball, L2Ball, Simplex
from jaxcvx.functions.sets.box import Box, NonNegative
from jaxcvx.functions.sets.cones import PSDCone, SecondOrderCone
from jaxcvx.functions.sets.constraint import Equality, Inequality
from jaxcvx.functions.sets.halfspace import Halfspace, Hyperplane

__all__ = [
    "L1",
    "AbsoluteError",
    "Affine",
    "Autodiff",
    "Box",
    "Equality",
    "FiniteSum",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Inequality",
    "L1Ball",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "Logistic",
    "MaxAffine",
    "NonNegative",
    "Oracle",
    "PSDCone",
    "Polyhedron",
    "Quadratic",
    "Quantile",
    "SecondOrderCone",
    "Simplex",
    "SparseGroupL1",
    "SquaredL2",
]
