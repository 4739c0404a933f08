"""The methods: one folder for each family, one file for each method."""

from jaxcvx.core.method import Method
from jaxcvx.methods import constrained, curvature, gradient, incremental, polyhedral, subgradient

FAMILIES = subgradient, gradient, incremental, polyhedral, constrained, curvature
_EXPORTS = (getattr(family, name) for family in FAMILIES for name in family.__all__)
METHODS = tuple(dict.fromkeys(k for k in _EXPORTS if isinstance(k, type) and issubclass(k, Method)))
"""Every method that a family exports."""
