"""Packages that only some features need."""

from __future__ import annotations

import importlib
from typing import Any


def optional(module: str, feature: str, extra: str) -> Any:
    """Import `module`, or say which extra of jaxcvx brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{feature} needs {error.name}; install it with: pip install "jaxcvx[{extra}]"',
            name=error.name,
        ) from None
