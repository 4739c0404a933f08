"""Polytope symmetry against closed forms and its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

import jaxcvx as cx

pytestmark = pytest.mark.slow

# All have six rows in the plane, so that one program serves them. Spare rows are redundant.
ROWS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 1], [-1, -1]])
TRIANGLE = np.array([5.0, 5, 0, 0, 1, 5])


def symmetry(A, b):
    sol = cx.solve(cx.problems.polytope_symmetry(A, b), cx.Bundle(), tol=1e-9)
    assert sol.converged
    return -sol.value / (1 + sol.value), np.asarray(sol.x)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e4)])
def test_a_triangle_is_half_symmetric_about_its_centroid_wherever_it_lies(scale, shift):
    value, x = symmetry(ROWS, scale * TRIANGLE + ROWS @ np.full(2, shift))
    assert_allclose([value, *(x - shift) / scale], [1 / 2, 1 / 3, 1 / 3], rtol=1e-7)


def test_the_vertices_of_a_hexagon_reflect_just_to_its_boundary():
    angles = np.arange(6) + np.random.default_rng(0).uniform(0, 0.7, 6)
    vertices = np.stack([3 * np.cos(angles), np.sin(angles)], axis=1)
    facets = ConvexHull(vertices).equations
    A, b = facets[:, :2], -facets[:, 2]

    def by_definition(x):
        reach = (x - vertices) @ A.T
        return np.min((b - A @ x) / reach.max(axis=0))

    value, x = symmetry(A, b)
    assert_allclose(value, by_definition(x), rtol=1e-7)
    assert all(
        by_definition(x + d) < value for d in np.random.default_rng(1).normal(0, 0.01, (50, 2))
    )


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (ROWS, [1, 1, -2, 0, 9, 9], "empty or unbounded"),
        (abs(ROWS), np.ones(6), "empty or unbounded"),
        (ROWS, [1, 1, -1, 0, 9, 9], "no interior"),
        (ROWS * [1, 0], np.ones(6), "a row of zeros"),
    ],
)
def test_what_is_no_polytope_is_named(A, b, message):
    with pytest.raises(ValueError, match=message):
        cx.problems.polytope_symmetry(A, b)
