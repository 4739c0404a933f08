"""The splitting, multiplier and interior-point methods."""

import jax
import jax.numpy as jnp

import jaxcvx as cx
from tests.catalogue import SIZE, FunctionCase, MethodCase, normal
from tests.catalogue.first_order import boxed, clipped
from tests.catalogue.functions import shrunk


def capped(centre):
    """½‖x − centre‖² with the sum of x at most that of the centre less 0.75."""
    ones = jax.tree.map(jnp.ones_like, centre)
    total = sum(map(jnp.sum, jax.tree.leaves(centre)))
    cost = cx.SquaredL2(1.0) + cx.Linear(jax.tree.map(jnp.negative, centre))
    return cost + cx.Halfspace(ones, total - 0.75)


def lowered(centre):
    return jax.tree.map(lambda c: c - 0.25, centre)


def cones(t):
    """The origin is well inside."""
    b = t * jnp.array([1.0, 1, 0, 1, 0, 1])
    return cx.ConeConstraint(
        normal(0, 6, SIZE), b, nonnegative=1, second_order=[2], semidefinite=[2]
    )


def penalised(t):
    return cx.ExactPenalty(cx.SquaredL2(1.0) + cx.Hyperplane(normal(0, SIZE), 1.0), t)


FUNCTIONS = [
    FunctionCase("ConeConstraint", cones, point=shrunk),
    FunctionCase("ExactPenalty", penalised),
]

METHODS = [
    MethodCase("InteriorPoint", cx.InteriorPoint, capped, lowered),
    # In float32 it stops just inside `tol`, which here allows x an error of √(2·tol·1.3).
    MethodCase("PDHG", cx.PDHG, capped, lowered, accuracy=0.017),
    MethodCase("ADMM", cx.ADMM, capped, lowered),
    MethodCase("AugmentedLagrangian", cx.AugmentedLagrangian, capped, lowered),
    MethodCase("LagrangianMethod", cx.LagrangianMethod, capped, lowered),
    MethodCase("SQP", cx.SQP, capped, lowered),
    MethodCase("ProximalPoint", cx.ProximalPoint, boxed, clipped),
]
