"""Derivatives at realistic sizes and default settings, against closed forms on the active set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

pytestmark = pytest.mark.slow


def test_a_batch_of_quadratic_programs():
    root, A, c, w = normal(0, 50, 50), normal(1, 100, 50), normal(2, 8, 50), normal(3, 50)
    Q = root @ root.T / 50 + 0.01 * np.eye(50)

    def score(c, b):
        x = cx.solve(cx.Quadratic(Q, c) + cx.Polyhedron(A, b)).x
        return w @ x, x

    slopes = jax.jit(jax.vmap(jax.grad(score, (0, 1), has_aux=True), (0, None)))
    (in_c, in_b), xs = jax.device_get(slopes(c, np.ones(100)))
    for lane, x in enumerate(xs):
        on = A @ x > 1 - 1e-8
        kkt = np.block([[Q, A[on].T], [A[on], np.zeros((on.sum(),) * 2)]])
        root, adjoint = np.linalg.solve(kkt, np.c_[np.r_[-c[lane], on[on]], np.r_[w, 0 * on[on]]]).T
        assert root[50:].min() > 0 and (A @ root[:50]).max() < 1 + 1e-9  # the true active set
        assert_allclose(in_c[lane], -adjoint[:50], atol=1e-6)
        assert_allclose(in_b[lane][on], adjoint[50:], atol=1e-6)
        assert_allclose(in_b[lane][~on], 0, atol=1e-6)


def test_a_wide_sparse_lasso_with_a_strength_for_each_of_its_badly_scaled_features():
    scales = np.exp(2 * normal(0, 2000))
    X = scipy.sparse.random_array((300, 2000), density=0.03, rng=0).multiply(scales).tocsc()
    y, w, loss = normal(1, 300), normal(2, 2000) * scales, cx.LeastSquares(X, normal(1, 300))
    lams = 2e-3 * scales

    def score(lams):
        x = cx.solve(loss + cx.L1(lams)).x
        return jnp.vdot(w, x), x

    slope, x = jax.device_get(jax.grad(score, has_aux=True)(lams))
    on, signs = x != 0, np.sign(x[x != 0])
    assert on.sum() > 100 and np.all(abs((y - X @ x) @ X) / 300 < lams * (1 + 1e-7))
    wanted = np.zeros(2000)
    wanted[on] = -signs * np.linalg.solve((X[:, on].T @ X[:, on]).toarray() / 300, w[on])
    assert_allclose(slope * scales, wanted * scales, atol=1e-6 * abs(wanted * scales).max())
