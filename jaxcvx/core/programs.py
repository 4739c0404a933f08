"""`jit` for the outermost program of an eager call, which may carry options for the compiler."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxcvx.core import backend
from jaxcvx.core.arrays import is_traced

ONCE, LOOP = (0, 1), (1, 2)
"""The efforts for a program that runs once in a call, and for one that takes a method's steps."""
MOST_PROGRAMS = 64
LITTLE_DATA = 3 * 2**17
LONGEST_PLAIN_SUM = 4096
on_compile: ContextVar[Callable[[], None]] = ContextVar("on_compile", default=lambda: None)
"""Called before an eager call compiles a program."""
_brief: ContextVar[bool] = ContextVar("brief", default=False)


@contextlib.contextmanager
def brief(holds: bool) -> Iterator[None]:
    """A context for work that takes far less time than optimising its code would."""
    token = _brief.set(holds or _brief.get())
    try:
        yield
    finally:
        _brief.reset(token)


def is_eager() -> bool:
    """Whether a JAX operation runs now, rather than being staged into someone's `jit` or `scan`."""
    return not isinstance(checkpoint_name(np.int32(0), "probe"), jax.core.Tracer)


@functools.cache
def _known(*options: tuple[str, Any]) -> frozenset[str]:
    """The names of those that this version of XLA has."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError):
        return frozenset().union(*map(_known, options if len(options) > 1 else ()))
    return frozenset(dict(options))


class program:
    """`jax.jit`. Only an outermost program takes options, so a traced call has none.

    Each compiled program holds memory maps, of which Linux allows a process some 65,000. So only the
    `MOST_PROGRAMS` outermost ones that were used last are kept.
    """

    def __init__(
        self, fn: Callable[..., Any], efforts: tuple[int, int] = ONCE, **jit_options: Any
    ) -> None:
        """`efforts` are those of `backend.compiler_options`, on little data and on much."""
        self._efforts = efforts
        functools.update_wrapper(self, fn)
        self._fn, self._jit_options, self._nested = fn, jit_options, jax.jit(fn, **jit_options)

    def _outermost(self, arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        effort = 0 if _brief.get() else self._efforts[sum(map(math.prod, shapes)) > LITTLE_DATA]
        return _compiled(self, structure, shapes, _is_double(leaves), effort)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        staged = not is_eager() or is_traced((args, kwargs))
        return (self._nested if staged else self._outermost((args, kwargs)))(*args, **kwargs)

    def lower(self, *args: Any) -> Any:
        return self._outermost((args, {})).lower(*args)

    def eval_shape(self, *args: Any) -> Any:
        return self._outermost((args, {})).eval_shape(*args)


def _is_double(leaves: list[Any]) -> bool:
    """Whether the work is in float64. A few arrays, such as a Hessian, may be in the other type."""
    types = [str(getattr(leaf, "dtype", "")) for leaf in leaves]
    return types.count("float64") > types.count("float32")


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _compiled(owner: program, structure: Any, shapes: Any, double: bool, effort: int) -> Any:
    """JAX keeps a function's programs for as long as the function lives, so each gets its own."""
    on_compile.get()()
    own = functools.wraps(owner._fn)(lambda *args, **kwargs: owner._fn(*args, **kwargs))
    # In float32 the bounds have no room for the rounding of a plain sum.
    staged = not double or any(length > LONGEST_PLAIN_SUM for shape in shapes for length in shape)
    wanted = backend.compiler_options(effort, staged)
    known = _known(*backend.compiler_options(0, False).items())
    options = {name: value for name, value in wanted.items() if name in known}
    return jax.jit(own, compiler_options=options or None, **owner._jit_options)
