"""Certified, batched convex optimisation in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxcvx import functions, methods, selection, steps, studies
from jaxcvx.core.cache import cache_compilation
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.solution import ConvergenceWarning, DerivativeWarning, Solution, Status
from jaxcvx.duality.split import split
from jaxcvx.engine.explain import explain
from jaxcvx.engine.solve import solve
from jaxcvx.engine.sweep import sweep
from jaxcvx.functions import *  # noqa: F403
from jaxcvx.interop import Optax, to_optax
from jaxcvx.linear import LinearOperator, shard_rows, stream
from jaxcvx.methods.constrained import *  # noqa: F403
from jaxcvx.methods.curvature import *  # noqa: F403
from jaxcvx.methods.gradient import *  # noqa: F403
from jaxcvx.methods.incremental import *  # noqa: F403
from jaxcvx.methods.polyhedral import *  # noqa: F403
from jaxcvx.methods.subgradient import *  # noqa: F403
from jaxcvx.selection import *  # noqa: F403
from jaxcvx.storage import Checkpoint, CheckpointError, load, save
from jaxcvx.studies import *  # noqa: F403

if TYPE_CHECKING:
    from jaxcvx import io, plot, problems

__version__ = "0.1.0"

__all__ = [
    "Checkpoint",
    "CheckpointError",
    "ConvergenceWarning",
    "DerivativeWarning",
    "Function",
    "LinearOperator",
    "Method",
    "Optax",
    "Report",
    "Solution",
    "Status",
    "cache_compilation",
    "explain",
    "io",
    "load",
    "plot",
    "problems",
    "save",
    "shard_rows",
    "solve",
    "split",
    "steps",
    "stream",
    "sweep",
    "to_optax",
]
__all__ += functions.__all__ + selection.__all__ + studies.__all__
__all__ += [name for family in methods.FAMILIES for name in family.__all__]


def __getattr__(name: str) -> ModuleType:
    """Modules that a solve does not need are imported when they are first named."""
    if name not in ("cvxpy", "io", "plot", "problems", "sklearn"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
