"""JAX's cache of compiled programs on disk."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def default_folder() -> Path:
    """jaxcvx's place among the user's caches."""
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(base := os.environ.get(variable, "")):
            return Path(base, "jaxcvx")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxcvx"


def cache_compilation(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that another process need not compile them again.

    This sets JAX's own cache for the whole process. The default folder is one that JAX was already
    given, or else `jaxcvx` among the user's caches. It holds machine code, so nobody else should be
    able to write to it. A program with a derivative is stored only while `cx.DerivativeWarning` is
    filtered to "ignore", because JAX stores no program that can call back to warn.
    """
    if folder is not None or jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(default_folder() if folder is None else folder).expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX keeps only what took a second to compile, and a sweep has programs that take less.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks at these settings only once
