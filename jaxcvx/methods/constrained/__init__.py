"""Splitting, multiplier and interior-point methods."""

from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.methods.constrained.admm import ADMM
from jaxcvx.methods.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxcvx.methods.constrained.interior_point import InteriorPoint
from jaxcvx.methods.constrained.lagrangian import LagrangianMethod
from jaxcvx.methods.constrained.pdhg import PDHG
from jaxcvx.methods.constrained.penalties import ExactPenalty
from jaxcvx.methods.constrained.proximal_point import ProximalPoint
from jaxcvx.methods.constrained.sqp import SQP

__all__ = [
    "ADMM",
    "PDHG",
    "SQP",
    "AugmentedLagrangian",
    "ConeConstraint",
    "ExactPenalty",
    "InteriorPoint",
    "LagrangianMethod",
    "ProximalPoint",
]
