"""Derivatives of solutions: by the implicit function theorem, or through the iterations."""

from jaxcvx.differentiation.implicit import attach
from jaxcvx.differentiation.tangents import detached, warnings_are_shown
from jaxcvx.differentiation.unroll import unrolled

__all__ = ["attach", "detached", "unrolled", "warnings_are_shown"]
