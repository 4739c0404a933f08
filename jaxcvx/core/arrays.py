"""Turning what users pass into arrays, and bringing everything to one dtype."""

from __future__ import annotations

import math
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import sharding
from jaxcvx.core.module import Module, complaint, require
from jaxcvx.core.tree import Tree

CHECKED_IN_PLACE = 2**14
"""Entries. A device array of this size is checked where it is; for less, that costs a program."""
ALIGNMENT = 64
"""Bytes. XLA uses host memory in place only if it starts at a multiple of this."""


class KeepsDtypes(Module):
    """A module whose leaves `cast` leaves alone."""


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def default_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def full_precision() -> Any:
    """A context without TF32 or bfloat16 products. Bounds rest on what steps leave in the state."""
    return jax.default_matmul_precision("highest")


def is_float(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)


def declared_dtype(*values: Any) -> np.dtype | None:
    """The widest dtype among float arrays. Lists, numbers and integers declare none."""
    dtypes = []
    for value in values:
        if hasattr(value, "to_numpy"):
            value = value.to_numpy()
        if isinstance(value, np.dtype):
            dtypes.append(value)
        elif is_float(value) and value.shape and not getattr(value, "weak_type", False):
            dtypes.append(value.dtype)
    if not dtypes:
        return None
    widest = np.float64 if max(np.dtype(d).itemsize for d in dtypes) > 4 else np.float32
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def _from_table(value: Any, name: str) -> Any:
    """A data frame as an array, with any column at fault named; anything else as it is."""
    if not (hasattr(value, "columns") and hasattr(value, "items")):
        return value
    kinds = set(value.dtypes)
    if len(kinds) <= 1 and all(isinstance(k, np.dtype) and k.kind in "fiub" for k in kinds):
        return value  # one block, which needs no copy
    columns = []
    for label, column in value.items():
        if column.isna().any():
            raise ValueError(complaint(f"{name}: the column {label!r} has missing values."))
        columns.append(numeric(column, f"{name}: the column {label!r}"))
    return np.column_stack(columns)


def numeric(value: Any, name: str) -> Any:
    """`value` as a real NumPy array, unless it is traced or split over devices."""
    if is_traced(value):
        array = sharding.automatic(jnp.asarray(value))
    elif sharding.is_split(value):
        array = sharding.automatic(value)
    else:
        value = _from_table(value, name)
        if np.ma.is_masked(value):
            remedy = "fill them in, or drop their rows"
            raise ValueError(complaint(f"{name} has masked entries, which are missing; {remedy}."))
        try:
            array = np.asarray(value)
            if array.dtype == object and value is not None:
                words = any(isinstance(u, str) and not u[-1:].isdigit() for u in array.flat[:100])
                array = array.astype(str if words else np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(complaint(f"{name} must be an array of numbers ({error}).")) from None
    if array.dtype.kind in "US" and array.ndim:
        remedy = "turn labels into integers, as np.unique(..., return_inverse=True) does"
        raise TypeError(complaint(f"{name} must hold numbers, but holds strings; {remedy}."))
    if array.dtype.kind == "c":
        raise TypeError(complaint(f"{name} is complex; only real numbers are supported."))
    if array.dtype.kind not in "fiub" and not is_float(array):
        raise TypeError(complaint(f"{name} must hold numbers, got {type(value).__name__}."))
    return array


def on_device(array: Any, dtype: Any = None) -> jax.Array:
    """A JAX array that stays concrete inside someone's trace, so that lanes can share it."""
    if not isinstance(array, np.ndarray | np.generic) and not (dtype and np.isscalar(array)):
        with jax.ensure_compile_time_eval():
            return jnp.asarray(sharding.automatic(array), dtype)
    # `jnp.asarray` would compile a program for each shape.
    host = np.asarray(array)
    copy = aligned_zeros(host.shape, dtype or host.dtype)
    with np.errstate(over="ignore"):
        copy[...] = host
    return handed_over(copy)


def zeros(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """`jnp.zeros` with nothing to compile."""
    return handed_over(aligned_zeros(shape, dtype))


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that the CPU back end takes as it is. Its own copy takes four times as long as ours."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    raw = np.zeros(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start - ALIGNMENT].view(dtype).reshape(shape)


def handed_over(array: np.ndarray) -> jax.Array:
    """`on_device` for an array that nobody will write to again."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def all_finite(array: Any) -> Any:
    # A finite sum proves it in one pass, without a mask of the size of the data.
    if isinstance(array, np.ndarray) and np.isfinite(array.sum()):
        return True
    return abs(array) < np.inf


def as_array(
    value: Any,
    name: str,
    *,
    shape: tuple[int | None, ...] | None = None,
    dtype: Any = None,
    finite: bool = True,
) -> jax.Array:
    """A constructor's argument as a checked float array. None in `shape` allows any length."""
    large = isinstance(value, jax.Array) and is_float(value) and value.size >= CHECKED_IN_PLACE
    array = sharding.automatic(value) if large else numeric(value, name)
    if shape is not None and (
        array.ndim != len(shape)
        or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        wanted = "(rows, columns)" if shape == (None, None) else str(shape).replace("None", "n")
        raise ValueError(complaint(f"{name} has shape {array.shape}, but {wanted} is needed."))
    dtype = dtype or declared_dtype(array) or default_dtype()
    if isinstance(array, jax.Array) and not is_traced(array):
        with jax.ensure_compile_time_eval():
            array = on_device(array, dtype)
            if np.isfinite(np.asarray(array.sum())):  # only this one number leaves the device
                return array
    else:
        with np.errstate(over="ignore"):
            given, array = array, array.astype(dtype, copy=False)
        narrowed = finite and isinstance(given, np.ndarray) and given.itemsize > array.itemsize
        if narrowed and not np.all(all_finite(array)) and np.all(all_finite(given)):
            remedy = "rescale it, or turn on JAX's 64-bit mode"
            raise ValueError(
                complaint(f"{name} has an entry that overflows {array.dtype}; {remedy}.")
            )
    if finite:
        require(all_finite, array, message=f"{name} contains NaN or infinity.")
    else:
        require(lambda a: a == a, array, message=f"{name} contains NaN.")
    return on_device(value if isinstance(value, jax.Array) else array, dtype)


def as_number(value: Any, name: str, *, positive: bool = False, below: float = np.inf) -> Any:
    """A constructor's scalar argument, checked to lie in [0, below) or (0, below)."""
    array = numeric(value, name)
    if array.ndim:
        raise ValueError(complaint(f"{name} must be one number, got shape {array.shape}."))
    number = array.astype(declared_dtype(array.dtype) if is_float(array) else default_dtype())
    wanted = "positive" if positive else "non-negative"
    wanted += " and finite" if below == np.inf else f" and below {below:g}"
    require(
        lambda a: ((a > 0) if positive else (a >= 0)) & (a < below),
        number,
        message=f"{name} must be {wanted}" + ("." if is_traced(number) else f", got {value}."),
    )
    return number if is_traced(number) else float(array)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """An integer argument that shapes the program."""
    if is_traced(value):
        raise TypeError(complaint(f"{name} shapes the program, so it cannot be traced or swept."))
    array = numeric(value, name)
    if array.ndim or not np.isfinite(array) or array != int(array) or array < least:
        raise ValueError(complaint(f"{name} must be an integer of at least {least}, got {value}."))
    return int(array)


def as_flag(value: Any, name: str) -> bool:
    """A switch. `bool` would take any word for true, also "False"."""
    if is_traced(value):
        raise TypeError(complaint(f"{name} shapes the program, so it cannot be traced or swept."))
    if value is not None and (np.ndim(value) or value not in (True, False)):
        raise TypeError(complaint(f"{name} must be True or False, got {value!r}."))
    return bool(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(complaint(f"{name} must be one of {', '.join(choices)}; got {value!r}."))
    return value


def as_seed(seed: Any) -> jax.Array:
    """An integer or a JAX key, as a leaf."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    array = numeric(seed, "seed")
    if array.dtype == np.uint32 and array.shape == (2,):
        return jax.random.wrap_key_data(array)
    if array.ndim or array.dtype.kind not in "iu":
        raise TypeError(complaint(f"seed must be an integer or a JAX key, got {seed!r}."))
    return on_device(array.astype(np.uint32))


def as_key(seed: jax.Array) -> jax.Array:
    """The key of what `as_seed` returned."""
    return seed if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) else jax.random.key(seed)


def warn_if_narrowed(value: Any) -> None:
    """Say that float64 data is about to lose half its digits."""
    if getattr(value, "dtype", None) == np.float64 and default_dtype() != np.float64:
        warnings.warn(
            "jaxcvx got float64 data but JAX's 64-bit mode is off, so it works in float32. Call "
            'jax.config.update("jax_enable_x64", True) first, or pass float32 data.',
            stacklevel=1,  # one place, so that Python shows it once
        )


def is_array_like(node: Any) -> bool:
    def holds_numbers(item: Any) -> bool:
        if isinstance(item, list):
            return all(map(holds_numbers, item))
        return isinstance(item, numbers.Number) or getattr(item, "shape", None) == ()

    return isinstance(node, list) and holds_numbers(node)


def as_point(x: Tree, dtype: Any = None, name: str = "x") -> Tree:
    """A pytree of float arrays of one dtype. A list of numbers is an array, not a tree."""
    leaves, structure = jax.tree.flatten(x, is_leaf=is_array_like)
    if not leaves:
        raise ValueError(f"{name} holds no array.")
    dtype = dtype or point_dtype(x) or default_dtype()
    if all(isinstance(u, jax.Array) and u.dtype == dtype and not u.weak_type for u in leaves):
        # A start enters a loop beside the data, so it must be sharded in the same manner.
        return jax.tree.map(sharding.automatic, x) if name == "x0" else x
    return structure.unflatten([on_device(numeric(leaf, name), dtype) for leaf in leaves])


def point_dtype(x: Tree) -> np.dtype | None:
    """The dtype that the float leaves of x declare, scalars included."""
    leaves = (u for u in jax.tree.leaves(x) if is_float(u) and not getattr(u, "weak_type", False))
    return declared_dtype(*(np.dtype(leaf.dtype) for leaf in leaves))


def cast(tree: Tree, dtype: Any) -> Tree:
    """`tree` with every float leaf, Python floats too, in `dtype`."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            stays = not is_float(leaf) or (leaf.dtype == dtype and not leaf.weak_type)
            return leaf if stays else on_device(leaf, dtype)
        return on_device(leaf, dtype) if isinstance(leaf, float) or is_float(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, KeepsDtypes))
