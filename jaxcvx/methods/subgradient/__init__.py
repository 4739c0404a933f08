"""Methods that need only subgradients."""

from jaxcvx.methods.subgradient.alternating_projections import AlternatingProjections
from jaxcvx.methods.subgradient.descent import EpsilonDescent, SteepestDescent
from jaxcvx.methods.subgradient.directions import CFM, Filtered, Momentum
from jaxcvx.methods.subgradient.geometry import Geometry
from jaxcvx.methods.subgradient.lagrangian import LagrangianDual
from jaxcvx.methods.subgradient.mirror_descent import MirrorDescent
from jaxcvx.methods.subgradient.primal_dual import PrimalDualSubgradient
from jaxcvx.methods.subgradient.subgradient import Subgradient

__all__ = [
    "CFM",
    "AlternatingProjections",
    "EpsilonDescent",
    "Filtered",
    "Geometry",
    "LagrangianDual",
    "MirrorDescent",
    "Momentum",
    "PrimalDualSubgradient",
    "SteepestDescent",
    "Subgradient",
]
