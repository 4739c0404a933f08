"""Rate studies: methods raced on one problem, and measured against their theorems."""

from jaxcvx.engine.rates.compare import compare
from jaxcvx.engine.rates.comparison import Comparison, Course

__all__ = ["Comparison", "Course", "compare"]
