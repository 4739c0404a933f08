"""The basic functions, and the subgradient, gradient and incremental methods."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcvx as cx
from tests.catalogue import SIZE, FunctionCase, MethodCase, normal

X, Y = normal(0, 8, SIZE), normal(1, 8)
LABELS, WEIGHTS = np.sign(Y), np.array([0, 1, 2, 0.5, 1, 1, 3, 1.0])
SPARSE = scipy.sparse.csr_array((X[:, 0], (np.arange(8), np.arange(8) * 3 % 12)), shape=(8, 12))


def squared_distance(x, centre):
    return sum(jax.tree.leaves(jax.tree.map(lambda u, c: jnp.sum((u - c) ** 2) / 2, x, centre)))


FUNCTIONS = [
    FunctionCase("LeastSquares", lambda t: cx.LeastSquares(X, t * Y, weights=WEIGHTS)),
    FunctionCase("LeastSquares-sparse", lambda t: cx.LeastSquares(SPARSE, t * Y), (12,)),
    FunctionCase("Logistic", lambda t: cx.Logistic(t * X, LABELS, weights=WEIGHTS)),
    FunctionCase("Hinge", lambda t: t * cx.Hinge(X, LABELS)),
    FunctionCase("Linear", lambda t: cx.Linear(t * X[0])),
    FunctionCase("Quadratic", lambda t: cx.Quadratic(X.T @ X / 8, t * X[0])),
    FunctionCase("MaxAffine", lambda t: cx.MaxAffine(X, t * Y)),
    FunctionCase("L1", cx.L1, pytrees=True),
    FunctionCase("L1-weighted", lambda t: cx.L1(t * WEIGHTS[:SIZE]), pytrees=True),
    FunctionCase("SquaredL2", cx.SquaredL2, pytrees=True),
    FunctionCase("Box", lambda t: cx.Box(-t, 0.3), pytrees=True),
    FunctionCase("NonNegative", lambda t: t * cx.NonNegative(), pytrees=True),
    FunctionCase("Simplex", cx.Simplex, pytrees=True),
    FunctionCase("L1Ball", cx.L1Ball, pytrees=True),
    FunctionCase("L2Ball", cx.L2Ball, pytrees=True),
    FunctionCase("Affine", lambda t: cx.Affine(X[:2], t * Y[:2])),
    FunctionCase("elastic-net", lambda t: cx.L1(t) + cx.SquaredL2(WEIGHTS[:SIZE]) + 2.0),
    FunctionCase("L1-in-a-box", lambda t: t * (cx.L1(0.5) + cx.Box(0.1, np.inf)), pytrees=True),
    FunctionCase("ridge-on-a-ball", lambda t: cx.L1Ball(1.0) + cx.SquaredL2(t), pytrees=True),
    FunctionCase("scaled", lambda t: t * cx.Quadratic(X.T @ X / 8)),
    FunctionCase("composed", lambda t: cx.L1(t) @ X),
    FunctionCase(
        "Autodiff", lambda t: cx.Autodiff(lambda x, t: jnp.sum(jnp.cosh(t * x)), t, convex=True)
    ),
    FunctionCase(
        "FiniteSum", lambda t: cx.FiniteSum(lambda x, row: (x @ row) ** 2, t * X, convex=True)
    ),
]


def smooth(centre):
    return cx.Autodiff(squared_distance, centre, convex=True) + 1.0


def boxed(centre):
    return smooth(centre) + cx.Box(-0.5, 2.0)


def strongly_convex(centre):
    f = cx.Autodiff(squared_distance, centre, convex=True, smoothness=2.0, strong_convexity=0.5)
    return f + cx.Box(-0.5, 2.0)


def clipped(centre):
    return jax.tree.map(lambda c: jnp.clip(c, -0.5, 2.0), centre)


def rows(centre):
    """A finite sum whose rows lie on both sides of the centre."""
    data = jax.tree.map(lambda c: jnp.stack([c - 0.25, c, c + 0.25, c]), centre)
    return cx.FiniteSum(squared_distance, data, convex=True) + cx.Box(-0.5, 2.0)


METHODS = [
    MethodCase("Subgradient", cx.Subgradient, boxed, clipped, converges=False),
    MethodCase("ProximalGradient", cx.ProximalGradient, boxed, clipped),
    MethodCase("HeavyBall", cx.HeavyBall, boxed, clipped),
    MethodCase("Nesterov", cx.Nesterov, boxed, clipped),
    MethodCase("OGM", cx.OGM, boxed, clipped),
    MethodCase("ITEM", cx.ITEM, boxed, clipped),
    MethodCase("TripleMomentum", cx.TripleMomentum, strongly_convex, clipped),
    MethodCase("Silver", lambda: cx.ProximalGradient(cx.steps.Silver()), boxed, clipped),
    MethodCase("Adaptive", lambda: cx.ProximalGradient(cx.steps.Adaptive()), boxed, clipped),
    MethodCase("Incremental", cx.Incremental, rows, clipped, converges=False),
    MethodCase("IAG", cx.IAG, rows, clipped),
    MethodCase("SAG", cx.SAG, rows, clipped),
    MethodCase("SAGA", cx.SAGA, rows, clipped),
    MethodCase("SVRG", cx.SVRG, rows, clipped),
    MethodCase("Katyusha", cx.Katyusha, rows, clipped),
]
