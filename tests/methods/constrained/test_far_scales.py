"""Small programs in which one huge number must not pass for the scale of the others."""

import warnings

import numpy as np
import pytest

import jaxcvx as cx
from jaxcvx.problems import linear_program, quadratic_program

slow = pytest.mark.slow
METHODS = [
    pytest.param(None, 1e-6, id="default"),
    pytest.param(cx.PDHG(), 1e-4, id="PDHG", marks=slow),
    pytest.param(cx.ADMM(), 1e-4, id="ADMM", marks=slow),
]


def check(program, method, tol, optimum, must_converge):
    with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
        sol = cx.solve(program, method, tol=tol, max_steps=5000)
    assert sol.converged if must_converge else sol.status <= cx.Status.STALLED, sol
    assert not sol.converged or float(sol.value) == pytest.approx(optimum, rel=10 * tol), sol


@pytest.mark.parametrize(("method", "tol"), METHODS)
def test_a_huge_penalty_on_a_slack(method, tol):
    for penalty in 1e4, 1e6, 1e8, 1e10, 1e12:
        check(linear_program([-1, penalty], [[1, -1]], [1]), method, tol, -1, method is None)


@slow
def test_huge_penalties_in_float32_and_on_most_variables():
    c, A, b = np.float32([-1, 1e6]), np.float32([[1, -1]]), np.float32([1])
    check(linear_program(c, A, b), None, 1e-4, -1, True)
    check(linear_program([-1] + [1e10] * 9, [[1] + [-1] * 9], [1]), None, 1e-6, -1, True)
    inequalities = [[-1, 1, 1, -1e8], [100, 1e5, 0, -2], [-1, -2, 0, -2]], [2, 0, 1]
    bounds = [(0, 3), (None, None), (0, 3), (0, 1e6)]
    equations = [[0, 0, 0, 0], [1, 1, 0, 1]], [0, 0]
    program = linear_program([-1, 1, 1e8, 3], *inequalities, *equations, bounds)
    check(program, None, 1e-6, -2, False)


@pytest.mark.parametrize(("method", "tol"), METHODS)
def test_a_short_duration_between_late_times(method, tol):
    for time in 1e3, 1e5, 1e7, 1.7e9:
        program = linear_program([1, -1], [[-1, 1]], [-1], bounds=[(time, None), (time, time + 5)])
        check(program, method, tol, 1, method is None and time <= 1e5)


@pytest.mark.parametrize(("dtype", "bend"), [(np.float64, 1e-8), (np.float32, 3e-4)])
def test_slight_curvature_is_not_unbounded(dtype, bend):
    P = np.array([[1 + bend, -1], [-1, 1 + bend]], dtype)
    rows = np.eye(2, dtype=dtype), np.zeros(2, dtype), np.full(2, np.inf, dtype)
    program = quadratic_program(P, -np.ones(2, dtype), *rows)
    check(program, cx.InteriorPoint(), 1e-3, -1 / (float(P[0, 0]) - 1), False)


def test_a_huge_cost_does_not_excuse_the_others_in_float32():
    c, A, b = np.float32([-3, 1e12]), np.float32([[1, -1]]), np.float32([2.5])
    check(linear_program(c, A, b), None, 1e-4, -7.5, False)


def test_a_small_slope_with_little_curvature_is_not_converged():
    root = np.array([[1, 1, -(2.0**20)], [1, -1, 0], [0, 1, -(2.0**20)], [0, 0, 2.0**20]])
    P, q, A = root.T @ root, [0, 0, -1e12], [[0, 1, -1], [-1e12, 0, -1]]
    program = cx.Quadratic(P, q) + cx.Polyhedron(A, [0, -3]) + cx.Box([0, -np.inf, -np.inf], None)
    check(program, cx.InteriorPoint(), 1e-6, -1.818992179e11, False)


@pytest.mark.parametrize(("dtype", "contradiction"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_a_ray_of_descent_beside_contradicting_rows_is_not_unbounded(dtype, contradiction):
    c, A = np.array([-1, 0], dtype), np.array([[0, 1], [0, -1]], dtype)
    for gap in 0, contradiction:
        program = linear_program(c, A, np.array([1, -1 - gap], dtype))
        with pytest.warns(cx.ConvergenceWarning):
            assert (cx.solve(program).status == cx.Status.UNBOUNDED) == (gap == 0)


def test_an_active_set_is_not_optimal_because_one_cost_is_huge():
    program = cx.Linear([-1e-3, 1e12]) + cx.Polyhedron([[1, 0], [0, -1]], [1, 0])
    check(program, cx.ManifoldSuboptimization(), 1e-6, -1e-3, False)


def test_arguments_as_users_of_scipy_and_osqp_write_them():
    for P in [[2, 1], [0, 2]], np.array([[2.0, 1], [0, 2]]):
        assert float(quadratic_program(P, [-1, -1])(np.ones(2) / 3)) == pytest.approx(-1 / 3)
    program = linear_program([1, 1], [[1, 1]], [[3]], bounds=np.array([(0, None), (0, 1)]))
    values = [float(program(np.array(x))) for x in ([2.0, 1.0], [2.5, 1.0], [0.0, 2.0])]
    assert values == [3, np.inf, np.inf]
