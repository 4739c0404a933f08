"""The rules that build functions from functions. Importing this gives `+`, `*` and `@` a meaning."""

from jaxcvx.core.function import calculus
from jaxcvx.functions.autodiff import as_function
from jaxcvx.functions.rules.composed import Composed
from jaxcvx.functions.rules.scaled import scale
from jaxcvx.functions.rules.sum import add

calculus.update(function=as_function, add=add, scale=scale, compose=Composed)
