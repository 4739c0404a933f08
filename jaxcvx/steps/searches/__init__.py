"""Line searches along a direction."""

__all__: list[str] = []
