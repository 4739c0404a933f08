"""The master problem and the hull, against their optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.methods.polyhedral.breakpoints import piecewise_prox
from jaxcvx.methods.polyhedral.hull import Hull
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout, improve_weights

LAYOUT = WeightLayout(models=2, capacity=12)
improve = jax.jit(lambda *arguments: improve_weights(LAYOUT, *arguments))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("spread", [0.0, 1e-14, 1e-9, 1e-5, 1.0])
def test_weights_are_optimal_with_duplicate_and_nearly_parallel_cuts(spread, scale):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        slopes = rng.normal(size=(5, 4))[rng.integers(5, size=24)] + spread * rng.normal(
            size=(24, 4)
        )
        slopes[rng.integers(24)] = 0
        errors = rng.choice([0.0, 0.1, 0.3], size=24)
        H, live, start = slopes @ slopes.T, np.arange(24) % 12 != 5, np.tile(np.eye(12)[0], 2)
        weights = start + improve(scale * H, scale * (H @ start + errors), start, live)
        assert weights.min() >= -1e-15 and not weights[~live].any()
        assert_allclose(weights.reshape(2, 12).sum(axis=1), 1, atol=1e-13)
        gradient = H @ weights + errors
        least = np.where(live, gradient, np.inf).reshape(2, 12).min(axis=1).sum()
        assert weights @ gradient - least <= 1e-11


def test_a_full_hull_keeps_its_mean():
    points, weights = np.arange(6.0).reshape(3, 2) ** 2, np.array([0.5, 0.2, 0.3])
    hull = Hull(jnp.asarray(points), jnp.asarray(weights), jnp.zeros(3, jnp.int32))
    hull, slot = jax.jit(Hull.added)(hull, jnp.array([7.0, 7.0]))
    assert_allclose(hull.mean(), weights @ points)
    assert hull.points[slot].tolist() == [7, 7] and sorted(hull.weights.tolist()) == [0, 0.5, 0.5]


def test_the_prox_of_a_piecewise_linear_function_is_soft_thresholding():
    z, slopes = np.linspace(-3, 3, 13), np.tile([-1.0, 0.2, 1.0], (13, 1))
    found = jax.jit(piecewise_prox)(np.zeros((13, 2)), slopes, z, 0.75)
    assert_allclose(found, np.sign(z) * np.maximum(abs(z) - 0.75, 0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.Bundle(capacity=1), "capacity must be an integer of at least 2"),
        (lambda: cx.Bundle(descent=1.0), "descent must be positive and below 1"),
        (lambda: cx.Bundle(-1.0), "step_size must be positive"),
        (lambda: cx.LevelBundle(0.0), "level must be positive"),
        (lambda: cx.CuttingPlane("analytic"), "variant must be one of kelley, central"),
        (lambda: cx.CuttingPlane(step_size=1.0), "step_size belongs to"),
        (lambda: cx.FrankWolfe("wolfe"), "step_size must be one of exact"),
        (lambda: cx.PolyhedralApproximation(["outer", "both"]), "treat must be one of"),
        (lambda: cx.MaxEigenvalue([[0, 1], [0, 0]], np.zeros((1, 2, 2))), "C must be symmetric"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("method", "term", "error", "message"),
    [
        (cx.FrankWolfe(), cx.NonNegative(), TypeError, "compact set with an lmo.*Bundle"),
        (cx.FrankWolfe(), cx.Simplex(), TypeError, "MaxAffine: it is not smooth"),
        (cx.Bundle(working_set=1), cx.Simplex(), TypeError, "needs bounds on x"),
        (cx.Bundle(primal=True), cx.Simplex(), TypeError, "needs a Lagrangian dual"),
        (cx.SpectralBundle(), cx.Simplex(), TypeError, "needs one largest eigenvalue"),
        (cx.PolyhedralApproximation("exact"), cx.Simplex(), TypeError, "has no cheap prox"),
        (cx.PolyhedralApproximation(["outer"]), cx.Simplex(), ValueError, "1 entries, but"),
    ],
)
def test_a_sum_that_does_not_fit_is_refused(method, term, error, message):
    with pytest.raises(error, match=message):
        cx.solve(cx.MaxAffine(np.eye(2), [0, 0]) + term, method)
