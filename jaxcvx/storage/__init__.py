"""Solutions and unfinished runs on disk. Nothing here is pickled."""

from jaxcvx.storage.archive import load, save
from jaxcvx.storage.checkpoint import Checkpoint
from jaxcvx.storage.layout import CheckpointError

__all__ = ["Checkpoint", "CheckpointError", "load", "save"]
