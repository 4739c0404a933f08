"""Certified, batched convex optimisation in JAX."""

from jaxcvx import functions, methods, steps
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.engine.solve import solve
from jaxcvx.engine.sweep import sweep
from jaxcvx.functions import *  # noqa: F403
from jaxcvx.linear import LinearOperator
from jaxcvx.methods.gradient import *  # noqa: F403
from jaxcvx.methods.incremental import *  # noqa: F403
from jaxcvx.methods.subgradient import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Function",
    "LinearOperator",
    "Method",
    "Solution",
    "Status",
    "solve",
    "steps",
    "sweep",
]
__all__ += functions.__all__
__all__ += methods.gradient.__all__
__all__ += methods.incremental.__all__
__all__ += methods.subgradient.__all__
