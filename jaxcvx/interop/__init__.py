"""Bridges to optax, in both directions."""

from jaxcvx.interop.optax_method import Optax
from jaxcvx.interop.transformation import to_optax

__all__ = ["Optax", "to_optax"]
