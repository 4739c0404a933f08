"""The CVXPY solver against Clarabel: values, points, multipliers and statuses."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.cvxpy import Solver
from tests.catalogue import normal


def every_cone():
    """Its cones are not in the order of their sizes."""
    x, S, level = cp.Variable(6), cp.Variable((3, 3), symmetric=True), cp.Parameter(value=1.0)
    C = normal(0, 3, 3)
    cost = cp.sum_squares(x - 3 * normal(1, 6)) + cp.sum_squares(S - C - C.T) + 5
    constraints = [
        cp.sum(x) == level,
        x >= -0.6,
        cp.norm(x[:4]) <= 1 + x[5],
        cp.SOC(cp.Constant(0.7), x[4:]),
        S >> 0,
        S[:2, :2] << 0.4 * np.eye(2),
        cp.trace(S) == x[0] + 1,
    ]
    return cp.Problem(cp.Minimize(cost), constraints), level


def answer(problem, **options):
    value = problem.solve(**options)
    duals = [constraint.dual_value for constraint in problem.constraints]
    parts = [part for dual in duals for part in (dual if isinstance(dual, list) else [dual])]
    parts += [variable.value for variable in problem.variables()]
    return value, np.concatenate([np.ravel(part) for part in parts])


def assert_agrees_with_clarabel(problem, **options):
    value, numbers = answer(problem, solver=cp.CLARABEL)
    got = answer(problem, **options)
    assert problem.status == cp.OPTIMAL and got[0] == pytest.approx(value, rel=1e-6)
    assert_allclose(got[1], numbers, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, cx.ADMM(), cx.PDHG()], ids=["default", "ADMM", "PDHG"])
def test_a_program_with_every_cone_is_solved_or_found_infeasible(method):
    problem, level = every_cone()
    assert_agrees_with_clarabel(problem, solver=Solver(method, tol=1e-8), warm_start=False)
    level.value = 50.0
    assert problem.solve(solver=Solver(method), warm_start=False) == np.inf
    assert problem.status == cp.INFEASIBLE


def linear():
    x, c = cp.Variable(3), cp.Parameter(3, value=[1.0, 2.0, -1.0])
    constraints = [x >= 0, x[0] + x[1] <= 4, x <= [3, 3, np.inf], x[0] - x[1] == -1]
    return cp.Problem(cp.Maximize(c @ x + 2), constraints), c


def test_a_linear_program_has_its_duals_and_statuses():
    problem, c = linear()
    assert problem.solve(solver=Solver()) == pytest.approx(8.5)
    duals = [constraint.dual_value for constraint in problem.constraints]
    assert_allclose(np.hstack(duals), [0, 0, 1, 1.5, 0, 0, 0, -0.5], atol=1e-6)
    assert 0 < problem.solver_stats.num_iters == problem.solver_stats.extra_stats.steps
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), max_steps=1, warm_start=False)
    assert problem.status == cp.USER_LIMIT
    c.value = np.ones(3)
    assert problem.solve(solver=Solver()) == np.inf and problem.status == cp.UNBOUNDED
    with pytest.raises(TypeError, match="takes method, tol and max_steps, got eps"):
        problem.solve(solver=Solver(), eps=1e-3)


@pytest.mark.slow
def test_a_warm_start_brings_the_point_and_the_multipliers():
    problem, steps = linear()[0], []
    for _ in range(2):
        assert problem.solve(solver=Solver(cx.PDHG()), warm_start=True) == pytest.approx(8.5, 1e-5)
        steps.append(problem.solver_stats.num_iters)
    assert steps[0] > 0 == steps[1]


@pytest.mark.slow
def test_a_problem_with_no_constraint_is_solved_in_float64_with_64_bit_mode_off():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.array([[2, 1], [1, 2]])) - 6 * cp.sum(x)))
    with jax.enable_x64(False):
        assert problem.solve(solver=Solver()) == pytest.approx(-6, rel=1e-9)
    assert_allclose(x.value, [1, 1], atol=1e-8)


def test_an_exponential_cone_is_refused():
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.exp(cp.Variable()))).solve(solver=Solver())
