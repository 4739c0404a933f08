"""The first-order methods run in JAX's debugging modes, and evaluate a loss once in a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcvx as cx
from tests.catalogue import normal

X, Y = normal(0, 12, 3), normal(1, 12)
LOSS, PIECES, BOX = cx.Logistic(X, Y > 0), cx.MaxAffine(X, Y), cx.Box(-1, 1)
NET = cx.L1(0.01) + cx.SquaredL2(0.1)
GRADIENT = cx.ProximalGradient, cx.HeavyBall, cx.Nesterov, cx.OGM, cx.ITEM, cx.TripleMomentum
RULES = cx.steps.Silver, cx.steps.Adaptive, cx.steps.Wolfe, cx.steps.Exact

CASES = {
    **{kind.__name__: (LOSS + NET, kind()) for kind in GRADIENT},
    **{rule.__name__: (LOSS + NET, cx.ProximalGradient(rule())) for rule in RULES},
    "Subgradient": (PIECES + BOX, cx.Subgradient(radius=3.0)),
    **{
        kind.__name__: (LOSS + NET, kind(batch_size=5))
        for kind in (cx.Incremental, cx.IAG, cx.SAGA, cx.SVRG, cx.Katyusha)
    },
    "Bundle": (cx.Oracle(PIECES.value_and_subgradient) + BOX, cx.Bundle()),
    "FrankWolfe": (LOSS + BOX, cx.FrankWolfe()),
    "SimplicialDecomposition, smooth": (LOSS + BOX, cx.SimplicialDecomposition()),
    "SimplicialDecomposition": (PIECES + BOX, cx.SimplicialDecomposition()),
}


def two_steps(problem, method):
    state = method.step(problem, method.step(problem, method.init(problem, np.zeros(3))))
    return state, method.report(problem, state).lower_bound


@pytest.mark.parametrize("name", CASES)
def test_no_rank_is_promoted(name):
    with jax.numpy_rank_promotion("raise"):
        state, _ = jax.eval_shape(lambda: two_steps(*CASES[name]))
    assert state.x.shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_without_jit_no_operation_makes_a_nan_and_the_steps_are_the_same(name):
    with jax.disable_jit(), jax.debug_nans(True):
        state, _ = two_steps(*CASES[name])
    compiled, _ = jax.jit(lambda: two_steps(*CASES[name]))()
    np.testing.assert_allclose(state.x, compiled.x, atol=1e-7)


@pytest.mark.parametrize("kind", [*GRADIENT, cx.Subgradient])
def test_a_step_takes_one_product_with_the_data_and_one_with_its_transpose(kind):
    def products(jaxpr):
        for equation in jaxpr.eqns:
            shapes = [var.aval.shape for var in equation.invars]
            yield equation.primitive.name == "dot_general" and X.shape in shapes
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from products(inner)

    state = jax.eval_shape(kind().init, LOSS + NET, jnp.zeros(3))
    assert sum(products(jax.make_jaxpr(kind().step)(LOSS + NET, state).jaxpr)) == 2
