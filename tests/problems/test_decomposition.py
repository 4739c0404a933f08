"""Price and resource decomposition against water-filling and HiGHS."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, linprog

import jaxcvx as cx

P = cx.problems
WISHES = np.random.default_rng(0).uniform(0, 2, (50, 2))
LIMITS = np.array([10.0, 80.0])


def water_filling(limit, wishes):
    """The price at which the wishes, each cut by it, just fit."""
    return brentq(lambda p: np.maximum(wishes - p, 0).sum() - limit, -10, 10, xtol=1e-14)


def by_prices(blocks=WISHES, limits=LIMITS, **options):
    return P.price_decomposition(
        lambda y, wish: jnp.sum((y - wish) ** 2) / 2,
        lambda y, wish: y,
        lambda prices, wish: jnp.maximum(wish - prices, 0),
        blocks,
        limits,
        smooth=True,
        **options,
    )


@pytest.mark.parametrize("equality", [False, [False, True]])
def test_dual_ascent_finds_the_water_level(equality):
    sol = cx.solve(by_prices(equality=equality), cx.Nesterov(), tol=1e-10)
    levels = np.array([water_filling(*pair) for pair in zip(LIMITS, WISHES.T, strict=True)])
    assert levels[1] < 0
    assert_allclose(sol.x, np.where(equality, levels, np.maximum(levels, 0)), atol=1e-8)


def test_dividing_the_resources_gives_the_same_optimum_with_a_proof():
    def spend(share, wish):
        unmet = jnp.maximum(wish - share, 0)
        return unmet @ unmet / 2, unmet

    master = P.resource_decomposition(spend, WISHES, LIMITS, smooth=True)
    sol = cx.solve(master, cx.Nesterov(), tol=1e-10)
    unmet = np.minimum(WISHES[:, 0], water_filling(LIMITS[0], WISHES[:, 0]))
    assert sol.certified and sol.lower_bound <= unmet @ unmet / 2
    assert_allclose(sol.value, unmet @ unmet / 2, rtol=1e-9)
    assert_allclose(sol.x.sum(axis=0), LIMITS)


@pytest.mark.parametrize(
    ("method", "accuracy"),
    [
        (lambda: cx.Bundle(primal=True), 1e-6),
        pytest.param(
            lambda: cx.Subgradient(cx.steps.Diminishing(0.02)), 1e-2, marks=pytest.mark.slow
        ),
    ],
)
def test_the_primal_of_a_linear_program_is_recovered_from_integer_answers(method, accuracy):
    rng = np.random.default_rng(1)
    values, sizes = rng.uniform(1, 2, 40), rng.uniform(0, 1, (40, 3))
    program = linprog(-values, sizes.T, [5, 6, 4], bounds=(0, 1))
    dual = P.price_decomposition(
        lambda y, item: -y * item["value"],
        lambda y, item: y * item["size"],
        lambda prices, item: jnp.where(item["value"] > prices @ item["size"], 1.0, 0.0),
        {"value": values, "size": sizes},
        [5, 6, 4],
    )
    sol = cx.solve(dual, method(), tol=0, max_steps=60 if accuracy < 1e-3 else 20_000)
    assert_allclose(-sol.value, program.fun, rtol=accuracy)
    assert_allclose(-values @ sol.dual, program.fun, rtol=accuracy)
    assert np.all(sol.dual @ sizes <= np.array([5, 6, 4]) * (1 + accuracy))


def test_new_blocks_of_one_shape_compile_nothing(compilations):
    cx.solve(by_prices(), cx.Nesterov(), tol=1e-10)
    compilations.clear()
    sol = cx.solve(by_prices(2 * WISHES), cx.Nesterov(), tol=1e-10)
    assert not compilations
    assert_allclose(sol.x[0], water_filling(LIMITS[0], 2 * WISHES[:, 0]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: by_prices((WISHES, WISHES[:3])), "one row for each block"),
        (lambda: by_prices(equality=[True]), "equality must be"),
        (lambda: cx.solve(by_prices(limits=1.0)), "usage returns shape"),
        (lambda: P.resource_decomposition(min, WISHES, [-1, 1]), "limits must be non-negative"),
        (
            lambda: cx.solve(P.resource_decomposition(jnp.add, WISHES, LIMITS)),
            "must return a number",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
