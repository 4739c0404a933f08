"""The subgradient family beyond `Subgradient` itself."""

import jax
import jax.numpy as jnp

import jaxcvx as cx
from tests.catalogue import MethodCase
from tests.catalogue.first_order import boxed, clipped, smooth


def floored(centre):
    """`boxed`, with its lower bound as an inequality."""
    floor = cx.Inequality(lambda x: jax.tree.map(lambda u: -0.5 - u, x), convex=True)
    return smooth(centre) + floor + cx.Box(-3.0, 3.0)


def kinked(centre):
    def distance(x, centre):
        gaps = jax.tree.map(lambda u, c: jnp.sum(abs(u - c)), x, centre)
        return 1 + sum(jax.tree.leaves(gaps))

    return cx.Autodiff(distance, centre, convex=True, smooth=False)


def one_point(centre):
    return cx.Equality(lambda x: jax.tree.map(jnp.subtract, x, centre), convex=True) + cx.Box(-2, 2)


METHODS = [
    MethodCase("MirrorDescent", cx.MirrorDescent, boxed, clipped, converges=False),
    MethodCase(
        "PrimalDualSubgradient", cx.PrimalDualSubgradient, floored, clipped, converges=False
    ),
    MethodCase("AlternatingProjections", cx.AlternatingProjections, one_point),
    MethodCase("SteepestDescent", cx.SteepestDescent, kinked),
    MethodCase("EpsilonDescent", cx.EpsilonDescent, kinked),
]
