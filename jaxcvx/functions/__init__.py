"""Losses, penalties, sets, and the rules that combine them."""

import jaxcvx.functions.rules  # noqa: F401  (gives the operators of `Function` their meaning)
from jaxcvx.functions.autodiff import Autodiff, FiniteSum
from jaxcvx.functions.losses.classification import Hinge, Logistic, SquaredHinge
from jaxcvx.functions.losses.deviance import NegativeBinomial, Tweedie
from jaxcvx.functions.losses.exponential import Poisson, Softmax
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.losses.regression import LeastSquares
from jaxcvx.functions.losses.robust import AbsoluteError, Huber, Quantile
from jaxcvx.functions.losses.row_loss import RowLoss
from jaxcvx.functions.max_affine import MaxAffine, SmoothMaxAffine
from jaxcvx.functions.max_eigenvalue import MaxEigenvalue
from jaxcvx.functions.oracle import Oracle
from jaxcvx.functions.penalties.barriers import LogBarrier, NegativeLogDet
from jaxcvx.functions.penalties.entropy import NegativeEntropy
from jaxcvx.functions.penalties.entrywise import L1, SquaredL2
from jaxcvx.functions.penalties.group import GroupL2, SparseGroupL1
from jaxcvx.functions.penalties.ordered import Nuclear, SortedL1
from jaxcvx.functions.penalties.total_variation import TotalVariation
from jaxcvx.functions.penalties.vector_norms import L2, LInf
from jaxcvx.functions.polynomial import Linear, Quadratic
from jaxcvx.functions.rules.conjugate import Conjugate
from jaxcvx.functions.rules.envelope import Distance, MoreauEnvelope
from jaxcvx.functions.rules.maximum import Maximum
from jaxcvx.functions.rules.separable import Separable
from jaxcvx.functions.rules.translated import Translated
from jaxcvx.functions.sets.affine import Affine, Polyhedron
from jaxcvx.functions.sets.balls import L1Ball, L2Ball, Simplex
from jaxcvx.functions.sets.box import Box, LInfBall, NonNegative
from jaxcvx.functions.sets.cones import MonotoneCone, PSDCone, SecondOrderCone
from jaxcvx.functions.sets.constraint import Equality, Inequality
from jaxcvx.functions.sets.halfspace import Halfspace, Hyperplane
from jaxcvx.functions.sets.matrix_balls import NuclearBall, Spectraplex
from jaxcvx.functions.sets.section import BoxSection
from jaxcvx.functions.sets.transport import TransportPolytope

__all__ = [
    "L1",
    "L2",
    "AbsoluteError",
    "Affine",
    "Autodiff",
    "Box",
    "BoxSection",
    "Conjugate",
    "Distance",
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
    "LInf",
    "LInfBall",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "Logistic",
    "Loss",
    "MaxAffine",
    "MaxEigenvalue",
    "Maximum",
    "MonotoneCone",
    "MoreauEnvelope",
    "NegativeBinomial",
    "NegativeEntropy",
    "NegativeLogDet",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Oracle",
    "PSDCone",
    "Poisson",
    "Polyhedron",
    "Quadratic",
    "Quantile",
    "RowLoss",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "SmoothMaxAffine",
    "Softmax",
    "SortedL1",
    "SparseGroupL1",
    "Spectraplex",
    "SquaredHinge",
    "SquaredL2",
    "TotalVariation",
    "Translated",
    "TransportPolytope",
    "Tweedie",
]
