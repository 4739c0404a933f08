"""Every function and method, listed once for the contract tests.

Each module here has a list `FUNCTIONS`, a list `METHODS`, or both, and is found by itself.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

SIZE = 5


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@dataclass
class FunctionCase:
    """`make(t)` builds the function from a positive number t, which may be traced."""

    name: str
    make: Callable[[Any], Any]
    shape: tuple = (SIZE,)
    pytrees: bool = False
    """Whether x may be any pytree."""
    point: Callable[[np.ndarray], Any] = lambda v: v
    """Maps a random array to an argument: into an open domain, or to a symmetric matrix."""


@dataclass
class MethodCase:
    """`problem(centre)` has the minimiser `answer(centre)` for a pytree of entries near ±1."""

    name: str
    make: Callable[[], Any]
    problem: Callable[[Any], Any]
    answer: Callable[[Any], Any] = lambda centre: centre
    accuracy: float = 1e-2
    steps: int = 2000
    converges: bool = True
    """Whether the default tolerance is met within `steps`."""
    pytrees: bool = True


def collect(name):
    modules = (
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    )
    return [case for module in modules for case in getattr(module, name, [])]
