"""A folder of numbered snapshots, each complete in itself.

Orbax writes the arrays. A manifest beside them lists every file with its checksum, and the two get
their final name in one rename, after both are on the disk.
"""

from __future__ import annotations

import errno
import json
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxcvx.core.extras import optional
from jaxcvx.storage import layout
from jaxcvx.storage.layout import CheckpointError

MANIFEST = "manifest.json"
KEPT = 2
"""The newest snapshot, and one to go back to."""
SPARE = 2**20
"""Bytes that a snapshot may take beside its arrays."""
_UNFINISHED = ".jaxcvx-partial-"


class Snapshots:
    """Other files in the folder are never touched."""

    def __init__(self, folder: Path) -> None:
        orbax = optional("orbax.checkpoint", "checkpoint=", "checkpoint")
        # Each process acts alone, on arrays that it holds whole.
        index = jax.process_index()
        alone = orbax.options.MultiprocessingOptions(primary_host=index, active_processes={index})
        handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
        self._orbax = orbax.Checkpointer(handler, multiprocessing_options=alone)
        self.folder = folder

    def numbers(self) -> list[int]:
        names = os.listdir(self.folder) if self.folder.exists() else []
        return sorted(
            int(m[1]) for name in names if (m := re.fullmatch(r"snapshot-(\d{6,})", name))
        )

    def path(self, number: int) -> Path:
        return self.folder / f"snapshot-{number:06d}"

    def manifest(self, number: int) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path(number) / MANIFEST).read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            raise self._damaged(number, MANIFEST) from None
        layout.check_header(manifest, "checkpoint", self.path(number))
        if manifest.pop("checksum", None) != _checksum_of(manifest):
            raise self._damaged(number, MANIFEST)
        return manifest

    def read(self, number: int) -> Any:
        manifest, path = self.manifest(number), self.path(number) / "arrays"
        found = dict(_files(path))
        for name, checksum in manifest["files"].items():
            if found.get(name) != checksum:
                raise self._damaged(number, f"arrays/{name}")
        return layout.decode(manifest["tree"], self._orbax.restore(path))

    def _damaged(self, number: int, name: str) -> CheckpointError:
        earlier = [n for n in self.numbers() if n < number]
        then = f"resume from {self.path(earlier[-1]).name}" if earlier else "start again"
        return CheckpointError(
            f"The checkpoint {self.path(number)} is damaged: {name} is truncated, changed or "
            f"missing. Delete that folder to {then}."
        )

    def write(self, tree: Any, identity: Any) -> None:
        description, named = layout.encode(tree)
        earlier, partial = self.numbers(), self.folder / f"{_UNFINISHED}{uuid.uuid4().hex}"
        try:
            for leftover in self.folder.glob(f"{_UNFINISHED}*"):
                shutil.rmtree(leftover, ignore_errors=True)
            partial.mkdir(parents=True)
            # Orbax would fail too, but with pages of tracebacks from its threads.
            if shutil.disk_usage(partial).free < SPARE + sum(u.nbytes for u in named.values()):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._orbax.save(partial / "arrays", named)
            manifest = layout.header("checkpoint") | {"identity": identity, "tree": description}
            manifest["jax"] = jax.__version__
            manifest["files"] = dict(_files(partial / "arrays"))
            (partial / MANIFEST).write_text(
                json.dumps(manifest | {"checksum": _checksum_of(manifest)})
            )
            for path in (*partial.rglob("*"), partial):
                _flush(path)
            partial.rename(self.path(max(earlier, default=0) + 1))
            _flush(self.folder)
        except (OSError, ValueError) as error:  # TensorStore raises the latter for a full disk
            raise self._unwritten(error, earlier) from error
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        for number in earlier[: 1 - KEPT]:
            # Renamed first, so that no half-deleted snapshot is ever left under its name.
            shutil.rmtree(self.path(number).rename(partial), ignore_errors=True)

    def _unwritten(self, error: Exception, earlier: list[int]) -> OSError:
        reported = re.search(r"os_error_code='(\d+)'", str(error))
        code = getattr(error, "errno", None) or (int(reported[1]) if reported else None)
        cause = os.strerror(code) if code else str(error)
        message = f"Cannot write the checkpoint in {self.folder}: {cause}."
        if earlier:
            message += (
                f" {self.path(earlier[-1]).name} is intact, and the same call resumes from it."
            )
        return OSError(code or errno.EIO, message)


def _checksum_of(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _files(folder: Path) -> Iterator[tuple[str, list[int]]]:
    """The name of each file below `folder`, with its size and checksum."""
    for path in filter(Path.is_file, folder.rglob("*")):
        checksum = 0
        with path.open("rb") as file:
            while block := file.read(2**20):
                checksum = zlib.crc32(block, checksum)
        yield path.relative_to(folder).as_posix(), [path.stat().st_size, checksum]


def _flush(path: Path) -> None:
    if os.name == "posix":  # Windows cannot open a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
