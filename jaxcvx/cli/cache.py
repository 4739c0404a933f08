"""JAX's persistent compilation cache, so that only the first run of a command compiles."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path

import jax


def folder() -> Path:
    """jaxcvx's place among the user's caches."""
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(base := os.environ.get(variable, "")):
            return Path(base, "jaxcvx")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxcvx"


def turn_on() -> None:
    """Whatever the user has told JAX stands, and a folder that cannot be made means no cache."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            # The cache holds machine code, so nobody else may write to it.
            folder().mkdir(0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder()))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX keeps only what took a second to compile, and a sweep is many programs that take less.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
