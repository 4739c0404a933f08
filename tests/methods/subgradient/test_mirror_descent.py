"""`MirrorDescent` against the bound of Beck and Teboulle."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.methods.subgradient.instances import least_maximum, states

SIZE, STEPS = 200, 1000
A = np.random.default_rng(0).uniform(-1, 1, (30, SIZE))
OPTIMUM = least_maximum(A, np.zeros(30), (0, None), on_simplex=True).optimum
GAME = cx.MaxAffine(A, np.zeros(30)) + cx.Simplex()


def test_entropy_multiplies_by_exponentials_and_meets_its_bound():
    alpha = (2 * np.log(SIZE) / STEPS) ** 0.5
    path = states(GAME, cx.MirrorDescent(alpha, "entropy"), np.zeros(SIZE), STEPS)
    weights = np.exp(-alpha * np.cumsum(path.gradient[:-1], axis=0))
    assert_allclose(path.x[1:], weights / weights.sum(1, keepdims=True), rtol=1e-8)
    k = np.arange(1, STEPS + 2)
    bound = (np.log(SIZE) + k * alpha**2 / 2) / (k * alpha)
    assert np.all(np.minimum.accumulate(path.value) - OPTIMUM <= bound)


def test_the_default_certifies_from_a_vertex_on_a_simplex_of_any_size():
    radii = np.array([1e-3, 1.0, 1e3])

    def build(r):
        f = cx.MaxAffine(A, np.zeros(30))
        return f + cx.Simplex(r), cx.MirrorDescent(), r * np.eye(SIZE)[0]

    sols = cx.sweep(build, {"r": radii}, tol=0.02, max_steps=50_000)
    assert sols.certified.all() and np.all(sols.lower_bound <= radii * OPTIMUM)
    assert_allclose(sols.value / radii, OPTIMUM, rtol=0.021)
    assert_allclose(sols.x.sum(1), radii)


@pytest.mark.slow
def test_the_euclidean_geometry_is_the_projected_subgradient_method():
    paths = (
        states(GAME, method, np.zeros(SIZE), 20).x
        for method in (cx.MirrorDescent(0.01, "euclidean"), cx.Subgradient(0.01))
    )
    assert_allclose(*paths, atol=1e-12)


def test_a_geometry_of_the_users_own_sets_the_step_and_the_norm():
    class Weighted(cx.Geometry):
        weights: jnp.ndarray

        def step(self, x, gradient, step_size, C):
            return x - step_size * gradient / self.weights

        def dual_norm(self, gradient):
            return jnp.sqrt(jnp.sum(gradient**2 / self.weights))

    method = cx.MirrorDescent(cx.steps.Polyak(0.0), Weighted(jnp.array([1.0, 100.0])))
    path = states(cx.L1([1.0, 100.0]), method, np.ones(2), 1)
    assert_allclose(path.x[1], 0, atol=1e-14)
