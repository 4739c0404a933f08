"""Rate studies: methods raced on one problem, and measured against their theorems."""

from jaxcvx.studies.compare import compare
from jaxcvx.studies.comparison import Comparison

__all__ = ["Comparison", "compare"]
