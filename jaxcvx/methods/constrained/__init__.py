"""Splitting, multiplier and interior-point methods."""

__all__: list[str] = []
