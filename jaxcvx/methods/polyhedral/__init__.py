"""Methods that build outer or inner polyhedral models."""

__all__: list[str] = []
