"""The methods that use curvature or coordinates, and the functions that only they need."""

import jax
import jax.numpy as jnp

import jaxcvx as cx
from tests.catalogue import FunctionCase, MethodCase
from tests.catalogue.first_order import X, Y, boxed, clipped, smooth


def differences(x, centre):
    return jax.tree.map(jnp.subtract, x, centre)


def fit(centre):
    return cx.NonlinearLeastSquares(differences, centre) + cx.Box(-0.5, 2.0)


def row_differences(centre):
    data = jax.tree.map(lambda c: jnp.stack([c - 0.25, c, c + 0.25]), centre)
    return cx.NonlinearLeastSquares(differences, data=data)


def row_fit(t):
    return cx.NonlinearLeastSquares(lambda x, row: jnp.tanh(row[0] @ x) - row[1], data=(X, t * Y))


def boxed_rows(centre):
    return cx.LeastSquares(jnp.eye(3, dtype=centre.dtype), centre) + cx.Box(-0.5, 2.0)


def drift(s, u, k):
    return s / 2 + u


def effort(s, u, k):
    return s @ s + u @ u


def control(t):
    start = t * jnp.ones(2)
    return cx.problems.OptimalControl(drift, effort, start, horizon=3, controls=2, convex=True)


FUNCTIONS = [
    FunctionCase("NonlinearLeastSquares", row_fit),
    FunctionCase("OptimalControl", control, (3, 2)),
]

METHODS = [
    MethodCase("ProximalNewton", cx.ProximalNewton, boxed_rows, clipped, pytrees=False),
    MethodCase("LBFGS", cx.LBFGS, boxed, clipped),
    MethodCase("BFGS", cx.BFGS, boxed, clipped),
    MethodCase("DFP", cx.DFP, smooth),
    MethodCase("ConjugateGradient", cx.ConjugateGradient, smooth),
    MethodCase("ScaledGradient", cx.ScaledGradient, boxed, clipped),
    MethodCase("Newton", cx.Newton, boxed, clipped),
    MethodCase("TrustRegion", cx.TrustRegion, boxed, clipped),
    MethodCase("GaussNewton", cx.GaussNewton, fit, clipped),
    MethodCase("IncrementalNewton", cx.IncrementalNewton, row_differences),
    MethodCase("IncrementalGaussNewton", cx.IncrementalGaussNewton, row_differences),
    MethodCase("ManifoldSuboptimization", cx.ManifoldSuboptimization, boxed, clipped),
    MethodCase("CoordinateDescent", cx.CoordinateDescent, boxed, clipped),
    MethodCase("NelderMead", cx.NelderMead, smooth),
    MethodCase("Asynchronous", cx.Asynchronous, boxed, clipped),
]
