"""Bridges to optax, scikit-learn and CVXPY."""

__all__: list[str] = []
