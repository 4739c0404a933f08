"""The constructors mean what SciPy's and OSQP's arguments mean."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.problems import conic_program, linear_program, quadratic_program
from tests.catalogue import normal


@pytest.mark.slow
def test_a_linear_program_has_the_point_and_the_marginals_of_linprog():
    bounds = [(0, None), (None, 1), (-1, 1), (-2, 1e30), (-1, 2), (-1, 0.5)]
    arguments = normal(0, 6), normal(1, 9, 6), np.ones(9), normal(2, 1, 6), [0.1], bounds
    sol = cx.solve(linear_program(*arguments), tol=1e-10)
    wanted = scipy.optimize.linprog(*arguments)
    assert_allclose(sol.x, wanted.x, atol=1e-7)
    marginals = wanted.ineqlin.marginals, wanted.eqlin.marginals
    marginals += (wanted.lower.marginals + wanted.upper.marginals,)
    assert_allclose(-np.concatenate(sol.dual), np.concatenate(marginals), atol=1e-7)


@pytest.mark.parametrize("bounds", [(0, 2), [(0, 2)], [[0, 2], [0, 2]], np.array([[0, 2], [0, 2]])])
def test_bounds_have_every_form_that_linprog_takes(bounds):
    box = linear_program([1, 1], bounds=bounds).terms[-1]
    assert_allclose(box.project([-1.0, 3.0]), [0, 2])


def test_a_sparse_upper_triangle_stands_for_the_symmetric_matrix():
    P = np.array([[4.0, 1.0], [1.0, 2.0]])
    for given in (P, scipy.sparse.csc_array(P), scipy.sparse.csc_array(np.triu(P))):
        program = quadratic_program(given, [1, 1], [[1, 1]], [1], [1e30])
        assert (program([1.0, 2.0]), program([0.0, 0.0])) == (11, np.inf)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: linear_program([[1, 1]]), "c must be a vector"),
        (lambda: linear_program([1, 1], [[1, 1]]), "A_ub and b_ub must be given together"),
        (lambda: linear_program([1, 1], [[1, 1]], [1, 2]), "A_ub has 1 rows, but b_ub"),
        (lambda: linear_program([1, 1], A_eq=[[1]], b_eq=[1]), "A_eq has 1 columns, but x has 2"),
        (lambda: linear_program([1, 1], [[1, 1]], [np.nan]), "b_ub contains NaN"),
        (lambda: linear_program([1, 1], bounds=[(0, 1)] * 3), "bounds must be one pair"),
        (lambda: quadratic_program(np.eye(2), [1, 1], l=[0]), "A, which is missing"),
        (lambda: conic_program([1], [[1]], [1], {"ep": 1}), "only z, l, q and s"),
        (lambda: conic_program([1], [[1]], [1], {"l": 2}), "the cones take 2 rows, but A has 1"),
    ],
)
def test_a_bad_argument_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
