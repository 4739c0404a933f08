"""Methods that need only subgradients."""

from jaxcvx.methods.subgradient.subgradient import Subgradient

__all__ = ["Subgradient"]
