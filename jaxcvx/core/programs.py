"""`jit` for the outermost program of an eager call, which may carry options for the compiler."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core.arrays import is_traced

OPTIONS = {
    # On a CPU, XLA hands each sum and the arithmetic before it to a library, for which it first
    # writes every constant out as a whole array. That triples the time of a pass over the rows.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
"""For programs whose time goes to matrix products: they compile in about half the time."""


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


def program(quick: bool = True, **jit_options: Any) -> Callable[[Any], Any]:
    """A decorator like `jit`. Only an outermost program takes options, so a traced call has none."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(fn, **jit_options)

        @functools.cache
        def outermost() -> Any:
            if jax.default_backend() != "cpu":
                return nested
            options: dict[str, Any] = OPTIONS | (QUICK_TO_COMPILE if quick else {})
            if jax.config.read("jax_disable_most_optimizations"):
                options.pop("xla_backend_optimization_level", None)
            known = {name: value for name, value in options.items() if _known(name, value)}
            return jax.jit(fn, compiler_options=known, **jit_options)

        @functools.wraps(fn)
        def call(*args: Any, **kwargs: Any) -> Any:
            eager = is_eager() and not is_traced((args, kwargs))
            return (outermost() if eager else nested)(*args, **kwargs)

        return call

    return decorate
