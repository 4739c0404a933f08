"""What a checkpoint belongs to: digests of a call's parts that are the same in every process."""

from __future__ import annotations

import functools
import hashlib
import re
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import sharding
from jaxcvx.core.closure import Program
from jaxcvx.core.loop import Limits
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family


def of_solve(call: Call, limits: Limits) -> dict[str, str]:
    """By the names under which a mismatch is reported."""
    return _digests({"kind of call": "solve", **_parts(call, limits)})


def of_sweep(family: Family, limits: Limits) -> dict[str, str]:
    first = family.first
    shared = first.with_own([None] * len(first.own()))
    parts = {"grid": family.grid, **_parts(shared, limits), "build function": family.program}
    return _digests({"kind of call": "sweep", **parts})


def _parts(call: Call, limits: Limits) -> dict[str, Any]:
    return {
        "problem": call.problem,
        "method": (call.method, call.named),
        "x0": call.x0,
        "tol": limits.tol,
        "max_steps": limits.max_steps,
        "history": limits.stride,
    }


def _digests(parts: dict[str, Any]) -> dict[str, str]:
    found: list[Any] = []
    words = {name: list(_words(part, found, set())) for name, part in parts.items()}
    sums = sharding.to_host([_checksum(array) for array in found])

    def text(word: str | int) -> str:
        return word if isinstance(word, str) else str(sums[word].tolist())

    return {
        k: hashlib.sha256("\0".join(map(text, w)).encode()).hexdigest() for k, w in words.items()
    }


def _words(node: Any, found: list[Any], seen: set[int]) -> Iterator[str | int]:
    """Text that describes `node`. A number stands for the checksum of that array in `found`."""
    inner: Any = ()
    if isinstance(node, jax.Array):
        found.append(node)
        yield from (f"{node.dtype}{node.shape}", len(found) - 1)
    elif isinstance(node, np.ndarray):
        yield f"{node.dtype}{node.shape}{hashlib.sha256(np.ascontiguousarray(node).data).hexdigest()}"
    elif isinstance(node, Program):
        yield _without_addresses(str(node.jaxpr))
    elif isinstance(node, types.FunctionType):
        if id(node) not in seen:
            seen.add(id(node))
            inner = node.__code__, node.__defaults__, _numbers_around(node)
    elif isinstance(node, types.CodeType):
        inner = node.co_code, node.co_names, node.co_consts
    elif isinstance(node, functools.partial):
        inner = node.func, node.args, node.keywords
    elif isinstance(node, set | frozenset):
        yield repr(sorted(map(repr, node)))
    elif hasattr(node, "fingerprint"):
        yield f"{node!r}{node.fingerprint()}"
    elif node is None or jax.tree_util.all_leaves([node]):
        yield _without_addresses(repr(node))
    else:
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        kind, fixed = structure.node_data()  # type: ignore[misc]
        yield f"{kind.__name__}{len(children)}"
        inner = children if fixed is None else [fixed, *children]
    for child in inner:
        yield from _words(child, found, seen)


def _numbers_around(fn: types.FunctionType) -> list[Any]:
    """The arrays and numbers that host code, which JAX cannot trace, takes from its surroundings."""
    near = [cell.cell_contents for cell in fn.__closure__ or ()]
    near += [fn.__globals__.get(name) for name in fn.__code__.co_names]
    return [value for value in near if isinstance(value, jax.Array | np.ndarray | float)]


def _without_addresses(text: str) -> str:
    return re.sub(r" at (0x[0-9a-fA-F]+|\S+:\d+)", "", text)


@jax.jit
def _checksum(array: jax.Array) -> jax.Array:
    """64 bits from the entries and their places. It is a sum, so a sharded array stays where it is."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = array.astype(jnp.uint8) if array.dtype == bool else array
    words = jax.lax.bitcast_convert_type(array, np.dtype(f"u{min(array.dtype.itemsize, 4)}"))
    place = jnp.zeros(words.shape, jnp.uint32)
    for axis, length in enumerate(words.shape):
        place = place * np.uint32(length) + jax.lax.broadcasted_iota(jnp.uint32, words.shape, axis)
    salted = (_mix(_mix(place + np.uint32(salt)) ^ words.astype(jnp.uint32)) for salt in (1, 2**31))
    return jnp.stack([jnp.sum(u, dtype=jnp.uint32) for u in salted])


def _mix(bits: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3: a bijection in which every bit changes about half of them."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
