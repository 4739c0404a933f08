"""A subproblem that is solved badly costs progress, but never gives a false status or bound."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.methods.polyhedral import master
from tests.polyhedral_problems import least_maximum, max_affine

pytestmark = pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "lanczos_steps"),
    [(cx.Bundle(capacity=30), 4), (cx.SpectralBundle(8), 9)],
    ids=["proximal", "spectral"],
)
def test_too_few_lanczos_steps_do_not_pass_for_convergence(method, lanczos_steps):
    upper = np.triu(np.random.default_rng(0).random((40, 40)) < 0.15, 1)
    f = cx.problems.max_cut(1.0 * (upper + upper.T), lanczos_steps=lanczos_steps)
    best = 92.6195  # the semidefinite optimum
    for tol in 1e-1, 1e-2:
        # The linear term leaves `SpectralBundle` without a bound.
        sol = cx.solve(f + cx.Linear(np.zeros(40)), method, tol=tol, max_steps=100)
        assert sol.value >= best and (not sol.converged or sol.value <= best * (1 + tol))


def test_a_large_common_price_leaves_the_held_karp_bound_true():
    cities = np.random.default_rng(0).uniform(size=(7, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=2)
    tours = map(list, itertools.permutations(range(7)))
    shortest = min(distances[tour, np.roll(tour, 1)].sum() for tour in tours)
    f = cx.problems.held_karp(distances)
    bounds = -jax.vmap(f)(np.outer([0, 1e15, -1e18, 1e18], np.ones(7)))
    assert bounds[0] <= shortest
    assert_allclose(bounds, bounds[0], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("change", [0.0, np.nan], ids=["stuck", "nan"])
@pytest.mark.parametrize("kind", [cx.Bundle, cx.LevelBundle, cx.PolyhedralApproximation])
def test_a_master_that_fails_proves_nothing_false(kind, change, monkeypatch):
    class Broken(kind):
        """A class of its own, so that no other test shares its compiled program."""

    monkeypatch.setattr(master, "improve_weights", lambda _, H, g, *rest: jnp.full_like(g, change))
    A, b = max_affine(0, 12, 3)
    sol = cx.solve(cx.MaxAffine(A, b) + cx.Box(-2, 2), Broken(), max_steps=50)
    assert not sol.converged and sol.lower_bound <= least_maximum(A, b, (-2, 2))


@pytest.mark.slow
def test_shortest_paths_that_fail_on_a_negative_cost_prove_nothing():
    roads = cx.problems.traffic_equilibrium([0, 0], [1, 1], [[0, 3], [0, 0]], [1, 2], 1, 1, 1)
    subsidy = cx.Linear(np.array([[0, -10.0], [0, 0]]))
    sol = cx.solve(roads + subsidy, cx.FrankWolfe(), np.array([[3.0, 0], [0, 0]]))
    assert sol.status == cx.Status.NON_FINITE and sol.lower_bound == -np.inf


@pytest.mark.slow
def test_the_cuts_of_a_users_subclass_are_tested():
    class Wrong(cx.Function):
        convex = True

        def __call__(self, x):
            return jnp.sum(abs(x - 1))

        def subgradient(self, x):
            return 3 * jnp.sign(x - 1)

    assert cx.solve(Wrong(), cx.Bundle(), np.zeros(2)).status == cx.Status.INVALID
