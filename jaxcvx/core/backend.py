"""What is tuned to a back end. The numbers for a CPU are measured; an accelerator only gets width."""

from __future__ import annotations

from typing import Any

import jax

UNLIMITED = 2**30
LEAST_WORK = 2**22
"""Multiplications in a pass over the data. Below this, more lanes in a block cost no time."""


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiler_options(effort: int) -> dict[str, Any]:
    """For the outermost program of an eager call. None of them changes what is computed.

    An `effort` of 2 gives the fastest code. At 1 it compiles sooner, and entrywise work is about a
    quarter slower. At 0 it compiles sooner still, for a program that runs once on little data.
    """
    if not _is_cpu():
        return {}
    # XLA hands each sum and the arithmetic before it to a library, for which it first writes every
    # constant out as a whole array. That triples the time of a pass over the rows.
    options: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    }
    if effort < 2:
        options["xla_cpu_use_fusion_emitters"] = False
    if not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = min(effort, 1)
    return options


def path_lanes(work: int, precomputed: bool, sparse: bool) -> int:
    """The lanes in a block of a path, if one lane's pass takes `work` multiplications.

    On a CPU, fewer lanes leave a product waiting for memory, and more must share a larger working
    set and start further from their solutions. With a `precomputed` Gram matrix only the passes count.
    A `sparse` product gathers the lanes' entries, which must stay in the cache.
    """
    least = 32 if precomputed else 4 if sparse else 8
    return max(least, LEAST_WORK // work) if _is_cpu() else UNLIMITED


def lockstep_lanes() -> int:
    """The lanes that factor matrices of their own together. On a CPU those must stay in the cache."""
    return 32 if _is_cpu() else UNLIMITED


def rows_at_once() -> int:
    """The rows of X in one term of a Gram matrix. On a CPU they must stay in the cache."""
    return 1024 if _is_cpu() else 2**16
