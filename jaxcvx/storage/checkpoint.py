"""When a run is saved, and whether a saved one may be taken up."""

from __future__ import annotations

import dataclasses
import errno
import os
import re
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcvx.core import arrays, sharding
from jaxcvx.storage.identity import Identity, differences
from jaxcvx.storage.layout import CheckpointError
from jaxcvx.storage.snapshots import Snapshots

LEAST_INTERVAL = 5.0
"""Seconds between two writes, by default."""
WORK_PER_WRITE = 20
"""By default a run computes for this many times as long as its last write took."""


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder for `checkpoint=`, with the seconds between two writes.

    A bare path means `every=None`: every 5 seconds, or less often where writing would otherwise
    take more than 5% of the time.
    """

    folder: str | os.PathLike[str]
    every: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.folder, str | os.PathLike):
            raise TypeError(
                f"checkpoint must be a folder's path, got {type(self.folder).__name__}."
            )
        if not os.fspath(self.folder) or "://" in os.fspath(self.folder):
            raise ValueError(f"checkpoint must be a local or mounted folder, got {self.folder!r}.")
        if self.every is not None:
            arrays.as_number(self.every, "every")


def as_checkpoint(checkpoint: Any, eager: bool) -> Checkpoint | None:
    """The argument `checkpoint=`, checked."""
    if checkpoint is not None and not eager:
        raise TypeError("checkpoint= writes files, so it cannot be used under jit, vmap or grad.")
    return checkpoint if isinstance(checkpoint, Checkpoint | None) else Checkpoint(checkpoint)


class Journal:
    """One run's use of its checkpoint. Of several processes all read it, and the first writes it."""

    def __init__(self, checkpoint: Checkpoint, identity: Identity, mesh: Any) -> None:
        folder = Path(checkpoint.folder).expanduser().absolute()
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "checkpoint must be a folder", str(folder))
        self._snapshots, self._identity, self._mesh = Snapshots(folder), identity, mesh
        folder.mkdir(parents=True, exist_ok=True)
        self._every = checkpoint.every
        processes = [device.process_index for device in mesh.devices.flat] if mesh else []
        self._writes = jax.process_index() == min(processes, default=jax.process_index())
        self._wait(0.0)

    def _wait(self, cost: float) -> None:
        every = max(LEAST_INTERVAL, WORK_PER_WRITE * cost) if self._every is None else self._every
        self._next = time.monotonic() + every

    def read(self) -> Any:
        """What was saved last, or None."""
        snapshots = self._snapshots
        number = max(snapshots.numbers(), default=0)
        if sharding.largest([number, -number], self._mesh).sum():
            raise CheckpointError(f"All processes must see the same folder {snapshots.folder}.")
        if not number:
            return None
        manifest = snapshots.manifest(number)
        if others := differences(manifest["identity"], self._identity):
            message = (
                f"The checkpoint in {snapshots.folder} belongs to another {' and '.join(others)}. "
                "It is left as it is; give this call a folder of its own, or delete that one."
            )
            if manifest["jax"] != jax.__version__:
                message += f" If the call is the same, resume it under jax {manifest['jax']}."
            raise CheckpointError(message)
        return snapshots.read(number)

    def due(self) -> bool:
        return bool(sharding.largest(time.monotonic() >= self._next, self._mesh))

    def write(self, tree: Any, *, alone: bool = False) -> None:
        """Save a tree of host arrays. `alone` does not wait for the other processes."""
        start, failure = time.monotonic(), None
        try:
            if self._writes:
                self._snapshots.write(tree, self._identity)
        except OSError as error:
            failure = error
        if sharding.largest(failure is not None, None if alone else self._mesh):
            raise failure or OSError(f"The first process cannot write to {self._snapshots.folder}.")
        self._wait(time.monotonic() - start)


def frozen(state: Any) -> dict[str, np.ndarray]:
    """A copy of a loop's state on the host, by the paths of its leaves."""
    named = {
        jax.tree_util.keystr(path): jax.random.key_data(leaf) if _is_key(leaf) else leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
    return {path: np.array(leaf) for path, leaf in sharding.to_host(named).items()}


def thawed(saved: dict[str, np.ndarray], like: Any) -> tuple[Any, tuple[bool, ...]] | None:
    """The state in the structure of `like`, and which leaves have a lane axis in front.

    None if it does not fit: another version of the method wrote it, and its work is done again.
    """
    wanted, structure = jax.tree.flatten_with_path(like)
    # Files of the first release have another name for the certifier, which also held `tol`.
    saved = {path: leaf for path, leaf in saved.items() if path != ".judge.tol"}
    saved = {re.sub(r"^\.judge\b", ".certifier", path): leaf for path, leaf in saved.items()}
    if saved.keys() != {jax.tree_util.keystr(path) for path, _ in wanted}:
        return None
    leaves, varying = [], []
    for path, example in wanted:
        leaf: Any = saved[jax.tree_util.keystr(path)]
        leaf = jax.random.wrap_key_data(leaf, dtype=example.dtype) if _is_key(example) else leaf
        if example.shape not in (leaf.shape, leaf.shape[1:]) or leaf.dtype != example.dtype:
            return None
        leaves.append(leaf)
        varying.append(leaf.shape != example.shape)
    return structure.unflatten(leaves), tuple(varying)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
