"""Derivatives of sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx

LAMS, TARGETS = np.array([0.5, 1.0, 2.0]), np.array([3.0, 4.0])


def path(lams, y, **options):
    loss = cx.LeastSquares([[1, 0], [0, 2]], y)
    grid = {"lam": lams, "shift": [0.0, 1.0]}
    return cx.sweep(
        lambda lam, shift: loss + cx.L1(lam) + shift,
        grid,
        score=lambda x, lam, shift: x.sum() + lam * shift,
        **options,
    )


def test_scores_have_derivatives_in_the_grid_and_in_shared_data():
    # x = (max(y₀ − 2λ, 0), y₁/2 − λ/2)
    in_lams, in_y = jax.grad(lambda *args: path(*args).score[:, 1].sum(), (0, 1))(LAMS, TARGETS)
    assert_allclose(in_lams, [-1.5, -1.5, 0.5], rtol=1e-8)
    assert_allclose(in_y, [2, 1.5], rtol=1e-8)


@pytest.mark.slow
def test_values_obey_the_envelope_theorem_under_jit_in_chunks():
    slopes = jax.jit(jax.jacrev(lambda lams: path(lams, TARGETS, memory=1).value[:, 0]))(LAMS)
    assert_allclose(slopes, jnp.diag(jnp.array([3.75, 2.5, 1.0])), atol=1e-8)
