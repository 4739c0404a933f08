"""`jit` for the outermost program of an eager call, which may carry options for the compiler."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import backend
from jaxcvx.core.arrays import is_traced


def is_eager() -> bool:
    """Whether a JAX operation runs now, rather than being staged into someone's `jit` or `scan`."""
    return not isinstance(-_probe(), jax.core.Tracer)


@functools.cache
def _probe() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jnp.zeros((), jnp.int32)


@functools.cache
def _known(name: str, value: Any) -> bool:
    """Options come and go between versions of XLA, and none of these changes what is computed."""
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


class program:
    """`jax.jit`. Only an outermost program takes options, so a traced call has none."""

    def __init__(self, fn: Callable[..., Any], **jit_options: Any) -> None:
        functools.update_wrapper(self, fn)
        self._jit = functools.partial(jax.jit, fn, **jit_options)
        self._nested = self._jit()

    @functools.cached_property
    def outermost(self) -> Any:
        options = {k: v for k, v in backend.compiler_options().items() if _known(k, v)}
        return self._jit(compiler_options=options) if options else self._nested

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        staged = not is_eager() or is_traced((args, kwargs))
        return (self._nested if staged else self.outermost)(*args, **kwargs)
