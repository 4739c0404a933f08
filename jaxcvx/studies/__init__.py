"""Rate studies: methods raced against their theorems, and their exact worst cases."""

from jaxcvx.studies.compare import compare
from jaxcvx.studies.comparison import Comparison
from jaxcvx.studies.estimation.worst_case import WorstCase, worst_case

__all__ = ["Comparison", "WorstCase", "compare", "worst_case"]
