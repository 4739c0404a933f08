"""Methods for a smooth function plus one with a prox."""

from jaxcvx.methods.gradient.heavy_ball import HeavyBall
from jaxcvx.methods.gradient.nesterov import Nesterov
from jaxcvx.methods.gradient.proximal_gradient import ProximalGradient

ProjectedGradient = ProximalGradient

__all__ = ["HeavyBall", "Nesterov", "ProjectedGradient", "ProximalGradient"]
