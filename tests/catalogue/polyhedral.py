"""The cutting-plane, bundle and Frank-Wolfe methods."""

import jax.numpy as jnp
import numpy as np

import jaxcvx as cx
from tests.catalogue import SIZE, FunctionCase, MethodCase, normal
from tests.catalogue.first_order import boxed, clipped, smooth

MATRICES = normal(3, SIZE + 1, 4, 4) + normal(3, SIZE + 1, 4, 4).swapaxes(1, 2)

FUNCTIONS = [
    FunctionCase("MaxEigenvalue", lambda t: cx.MaxEigenvalue(t * MATRICES[0], MATRICES[1:])),
]


def largest_deviation(centre):
    """1 + ‖x − centre‖∞, as the largest eigenvalue of a diagonal matrix."""
    signs = jnp.asarray(np.hstack([np.eye(3), -np.eye(3)]), centre.dtype)
    A = signs[:, :, None] * jnp.eye(6, dtype=centre.dtype)[None]
    return cx.MaxEigenvalue(jnp.diag(1 - centre @ signs), A)


METHODS = [
    MethodCase("Bundle", cx.Bundle, boxed, clipped),
    MethodCase("CuttingPlane", cx.CuttingPlane, smooth),
    MethodCase("LevelBundle", cx.LevelBundle, smooth),
    MethodCase("SpectralBundle", cx.SpectralBundle, largest_deviation, pytrees=False),
    MethodCase("FrankWolfe", cx.FrankWolfe, boxed, clipped),
    MethodCase("SimplicialDecomposition", cx.SimplicialDecomposition, boxed, clipped),
    MethodCase("PolyhedralApproximation", cx.PolyhedralApproximation, boxed, clipped),
]
