"""Where the public instances are."""

from __future__ import annotations

import os
from pathlib import Path

DATA = Path(os.environ.get("JAXCVX_DATA", Path(__file__).parents[2] / "shared" / "data"))
"""Suites leave out the rows that need it when it is absent."""
