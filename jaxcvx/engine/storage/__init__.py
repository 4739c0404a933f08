"""Solutions and unfinished runs on disk. Nothing here is pickled."""

from jaxcvx.engine.storage.archive import load, save
from jaxcvx.engine.storage.checkpoint import Checkpoint
from jaxcvx.engine.storage.layout import CheckpointError

__all__ = ["Checkpoint", "CheckpointError", "load", "save"]
