"""Methods that use curvature or coordinates."""

__all__: list[str] = []
