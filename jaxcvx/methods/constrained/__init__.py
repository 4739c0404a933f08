"""Splitting, multiplier and interior-point methods."""

from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.methods.constrained.interior_point import InteriorPoint
from jaxcvx.methods.constrained.pdhg import PDHG

__all__ = ["PDHG", "ConeConstraint", "InteriorPoint"]
