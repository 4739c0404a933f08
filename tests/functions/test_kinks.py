"""Values and derivatives at kinks and ties, and the proxes that must be exact at full size."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxcvx as cx
from tests.catalogue import normal


def test_the_two_norm_has_a_subgradient_at_the_origin():
    assert np.linalg.norm(jax.jit(cx.L2(2.0).subgradient)(np.zeros(2))) <= 2


def test_the_projection_onto_a_ball_is_the_identity_at_its_centre():
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(jacobian(cx.L2Ball(5.0).project))(np.zeros(2)), np.eye(2))


def test_the_semidefinite_projection_has_its_derivative_at_repeated_eigenvalues():
    along = jax.jit(lambda x, way: jax.jvp(cx.PSDCone().project, (x,), (way,))[1])
    found = along(np.diag([2.0, 2, -2]), np.ones((3, 3)))
    assert_allclose(found, [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 0]], atol=1e-14)


def test_the_logistic_loss_is_right_at_zero_and_far_out():
    f = cx.Logistic([[2], [-4]], [1, 0])
    run = jax.jit(jax.vmap(lambda x: (f(x), f.subgradient(x), jax.grad(f)(x))))
    values, *slopes = run(np.array([[0.0], [-500.0]]))
    assert_allclose(values, [np.log(2), 1500])
    assert_allclose(slopes, [[[-1.5], [-3]]] * 2)


@pytest.mark.parametrize("ball", [cx.L2Ball, cx.L1Ball, cx.Simplex])
def test_a_radius_of_zero_leaves_the_origin(ball):
    found = jax.jit(jax.vmap(ball(0.0).project))(np.array([[0.0, 0.0], [5.0, -2.0]]))
    assert found.tolist() == [[0, 0], [0, 0]]


def test_a_projection_is_inside_in_float32():
    ball = cx.L2Ball(1.0)
    assert jax.jit(lambda v: ball(ball.project(v)))(np.float32([3, 3, 3])) == 0


def test_the_one_norm_ball_projects_and_finds_its_vertex():
    assert_allclose(jax.jit(cx.L1Ball(2.0).project)(np.array([3, -2, 0.5])), [1.5, -0.5, 0])
    assert cx.L1Ball(2.0).lmo([1, -3, 2]).tolist() == [0, 2, 0]


@pytest.mark.parametrize(
    ("C", "p", "q"),
    [(cx.L2Ball(1.0), [0.6, 0], -0.8), (cx.Box(-1, 2), [2, 0], -1)],
    ids=["ball", "box"],
)
def test_a_pytree_is_projected_as_one_vector(C, p, q):
    found = jax.jit(C.project)({"p": np.array([3.0, 0.0]), "q": -4.0})
    assert_allclose([*found["p"], found["q"]], [*p, q])


def test_a_maximum_of_affine_functions_takes_an_active_piece_at_a_tie_and_keeps_nan():
    f = cx.MaxAffine([[0, 0], [1, 0], [0, 1]], [-9, 0, 0])
    values, slopes = jax.jit(jax.vmap(f.value_and_subgradient))(np.array([[2, 2], [np.nan, 0]]))
    assert values[0] == 2 and slopes[0].tolist() in ([1, 0], [0, 1]) and np.isnan(values[1])


def test_a_box_with_one_traced_bound_knows_that_the_other_is_infinite():
    def check(t):
        assert cx.Box(t, 1).bounded and not cx.Box(t, None).bounded

    jax.eval_shape(check, 0.0)


def test_a_separable_sum_treats_each_part_by_its_own_function():
    f = cx.Separable({"w": cx.L1(2.0), "rest": (cx.L2Ball(5.0), None)})
    x = {"w": np.array([3.0, -0.5]), "rest": (np.array([6.0, 8.0]), 7.0)}
    u, value, outside = jax.jit(lambda x: (f.prox(x, 0.5), f(f.prox(x, 0.5)), f(x)))(x)
    assert_allclose([*u["w"], *u["rest"][0], u["rest"][1]], [2, 0, 3, 4, 7])
    assert (value, outside) == (4, np.inf)


SIZE = 20_000
SIGNALS = np.stack(
    [
        normal(0, SIZE),
        np.cumsum(normal(1, SIZE)),
        np.round(normal(2, SIZE)),
        np.linspace(0, 30, SIZE) ** 2,
        np.repeat(normal(3, 20), SIZE // 20) + 1e-6 * normal(4, SIZE),
    ]
)
"""Noise, a random walk, ties, a smooth trend, and steps with tiny noise on them."""


def test_the_total_variation_prox_meets_its_optimality_conditions_to_rounding():
    """The running sum of u − y lies within ±weight, is at that limit at each jump, and ends at 0."""
    prox = jax.jit(lambda y, weight: cx.TotalVariation(weight).prox(y, 1.0))
    for y in SIGNALS:
        for weight in (0.0, 1e-3, 1.0, 100.0, 1e8):
            u = np.asarray(prox(y, weight))
            pulls, jumps, eps = np.cumsum(u - y), np.diff(u), np.finfo(float).eps
            jumps = np.sign(jumps) * (abs(jumps) > 16 * eps * abs(y).max())
            rounding = eps * (4 * abs(y).sum() + abs(pulls).sum())  # with that of the running sum
            assert abs(pulls[-1]) <= rounding and abs(pulls).max() <= weight + rounding
            assert_allclose(pulls[:-1][jumps != 0], weight * jumps[jumps != 0], 0, rounding)


def test_the_monotone_cone_projects_as_scipy_does():
    project = jax.jit(cx.MonotoneCone(increasing=False).project)
    for y in SIGNALS:
        wanted = isotonic_regression(y, increasing=False).x
        assert_allclose(project(y), wanted, atol=1e-12 * abs(y).max())


def test_the_simplex_projection_agrees_with_sorting():
    project = jax.jit(lambda v, radius: cx.Simplex(radius).project(v))
    for v in SIGNALS:
        for radius in (1e-3, 1.0, 1e4, 1e7):
            levels = (np.cumsum(np.sort(v)[::-1]) - radius) / np.arange(1, SIZE + 1)
            wanted = np.maximum(v - levels.max(), 0)
            assert_allclose(project(v, radius), wanted, atol=1e-11 * abs(v).max())
