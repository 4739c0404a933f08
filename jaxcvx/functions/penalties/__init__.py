"""Penalties: functions with a cheap prox and conjugate."""
