"""Methods that use curvature or coordinates."""

from jaxcvx.functions.nonlinear_least_squares import NonlinearLeastSquares
from jaxcvx.methods.curvature.asynchronous import Asynchronous
from jaxcvx.methods.curvature.bfgs import BFGS, DFP
from jaxcvx.methods.curvature.conjugate_gradient import ConjugateGradient
from jaxcvx.methods.curvature.coordinate_descent import CoordinateDescent
from jaxcvx.methods.curvature.gauss_newton import GaussNewton
from jaxcvx.methods.curvature.incremental_newton import IncrementalGaussNewton, IncrementalNewton
from jaxcvx.methods.curvature.lbfgs import LBFGS
from jaxcvx.methods.curvature.manifold import ManifoldSuboptimization
from jaxcvx.methods.curvature.nelder_mead import NelderMead
from jaxcvx.methods.curvature.newton import Newton
from jaxcvx.methods.curvature.proximal_newton import ProximalNewton
from jaxcvx.methods.curvature.scaled_gradient import ScaledGradient
from jaxcvx.methods.curvature.trust_region import TrustRegion

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "Asynchronous",
    "ConjugateGradient",
    "CoordinateDescent",
    "GaussNewton",
    "IncrementalGaussNewton",
    "IncrementalNewton",
    "ManifoldSuboptimization",
    "NelderMead",
    "Newton",
    "NonlinearLeastSquares",
    "ProximalNewton",
    "ScaledGradient",
    "TrustRegion",
]
