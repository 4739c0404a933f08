"""Methods that build outer or inner polyhedral models."""

from jaxcvx.methods.polyhedral.approximation import PolyhedralApproximation
from jaxcvx.methods.polyhedral.bundle import Bundle
from jaxcvx.methods.polyhedral.cutting_plane import CuttingPlane
from jaxcvx.methods.polyhedral.frank_wolfe import FrankWolfe
from jaxcvx.methods.polyhedral.level import LevelBundle
from jaxcvx.methods.polyhedral.simplicial import SimplicialDecomposition
from jaxcvx.methods.polyhedral.spectral import SpectralBundle

__all__ = [
    "Bundle",
    "CuttingPlane",
    "FrankWolfe",
    "LevelBundle",
    "PolyhedralApproximation",
    "SimplicialDecomposition",
    "SpectralBundle",
]
