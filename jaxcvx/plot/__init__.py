"""Figures of solves, sweeps and comparisons. They need matplotlib: `pip install "jaxcvx[plot]"`.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes.
"""

from jaxcvx.plot.curves import convergence
from jaxcvx.plot.grids import heatmap, path, validation

__all__ = ["convergence", "heatmap", "path", "validation"]
