"""Feasibility, switching, duals and the primal-dual method (Boyd and Park, §§5 to 8)."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

import jaxcvx as cx
from tests.methods.subgradient.instances import linear_program, states

A, B, X, OPTIMUM, C, MULTIPLIERS = linear_program()
LP, ORIGIN = cx.Linear(C) + cx.Polyhedron(A, B), np.zeros(5)
SCALES = np.array([1e-8, 1.0, 1e8])


def test_projections_go_to_the_farthest_set_and_never_move_away_from_the_intersection():
    sets = cx.L2Ball(1.0), cx.Halfspace([-1.0, -1.0], -1.4), cx.Box(0, [0.8, 2.0])
    inside, x0 = np.array([0.7, 0.7]), np.array([3.0, -2.0])
    path = states(sum(sets), cx.AlternatingProjections(), x0, 30)
    for x, new in zip(path.x[:5], path.x[1:6], strict=True):
        farthest = max((C.project(x) for C in sets), key=lambda p: np.linalg.norm(p - x))
        assert_allclose(new, farthest, atol=1e-12)
    assert np.all(np.diff(np.linalg.norm(path.x - inside, axis=1)) <= 1e-14)
    assert np.sum(path.step_size**2) <= np.sum((x0 - inside) ** 2)


def test_over_projection_solves_inequalities_within_the_promised_number_of_steps():
    margin = 0.25
    deep = linprog(np.zeros(5), A, B - margin, bounds=(None, None)).x
    steps = int(deep @ deep * np.max(np.sum(A**2, axis=1)) / margin**2)
    sol = cx.solve(cx.Polyhedron(A, B), cx.AlternatingProjections(margin), max_steps=steps)
    assert sol.converged and np.all(A @ sol.x <= B)


def test_disjoint_sets_are_not_called_converged():
    with pytest.warns(cx.ConvergenceWarning):
        sol = cx.solve(cx.L2Ball(1.0) + cx.Box(2, 3), cx.AlternatingProjections(), [0.0, 0.0])
    assert not sol.converged and sol.violation > 1


def test_a_matrix_is_completed_to_a_semidefinite_one():
    rng = np.random.default_rng(0)
    root, known = rng.normal(size=(12, 12)), np.triu(rng.uniform(size=(12, 12)) < 0.5)
    whole, known = root @ root.T, known | known.T | np.eye(12, dtype=bool)
    fixed = cx.Box(np.where(known, whole, -np.inf), np.where(known, whole, np.inf))
    start = np.where(known, whole, 0)
    assert np.linalg.eigvalsh(start)[0] < -0.1
    sol = cx.solve(cx.PSDCone() + fixed, cx.AlternatingProjections((0.1, 0)), start, tol=1e-13)
    assert sol.converged and np.linalg.eigvalsh(sol.x)[0] >= 0
    assert_allclose(sol.x[known], whole[known], atol=1e-12)


def test_switching_takes_boyds_steps_and_meets_the_basic_inequality():
    x, path = ORIGIN, []
    for k in range(1, 101):
        path.append(x)
        i = np.argmax(A @ x - B)
        excess = A[i] @ x - B[i]
        x = x - C / k if excess <= 0 else x - (excess + 1e-3) / (A[i] @ A[i]) * A[i]
    problem = cx.Linear(C) + cx.Inequality(lambda x: jnp.asarray(A) @ x - B)
    method = cx.Subgradient(cx.steps.SquareSummable(1.0), margin=1e-3)
    found = states(problem, method, ORIGIN, 5000)
    assert_allclose(found.x[:100], path, atol=1e-10)
    values, alpha = np.asarray(found.value[:-1]), np.asarray(found.step_size[1:])
    feasible = values < np.inf
    assert np.max(np.asarray(found.x[:-1])[feasible] @ A.T - B) < 1e-12
    # A step back adds at most (margin/‖a‖)² to the squared distance from the solution.
    added = np.sum(~feasible) * 1e-6 / np.min(np.sum(A**2, axis=1))
    alpha, errors = alpha[feasible], values[feasible] - OPTIMUM
    assert 2 * alpha @ errors <= X @ X + (alpha @ alpha) * (C @ C) + added
    assert 0 <= errors.min() < 0.05 * abs(OPTIMUM)


@pytest.mark.parametrize("method", [cx.Subgradient, cx.PrimalDualSubgradient])
def test_a_linear_program_in_a_box_is_certified_whatever_the_scale(method):
    def build(c):
        return c * cx.Linear(C) + cx.Polyhedron(A, B) + cx.Box(-4, 4), method()

    sols = cx.sweep(build, {"c": SCALES}, tol=0.02, max_steps=100_000)
    assert sols.certified.all() and np.all(sols.lower_bound <= SCALES * OPTIMUM)
    assert np.max(sols.x @ A.T - B) < (1e-12 if method is cx.Subgradient else 1e-3)
    assert_allclose(sols.value / SCALES, OPTIMUM, rtol=0.021)


def test_switching_proves_a_problem_infeasible():
    problem = cx.Linear([1.0, 1.0]) + cx.Polyhedron([[1, 1]], [-3]) + cx.Box(-1, 1)
    with pytest.warns(cx.ConvergenceWarning):
        assert cx.solve(problem, cx.Subgradient()).status == cx.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("method", [cx.Subgradient, cx.PrimalDualSubgradient])
@pytest.mark.parametrize("kind", ["function", "callable", "image", "two sets", "equation", "empty"])
def test_every_kind_of_constraint_is_met(method, kind):
    """The least of x₀ + x₁."""
    constraint, optimum = {
        "function": (cx.Inequality(cx.L1() - 1.0), -1),
        "callable": (cx.Inequality(lambda x: x @ x - 2, convex=True), -2),
        "image": (cx.Box(-1, [1, np.inf]) @ np.array([[2.0, 0], [1, 4]]), -0.625),
        "two sets": (cx.L2Ball(1.0) + cx.Halfspace([-1.0, 0.0], 0.0), -1),
        "equation": (cx.Equality(lambda x: x[0] - 2 * x[1], convex=True), -4.5),
        "empty": (cx.Polyhedron(np.zeros((0, 2)), np.zeros(0)), -6),
    }[kind]
    problem = cx.Linear([1.0, 1.0]) + constraint + cx.Box(-3, 3)
    sol = cx.solve(problem, method(), tol=0, max_steps=10_000)
    assert sol.violation < 1e-12 and sol.lower_bound <= optimum
    assert_allclose(sol.value, optimum, rtol=0.01)


def test_the_primal_dual_method_takes_boyds_steps_and_stays_within_his_ball():
    x, lam, path = ORIGIN, np.zeros(len(B)), []
    for k in range(1, 51):
        path.append(x)
        over = np.maximum(A @ x - B, 0)
        slope = C + ((over > 0) * (lam + over)) @ A
        alpha = 1 / k / np.sqrt(slope @ slope + over @ over)
        x, lam = x - alpha * slope, lam + alpha * over
    method = cx.PrimalDualSubgradient(cx.steps.SquareSummableLength(1.0), positive_part=True)
    found = states(LP, method, ORIGIN, 2000)
    assert_allclose(found.x[:50], path, atol=1e-10)
    squares = np.sum((found.x - X) ** 2, 1) + np.sum((found.multipliers[0] - MULTIPLIERS) ** 2, 1)
    assert np.all(np.diff(squares) <= 1 / np.arange(1, 2001) ** 2 + 1e-12)


def test_the_primal_dual_method_finds_the_multipliers_of_equations_and_inequalities():
    row = np.ones((1, 5))
    level = row @ X - 0.3
    exact = linprog(C, A, B, row, level, bounds=(None, None))
    sol = cx.solve(LP + cx.Affine(row, level), cx.PrimalDualSubgradient(), tol=0, max_steps=20_000)
    assert sol.violation < 1e-6 and sol.lower_bound == -np.inf
    assert_allclose(sol.value, exact.fun, rtol=2e-3)
    assert_allclose(sol.dual[0], -exact.ineqlin.marginals, atol=0.02)
    assert_allclose(sol.dual[1], -exact.eqlin.marginals, atol=0.02)


def test_the_dual_of_a_box_constrained_quadratic_is_certified_by_the_repaired_point():
    rng = np.random.default_rng(0)
    root, q = rng.normal(size=(10, 10)), 3 * rng.normal(size=10)
    P = root @ root.T / 10 + np.eye(10)

    def cost(x):
        return x @ P @ x / 2 - q @ x

    exact = minimize(cost, 0 * q, jac=lambda x: P @ x - q, bounds=[(-1, 1)] * 10, tol=1e-14)
    dual = cx.LagrangianDual(
        cost,
        lambda x: x**2 - 1,
        lambda lam: jnp.linalg.solve(P + jnp.diag(2 * lam), q),
        repair=lambda x: jnp.clip(x, -1, 1),
    )
    sol = cx.solve(dual + cx.NonNegative(), cx.Subgradient(0.1), np.ones(10), tol=1e-10)
    assert sol.certified and sol.lower_bound <= -exact.fun + 1e-12
    assert_allclose(sol.dual, exact.x, atol=1e-4)
    assert_allclose(cost(sol.dual), -sol.lower_bound, rtol=1e-12)


def test_the_mean_of_the_minimisers_recovers_a_solution_that_is_no_vertex():
    dual = cx.LagrangianDual(
        lambda x: C @ x, lambda x: A @ x - B, lambda lam: jnp.where(C + lam @ A > 0, -4.0, 4.0)
    )
    sol = cx.solve(dual + cx.NonNegative(), cx.Subgradient(), 0 * B, tol=0, max_steps=50_000)
    assert -sol.value <= OPTIMUM and np.max(A @ sol.dual - B) < 0.05
    assert_allclose(sol.dual, X, atol=0.05)
