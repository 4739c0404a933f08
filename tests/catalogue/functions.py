"""The losses, penalties, sets and rules beyond the basic ones."""

import jax.numpy as jnp
import numpy as np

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
    FunctionCase("Oracle", lambda t: cx.Oracle(one_norm, t)),
]
