"""Methods that use curvature or coordinates."""

from jaxcvx.methods.curvature.lbfgs import LBFGS

__all__ = ["LBFGS"]
