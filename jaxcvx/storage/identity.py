"""What a checkpoint belongs to: digests of a call that are the same in every process.

Each part of the call has a digest for every node of its pytree, under the node's path. Only the
paths that both sides have are compared, so a class may gain a field in a later release.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import re
import types
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import sharding
from jaxcvx.core.closure import Program
from jaxcvx.core.module import Module

Identity: TypeAlias = dict[str, dict[str, str]]
"""By the names under which a mismatch is reported, and then by path."""

_UNSEEN = "_layout", "_valid", "_host_"
KIND, CODE, VALUES = "kind of call", "code of build", "build function"


def differences(saved: Identity, now: Identity) -> list[str]:
    """The parts in which two calls differ."""
    others = [
        part
        for part, digests in now.items()
        if any(saved.get(part, {}).get(path, own) != own for path, own in digests.items())
    ]
    # Either shows that `build` is the same: another release traces it to other code, and another
    # processor may round its values otherwise.
    fine = {CODE} if CODE in others else {VALUES}
    return [KIND] if KIND in others else [part for part in others if part not in fine]


def of_parts(parts: dict[str, Any]) -> Identity:
    return {
        name: {path: digest(list(words)) for path, words in _nodes(part, "")}
        for name, part in parts.items()
    }


def _nodes(node: Any, path: str) -> Iterator[tuple[str, Iterator[Any]]]:
    """Each path below `node`, with what describes the node there."""
    if isinstance(node, Module):
        yield path, _words((type(node).__name__, _code_of(type(node))), set())
        children = {f".{k}": u for k, u in vars(node).items() if not k.startswith(_UNSEEN)}
    elif isinstance(node, tuple | list):
        yield path, _words(len(node), set())
        children = {f"[{k}]": u for k, u in enumerate(node)}
    else:
        yield path, _words(node, set())
        children = {}
    for step, child in children.items():
        yield from _nodes(child, path + step)


def _code_of(kind: type) -> list[Any]:
    """The methods and numbers of a class that the user wrote."""
    own = (base for base in kind.__mro__[:-1] if not base.__module__.startswith("jaxcvx."))
    named = (item for base in own for item in vars(base).items() if item[0] != "__firstlineno__")
    members = (getattr(u, "fget", u) for _, u in named)
    kinds: Any = types.FunctionType, int, float
    return [inspect.unwrap(u) for u in members if isinstance(u, kinds)]


def digest(words: list[Any]) -> str:
    text = (word if isinstance(word, str) else str(word.tolist()) for word in words)
    return hashlib.sha256("\0".join(text).encode()).hexdigest()[:16]


def _words(node: Any, seen: set[int]) -> Iterator[Any]:
    """Text and checksums that describe `node`."""
    inner: Any = ()
    if isinstance(node, jax.Array):
        yield from (f"{node.dtype}{node.shape}", sharding.to_host(checksum(node)))
    elif isinstance(node, np.ndarray):
        yield from (f"{node.dtype}{node.shape}", hashlib.sha256(node.tobytes()).hexdigest())
    elif isinstance(node, Program):
        yield _without_addresses(str(node.jaxpr))
        inner = _hidden_in(node.jaxpr)
    elif isinstance(node, types.FunctionType):
        if id(node) not in seen and not str(node.__module__).startswith("jaxcvx."):
            seen.add(id(node))
            inner = node.__code__, node.__defaults__, _numbers_around(node)
    elif isinstance(node, types.CodeType):
        inner = node.co_code, node.co_names, node.co_consts
    elif isinstance(node, functools.partial):
        inner = node.func, node.args, node.keywords
    elif isinstance(node, set | frozenset):
        yield repr(sorted(map(repr, node)))
    elif isinstance(node, jax.sharding.Mesh):
        yield repr(dict(node.shape))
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
        yield from _words(child, seen)


def _hidden_in(jaxpr: Any) -> Iterator[Any]:
    """The arrays that an inner `jit` closes over, which the text of a jaxpr leaves out."""
    for equation in jaxpr.eqns:
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from getattr(value, "consts", ())
                yield from _hidden_in(value)


def _numbers_around(fn: types.FunctionType) -> list[Any]:
    """The arrays and numbers that host code, which JAX cannot trace, takes from its surroundings."""
    near = [cell.cell_contents for cell in fn.__closure__ or ()]
    near += [fn.__globals__.get(name) for name in fn.__code__.co_names]
    return [value for value in near if isinstance(value, jax.Array | np.ndarray | float)]


def _without_addresses(text: str) -> str:
    return re.sub(r" at (0x[0-9a-fA-F]+|\S+:\d+)", "", text)


@jax.jit
def checksum(array: jax.Array) -> jax.Array:
    """64 bits from the entries and their places. It is a sum, so a sharded array stays where it is."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = array.astype(jnp.uint8) if array.dtype == bool else array
    words = jax.lax.bitcast_convert_type(array, np.dtype(f"u{min(array.dtype.itemsize, 4)}"))
    place = jnp.zeros(words.shape, jnp.uint32)
    for axis, length in enumerate(words.shape):
        place = place * np.uint32(length) + jax.lax.broadcasted_iota(jnp.uint32, words.shape, axis)
    salted = (mix(mix(place + np.uint32(salt)) ^ words.astype(jnp.uint32)) for salt in (1, 2**31))
    return jnp.stack([jnp.sum(u, dtype=jnp.uint32) for u in salted])


def mix(bits: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3: a bijection in which every bit changes about half of them."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
