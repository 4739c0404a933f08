"""Convex sets, as indicator functions."""
