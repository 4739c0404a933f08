"""The splitting, multiplier and interior-point methods."""

import jax
import jax.numpy as jnp

import jaxcvx as cx
from tests.catalogue import MethodCase
from tests.catalogue.first_order import boxed, clipped


def capped(centre):
    """½‖x − centre‖² with the sum of x at most that of the centre less 0.75."""
    ones = jax.tree.map(jnp.ones_like, centre)
    total = sum(map(jnp.sum, jax.tree.leaves(centre)))
    cost = cx.SquaredL2(1.0) + cx.Linear(jax.tree.map(jnp.negative, centre))
    return cost + cx.Halfspace(ones, total - 0.75)


def lowered(centre):
    return jax.tree.map(lambda c: c - 0.25, centre)


METHODS = [
    MethodCase("InteriorPoint", cx.InteriorPoint, capped, lowered),
    MethodCase("PDHG", cx.PDHG, capped, lowered),
    MethodCase("ADMM", cx.ADMM, capped, lowered),
    MethodCase("AugmentedLagrangian", cx.AugmentedLagrangian, capped, lowered),
    MethodCase("LagrangianMethod", cx.LagrangianMethod, capped, lowered),
    MethodCase("SQP", cx.SQP, capped, lowered),
    MethodCase("ProximalPoint", cx.ProximalPoint, boxed, clipped),
]
