"""`save` and `load`: one `Solution` in one file, which is also an ordinary `.npz` archive."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcvx.core import arrays, sharding
from jaxcvx.core.solution import Solution
from jaxcvx.storage import layout
from jaxcvx.storage.layout import CheckpointError

MANIFEST = "manifest.json"


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution to the file `path`. An older file is replaced only by a complete new one.

    >>> import tempfile
    >>> sol = cx.solve(cx.LeastSquares([[1, 0], [0, 2]], [3, 4]) + cx.L1(0.5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cx.save(f"{folder}/lasso.npz", sol)
    ...     cx.load(f"{folder}/lasso.npz").x.round(2).tolist()
    [2.0, 1.75]
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes (path, solution), got {type(solution).__name__} as solution.")
    if arrays.is_traced(solution):
        raise TypeError("solution is traced; return it from jit, vmap or grad, and save it then.")
    description, named = layout.encode(sharding.to_host(solution))
    manifest = json.dumps({**layout.header("solution"), "tree": description})
    target = Path(path).expanduser().resolve()
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(MANIFEST), manifest)
                for name, array in named.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(
            error.errno, f"Cannot save the solution: {error.strerror}", str(path)
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, like: Any = None) -> Solution:
    """Read what `save` wrote. No code in the file is run.

    Tuples, lists and dicts in `x` come back as they were. Any other pytree class comes back as an
    ordered dict of its fields, unless `like` is an example of `x`. Where 64-bit mode is off, 64-bit
    numbers stay NumPy arrays, because rounding them would void the bounds.
    """
    source = Path(path).expanduser()
    if source.is_dir():
        raise CheckpointError(
            f"{path} is a folder. A checkpoint is read by repeating the call that wrote it."
        )
    with source.open("rb") as file:
        try:
            solution = _read(file, path)
        except CheckpointError:
            raise
        except Exception as error:  # the libraries' errors on broken input are of many kinds
            raise CheckpointError(f"{path} is damaged or is no saved solution ({error}).") from None
    if like is not None:
        wanted, found = (len(jax.tree.leaves(x)) for x in (like, solution.x))
        if wanted != found:
            raise ValueError(f"like has {wanted} arrays, but the x in {path} has {found}.")
        solution = solution.replace(x=layout.in_classes_of(like, solution.x))
    return jax.tree.map(_on_device_if_exact, solution)


def _read(file: Any, path: Any) -> Solution:
    with zipfile.ZipFile(file) as archive:
        manifest = json.loads(archive.read(MANIFEST)) if _has_manifest(archive, file) else None
        layout.check_header(manifest, "solution", path)
        named = {}
        for name in set(archive.namelist()) - {MANIFEST}:
            with archive.open(name) as member:
                named[Path(name).stem] = np.lib.format.read_array(member, allow_pickle=False)
    return layout.decode({"solution": manifest["tree"]["solution"]}, named)  # type: ignore[index]


def _has_manifest(archive: zipfile.ZipFile, file: Any) -> bool:
    # `save` does not compress, so a small file never unpacks into much memory.
    plain = (
        sum(member.file_size for member in archive.infolist()) <= os.fstat(file.fileno()).st_size
    )
    return plain and MANIFEST in archive.namelist()


def _on_device_if_exact(leaf: Any) -> Any:
    exact = isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
    return arrays.on_device(leaf) if exact else leaf
