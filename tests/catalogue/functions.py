"""The losses, penalties, sets and rules beyond the basic ones."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxcvx as cx
from tests.catalogue import SIZE, FunctionCase, normal

X, Y = normal(0, 8, SIZE), normal(1, 8)
WEIGHTS = np.array([0, 1, 2, 0.5, 1, 1, 3, 1.0])
GROUPS = [4, 4, 1, 7, 1]


def shrunk(v):
    """Into the ball of radius 0.1."""
    return 0.1 * v / (1 + np.linalg.norm(v))


def one_norm(x, t):
    return t * jnp.sum(abs(x)), t * jnp.sign(x)


def same(x):
    return x


def corner(t, prices):
    """The least of ⟨t·X[0] + prices, x⟩ over the unit cube is here."""
    return prices < -t * X[0].astype(prices.dtype)


def tilted(z, y):
    return z * z / 2 - z * y


FUNCTIONS = [
    FunctionCase("AbsoluteError", lambda t: cx.AbsoluteError(X, t * Y, weights=WEIGHTS)),
    FunctionCase("Quantile", lambda t: cx.Quantile(X, Y, tau=t / 2)),
    FunctionCase("Huber", lambda t: cx.Huber(X, Y, delta=t)),
    FunctionCase("GroupL2", lambda t: cx.GroupL2(t * WEIGHTS[1:4], GROUPS), pytrees=True),
    FunctionCase("SparseGroupL1", lambda t: cx.SparseGroupL1(t, GROUPS, l1=0.4), pytrees=True),
    FunctionCase("Halfspace", lambda t: cx.Halfspace(X[0], -t)),
    FunctionCase("Hyperplane", lambda t: cx.Hyperplane(X[0], t)),
    FunctionCase("Polyhedron", lambda t: cx.Polyhedron(X, t + WEIGHTS), point=shrunk),
    FunctionCase("Inequality", lambda t: cx.Inequality(cx.L1(1.0) - t), point=shrunk),
    FunctionCase(
        "Equality",
        lambda t: cx.Equality(cx.Linear(t * np.eye(SIZE)[0])),
        point=lambda v: v * WEIGHTS[:SIZE],
    ),
    FunctionCase("SecondOrderCone", lambda t: t * cx.SecondOrderCone()),
    FunctionCase("PSDCone", lambda t: t * cx.PSDCone(), (3, 3)),
    FunctionCase("Tweedie", lambda t: cx.Tweedie(X / 4, t * WEIGHTS[::-1], offset=WEIGHTS / 4)),
    FunctionCase("NegativeBinomial", lambda t: cx.NegativeBinomial(X / 4, WEIGHTS, dispersion=t)),
    FunctionCase("RowLoss", lambda t: cx.RowLoss(tilted, X / 4, t * WEIGHTS, weights=WEIGHTS)),
    FunctionCase("Poisson", lambda t: cx.Poisson(X / 4, t * WEIGHTS[::-1], weights=WEIGHTS)),
    FunctionCase("Softmax", lambda t: cx.Softmax(t * X, np.arange(8) % 3), (SIZE, 3)),
    FunctionCase("SquaredHinge", lambda t: cx.SquaredHinge(t * X, np.sign(Y))),
    FunctionCase("LeastSquares-outputs", lambda t: cx.LeastSquares(X, t * X[::-1, :3]), (SIZE, 3)),
    FunctionCase("SmoothMaxAffine", lambda t: cx.SmoothMaxAffine(X, Y, t)),
    FunctionCase("L2", cx.L2, pytrees=True),
    FunctionCase("L2-weighted", lambda t: cx.L2(t * WEIGHTS[:SIZE])),
    FunctionCase("LInf", lambda t: cx.LInf(t * WEIGHTS[:SIZE]), pytrees=True),
    FunctionCase("SortedL1", lambda t: cx.SortedL1(t * np.array([2, 1, 1, 0.5, 0]))),
    FunctionCase("TotalVariation", cx.TotalVariation),
    FunctionCase("Nuclear", cx.Nuclear, (3, 2)),
    FunctionCase("NegativeEntropy", lambda t: cx.NegativeEntropy(t * WEIGHTS[1:6]), pytrees=True),
    FunctionCase("entropy-on-a-simplex", lambda t: cx.NegativeEntropy(t) + cx.Simplex(2.0)),
    FunctionCase("LogBarrier", cx.LogBarrier, pytrees=True),
    FunctionCase("NegativeLogDet", cx.NegativeLogDet, (3, 3), point=lambda v: v + v.T),
    FunctionCase("LInfBall", cx.LInfBall),
    FunctionCase("BoxSection", lambda t: cx.BoxSection(-1, t, X[0] * WEIGHTS[:SIZE], 0.3)),
    FunctionCase("box-and-halfspace", lambda t: cx.Box(-1, t) + cx.Halfspace(X[0], -0.3)),
    FunctionCase("capped-simplex", lambda t: cx.Simplex(t) + cx.Box(None, 0.4), pytrees=True),
    FunctionCase("MonotoneCone", lambda t: t * cx.MonotoneCone()),
    FunctionCase("NuclearBall", cx.NuclearBall, (3, 2)),
    FunctionCase("Spectraplex", cx.Spectraplex, (3, 3)),
    FunctionCase(
        "TransportPolytope",
        lambda t: cx.TransportPolytope(t * np.array([1.0, 2, 1]), t * np.array([1.5, 2.5])),
        (3, 2),
    ),
    FunctionCase("Translated", lambda t: cx.Translated(cx.L2Ball(t), X[0]), pytrees=True),
    FunctionCase("Conjugate-of-a-norm", lambda t: cx.Conjugate(cx.L2(t))),
    FunctionCase("Conjugate-of-a-set", lambda t: cx.Conjugate(cx.Simplex(t))),
    FunctionCase("MoreauEnvelope", lambda t: cx.MoreauEnvelope(cx.L1(), t), pytrees=True),
    FunctionCase("Distance", lambda t: cx.Distance(cx.L1Ball(t))),
    FunctionCase("Maximum", lambda t: cx.Maximum(cx.L1(), cx.SquaredL2(t), cx.Linear(X[0]) + 1)),
    FunctionCase("Separable", lambda t: cx.Separable(cx.L1(t))),
    FunctionCase("Oracle", lambda t: cx.Oracle(one_norm, t)),
    FunctionCase(
        "LagrangianDual", lambda t: cx.LagrangianDual(cx.Linear(t * X[0]), same, Partial(corner, t))
    ),
]
