"""Readers for the instances of `cx.problems`. They return NumPy and SciPy arrays."""

from jaxcvx.io.instances.graphs import read_assignment, read_dimacs, read_gset
from jaxcvx.io.instances.matrices import read_game, read_gap, read_ine, read_lolib
from jaxcvx.io.instances.tntp import read_tntp
from jaxcvx.io.instances.tsplib import read_tsplib

__all__ = [
    "read_assignment",
    "read_dimacs",
    "read_game",
    "read_gap",
    "read_gset",
    "read_ine",
    "read_lolib",
    "read_tntp",
    "read_tsplib",
]
