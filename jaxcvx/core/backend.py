"""What is tuned to a back end. The numbers for a CPU are measured; an accelerator only gets width."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

UNLIMITED = 2**30
LONG_COPY = 2**20
"""Entries, from which on a needless copy shows in the time of a step."""
LEAST_WORK = 2**22
"""Multiplications in a pass over the data. Below this, more lanes in a block cost no time."""


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiler_options(effort: int, staged_sums: bool = True) -> dict[str, Any]:
    """For the outermost program of an eager call. They change nothing but the order of additions.

    An `effort` of 2 gives the fastest code. At 1 it compiles sooner, and entrywise work is about a
    quarter slower. At 0 it compiles sooner still, for a program that runs once on little data.

    XLA adds up a long axis in stages of 32 entries, with a kernel for each stage. Without
    `staged_sums` a program compiles a third sooner, and a sum of thousands of terms is off by some
    ten roundings and not by one.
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
    if not staged_sums:
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options


def computed_once(flag: jax.Array) -> jax.Array:
    """`flag`, for a condition that has a long formula and many uses.

    XLA copies cheap arithmetic into each kernel that needs it, and compiles every copy. It does not
    copy a square root, nor what comes before one.
    """
    return jnp.sqrt(flag.astype(jnp.float32)) > 0


def update_if(due: jax.Array, update: Callable[[Any], Any], old: Any) -> Any:
    """`update(old)` if that is due, and otherwise `old`.

    On a CPU a branch copies what it hands back, so large arrays go through a loop of at most one trip.
    """
    if not _is_cpu() or sum(leaf.size for leaf in jax.tree.leaves(old)) < LONG_COPY:
        return lax.cond(due, update, lambda same: same, old)
    return lax.while_loop(lambda u: u[0], lambda u: (u[0] & False, update(u[1])), (due, old))[1]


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
