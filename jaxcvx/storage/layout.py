"""The stored form of a pytree: named arrays, and a JSON description of where they belong.

A `Solution` is described by the names of its fields. A field that a file lacks takes its default
and one that is unknown is skipped, so fields can be added without a new format version. Any other
change, a renamed field or a renumbered `Status` included, needs a new `VERSION`, code here that
still reads the older ones, and a stored example of it in the tests.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core.solution import History, Solution

VERSION = 1
_RECORDS: dict[str, Any] = {"solution": Solution, "history": History}
_SEQUENCES = {"tuple": tuple, "list": list}


class CheckpointError(ValueError):
    """A checkpoint or a saved solution is damaged, too new, or belongs to another call."""


def header(kind: str) -> dict[str, Any]:
    return {"format": f"jaxcvx {kind}", "version": VERSION}


def check_header(manifest: Any, kind: str, path: Any) -> None:
    if not isinstance(manifest, dict) or manifest.get("format") != header(kind)["format"]:
        raise CheckpointError(f"{path} is not a jaxcvx {kind}.")
    if (version := manifest.get("version")) not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{path} has format version {version!r}, and this jaxcvx reads up to {VERSION}; "
            "upgrade it."
        )


def encode(tree: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The description of a tree of host arrays, and those of them that have entries."""
    arrays: dict[str, np.ndarray] = {}

    def describe(node: Any) -> Any:
        if isinstance(node, np.ndarray | np.generic):
            array, name = np.asarray(node), str(len(arrays))
            about = {"shape": array.shape, "dtype": array.dtype.name}
            if not array.size:
                return {"array": None, **about}
            # NumPy's files know no bfloat16 and the like.
            arrays[name] = array.view(f"u{array.itemsize}") if array.dtype.kind == "V" else array
            return {"array": name, **about}
        if node is None or isinstance(node, str | int | float):
            return node
        for tag, kind in _RECORDS.items():
            if isinstance(node, kind):
                names = [field.name for field in dataclasses.fields(kind)]
                return {tag: {name: describe(getattr(node, name)) for name in names}}
        if type(node) in _SEQUENCES.values():
            return {type(node).__name__: [describe(item) for item in node]}
        if type(node) is dict:
            return {"dict": [[describe(key), describe(item)] for key, item in node.items()]}
        if jax.tree_util.all_leaves([node]):
            raise TypeError(
                f"Only arrays, numbers and text can be stored, got {type(node).__name__}."
            )
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        return {"node": [[jax.tree_util.keystr(k, simple=True), describe(u)] for k, u in children]}

    return describe(tree), arrays


def decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The reverse of `encode`. Other classes than containers come back as ordered dicts."""
    if not isinstance(node, dict):
        return node
    if "array" in node:
        dtype = np.dtype(getattr(jnp, node["dtype"], node["dtype"]))
        array = np.zeros(0, dtype) if node["array"] is None else np.asarray(arrays[node["array"]])
        return array.view(dtype).reshape(node["shape"])
    ((tag, items),) = node.items()
    if tag in _RECORDS:
        names = {field.name for field in dataclasses.fields(_RECORDS[tag])}
        return _RECORDS[tag](**{k: decode(item, arrays) for k, item in items.items() if k in names})
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](decode(item, arrays) for item in items)
    kind: Any = {"dict": dict, "node": collections.OrderedDict}[tag]
    return kind((decode(key, arrays), decode(item, arrays)) for key, item in items)


def in_classes_of(like: Any, tree: Any) -> Any:
    """The leaves of a decoded tree in the structure of `like`, if it has that many."""
    structure, leaves = jax.tree.structure(like), jax.tree.leaves(tree)
    return structure.unflatten(leaves) if structure.num_leaves == len(leaves) else tree


def solution_like(like: Any, solution: Solution) -> Solution:
    """A decoded solution with its `x` and `dual` in the classes of those of `like`."""
    x, dual = in_classes_of(like.x, solution.x), in_classes_of(like.dual, solution.dual)
    return solution.replace(x=x, dual=dual)
