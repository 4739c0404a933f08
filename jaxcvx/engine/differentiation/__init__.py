"""Derivatives of solutions: by the implicit function theorem, or through the iterations."""

from jaxcvx.engine.differentiation.implicit import attach, attach_lanes
from jaxcvx.engine.differentiation.tangents import detached
from jaxcvx.engine.differentiation.unroll import unrolled

__all__ = ["attach", "attach_lanes", "detached", "unrolled"]
