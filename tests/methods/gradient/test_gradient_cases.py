"""Small inputs of the kinds that break gradient methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.methods.iterates import states

P = cx.LeastSquares(np.array([[1.0, 0], [0, 2]]), np.array([3.0, 4]))


def test_new_numbers_in_fresh_objects_compile_nothing(compilations):
    for t, a in (0.5, 0.4), (1.0, 0.25):
        compilations.clear()
        sol = cx.solve(P + cx.L1(t), cx.ProximalGradient(a), tol=1e-12)
        seen = len(compilations)
        assert_allclose(sol.x, [3 - 2 * t, 2 - t / 2], atol=1e-5)
    assert not seen


@pytest.mark.parametrize("kind", [cx.ProximalGradient, cx.Nesterov, cx.HeavyBall])
def test_a_quadratic_without_curvature_is_minimised_at_a_corner(kind):
    sol = cx.solve(cx.Quadratic(np.zeros((2, 2)), [1, -4]) + cx.Box(0, 3), kind(), tol=1e-12)
    assert_allclose(sol.x, [0, 3], atol=1e-5)
    assert sol.certified and float(sol.value) == pytest.approx(-12)


@pytest.mark.parametrize(
    "kind",
    [
        cx.ProximalGradient,
        cx.Nesterov,
        cx.HeavyBall,
        cx.Incremental,
        cx.IAG,
        cx.SAG,
        cx.SAGA,
        cx.SVRG,
    ],
)
def test_a_start_at_the_optimum_stays_there(kind):
    assert states(P, kind(), np.array([3.0, 2.0]), 5).x.tolist() == [[3, 2]] * 5
