"""The rules that build functions from functions."""

from jaxcvx.functions.autodiff import as_function
from jaxcvx.functions.rules.composed import Composed
from jaxcvx.functions.rules.scaled import scale
from jaxcvx.functions.rules.sum import add

__all__ = ["Composed", "add", "as_function", "scale"]
