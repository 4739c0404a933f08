"""`jit` for the outermost program of an eager call, which may carry options for the compiler."""

from __future__ import annotations

import contextlib
import functools
import threading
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


class Program:
    """A function under `jit`. Only an outermost program takes options, so a traced call has none."""

    def __init__(self, fn: Callable[..., Any], quick: bool, **jit_options: Any) -> None:
        functools.update_wrapper(self, fn)
        self._jit, self._quick = functools.partial(jax.jit, fn, **jit_options), quick
        self._nested, self._compiling = self._jit(), threading.Lock()
        self._begun: set[int] = set()

    @functools.cached_property
    def _outermost(self) -> Any:
        if jax.default_backend() != "cpu":
            return self._nested
        options: dict[str, Any] = OPTIONS | (QUICK_TO_COMPILE if self._quick else {})
        if jax.config.read("jax_disable_most_optimizations"):
            options.pop("xla_backend_optimization_level", None)
        return self._jit(compiler_options={k: v for k, v in options.items() if _known(k, v)})

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not is_eager() or is_traced((args, kwargs)):
            return self._nested(*args, **kwargs)
        with self._compiling:  # only waits for what `ahead` began
            pass
        return self._outermost(*args, **kwargs)

    def ahead(self, *args: Any) -> bool:
        """Begin to compile for arguments like these in another thread; False if done before."""
        leaves, structure = jax.tree.flatten(args)
        key = hash((structure, *map(jax.typeof, leaves)))
        if key in self._begun:
            return False
        self._begun.add(key)
        lowered = self._outermost.lower(*args)

        def work() -> None:
            try:
                with contextlib.suppress(Exception):  # the call itself will raise it
                    lowered.compile()
            finally:
                self._compiling.release()

        self._compiling.acquire()
        threading.Thread(target=work).start()
        return True


def program(quick: bool = True, **jit_options: Any) -> Callable[[Any], Program]:
    """The decorator that makes a `Program`."""
    return lambda fn: Program(fn, quick, **jit_options)
