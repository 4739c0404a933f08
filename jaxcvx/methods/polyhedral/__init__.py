"""Methods that build outer or inner polyhedral models."""

from jaxcvx.methods.polyhedral.bundle import Bundle
from jaxcvx.methods.polyhedral.frank_wolfe import FrankWolfe

__all__ = ["Bundle", "FrankWolfe"]
