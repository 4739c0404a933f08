"""Worked models."""

__all__: list[str] = []
