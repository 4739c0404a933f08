"""Methods for a smooth function plus one with a prox."""

from jaxcvx.methods.gradient.heavy_ball import HeavyBall
from jaxcvx.methods.gradient.item import ITEM
from jaxcvx.methods.gradient.nesterov import Nesterov
from jaxcvx.methods.gradient.ogm import OGM
from jaxcvx.methods.gradient.proximal_gradient import ProximalGradient
from jaxcvx.methods.gradient.triple_momentum import TripleMomentum

ProjectedGradient = ProximalGradient

__all__ = [
    "ITEM",
    "OGM",
    "HeavyBall",
    "Nesterov",
    "ProjectedGradient",
    "ProximalGradient",
    "TripleMomentum",
]
