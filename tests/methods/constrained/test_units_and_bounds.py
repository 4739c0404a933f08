"""Far bounds, units and means keep no method from the answer, and excuse no false claim."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes

import jaxcvx as cx
from jaxcvx import Status
from jaxcvx.cvxpy import Solver
from jaxcvx.problems import linear_program, quadratic_program
from tests.catalogue import normal

pytestmark = pytest.mark.filterwarnings("ignore::jaxcvx.ConvergenceWarning")
slow = pytest.mark.slow
FAR = 1e6, 1e9, 1e12, 1e15, 1e20, 1e30, np.inf
METHODS = [
    pytest.param(None, id="default"),
    pytest.param(cx.PDHG(), id="PDHG", marks=slow),
    pytest.param(cx.ADMM(), id="ADMM", marks=slow),
]
OTHERS = [pytest.param(m, id=m.name, marks=slow) for m in (cx.SQP(), cx.AugmentedLagrangian())]
every_method = pytest.mark.parametrize("method", METHODS)
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
TOL = {np.float64: 1e-6, np.float32: 1e-4}
ROWS = [[1, 1], [1, -1], [0, 1]]


def assert_solved(sol, optimum, dtype=np.float64):
    assert sol.converged, sol
    assert float(sol.value) == pytest.approx(optimum, rel=2 * TOL[dtype])
    assert float(sol.lower_bound) <= optimum + float(np.finfo(dtype).eps) * abs(optimum)


@both_dtypes
@pytest.mark.parametrize("method", METHODS + OTHERS)
def test_far_rows_and_bounds_leave_a_quadratic_program_alone(method, dtype):
    cost = cx.Quadratic(np.eye(2, dtype=dtype), [-2, -3])
    solve = jax.jit(lambda b, B: cx.solve(cost + cx.Polyhedron(ROWS, b) + cx.Box(-B, B), method))
    for far in FAR:
        assert_solved(solve(np.array([1, far, far], dtype), dtype(far)), -2.5, dtype)


@slow
@both_dtypes
def test_far_bounds_in_eager_calls_of_each_form(dtype):
    P, c = np.eye(2, dtype=dtype), np.array([-1, -2], dtype)
    for far in FAR:
        assert_solved(cx.solve(quadratic_program(P, c - 1, ROWS, -far, [1, far, far])), -2.5, dtype)
        program = linear_program(c, [[1, 1], [0, 1]], [1, 0.5], bounds=(-far, far))
        assert_solved(cx.solve(program), -1.5, dtype)
        assert_solved(cx.solve(cx.Quadratic(P, c) + cx.Halfspace([1, 1], far)), -2.5, dtype)


@slow
def test_far_bounds_beside_a_loss():
    X, y = normal(0, 60, 4), normal(1, 60)
    labels, row = np.sign(X[:, 0] + y), cx.Polyhedron(np.ones((1, 4)), [-1])
    w = cp.Variable(4)
    logistic = cp.sum(cp.logistic(-cp.multiply(labels, X @ w))) / 60
    cases = [
        (cx.LeastSquares(X, y), cp.sum_squares(X @ w - y) / 120, []),
        (cx.AbsoluteError(X, y), cp.norm1(X @ w - y) / 60, []),
        (cx.Logistic(X, labels) + row, logistic, [cp.sum(w) <= -1]),
    ]
    for problem, cost, constraints in cases:
        optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        for far in FAR[:-1]:
            sol = cx.solve(problem + cx.Box(-far, far))
            assert sol.converged and sol.value == pytest.approx(optimum, rel=2e-6), far


@functools.cache
def linear_solver(method):
    return jax.jit(lambda c, A, b: cx.solve(linear_program(c, A, b), method))


def packing(seed):
    """A sparse program with 10 rows and 6 variables that are at least 0, and its optimum."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(10, 6)) * (rng.random((10, 6)) < 0.4)
    A[0] = rng.uniform(0.5, 2, 6)
    c, b = -rng.uniform(0.5, 2, 6), rng.uniform(0.5, 2, 10)
    return c, A, b, scipy.optimize.linprog(c, A, b).fun


@every_method
def test_each_row_and_variable_may_have_its_own_unit(method):
    for seed in range(12):
        c, A, b, optimum = packing(seed)
        rng = np.random.default_rng(seed)
        rows, columns = 10 ** rng.uniform(-9, 9, 10), 10 ** rng.uniform(-9, 9, 6)
        for e, d in (rows, columns), (np.full(10, 1e10), np.full(6, 1e-10)):
            sol = linear_solver(method)(c * d, A * np.outer(e, d), b * e)
            assert_solved(sol, optimum)
            assert np.max(A @ (d * sol.x) - b) <= 1e-5


@every_method
def test_a_coefficient_of_1e9_is_not_unbounded(method):
    for seed in range(12):
        c, A, b, _ = packing(seed)
        A[:3], b[:3], c[0] = 0, [0, 1, 1], -1
        A[:, :2], A[2, 2:], c[1] = 0, 1, 0
        A[0, :2], A[1, 1] = (1, -1e9), 1  # x₀ ≤ 1e9·x₁ ≤ 1e9
        rest = scipy.optimize.linprog(c[2:], A[:, 2:], b).fun
        sol = linear_solver(method)(c, A, b)
        assert sol.status <= Status.STALLED
        if method is None or sol.converged:
            assert_solved(sol, rest - 1e9)


@pytest.mark.parametrize("method", METHODS + OTHERS)
def test_a_contradiction_among_four_rows_never_converges(method):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        c, A, x, w = rng.normal(size=6), rng.normal(size=(12, 6)), rng.random(6), rng.random(3)
        A[3], A[4] = -w @ A[:3], 1
        b = A @ x + (np.arange(12) > 3)
        assert linear_solver(method)(c, A, b).converged
        b[3] -= 1e-8
        assert not linear_solver(method)(c, A, b).converged


@every_method
def test_rows_that_contradict_each_other_by_less_than_tol_never_converge(method):
    c, A, b, _ = packing(0)
    A[-1], b[0] = -A[0], 0.125
    for contradiction in 1e-3, 5e-7, 1e-7, 1e-8, 0:
        b[-1] = -b[0] * (1 + contradiction)
        sol = linear_solver(method)(c, A, b)
        assert bool(sol.converged) == (contradiction == 0), contradiction
        assert sol.status == Status.INFEASIBLE or contradiction < 1e-3


def test_a_constraint_is_not_hidden_by_a_large_entry_of_another():
    x = np.array([1e20, 1e3]), np.array([1e9, -1e-3])
    assert cx.Box(0, [np.inf, 1e-3])(x[1]) == np.inf
    for constraint in (
        cx.Polyhedron(-np.eye(2), [0, 0]),
        cx.Halfspace([0, -1], 0),
        cx.NonNegative() @ np.eye(2),
        cx.ConeConstraint(-np.eye(2), [0, 0], nonnegative=2),
        cx.Inequality(lambda u: -u),
    ):
        assert constraint.violation(jax.numpy.asarray(x[1]))[1] > 1e-5, constraint.name
        assert constraint(x[0]) == 0


@pytest.mark.parametrize(
    "name", ["AbsoluteError", *(pytest.param(name, marks=slow) for name in ("Hinge", "Quantile"))]
)
def test_a_column_of_time_stamps_fits_as_the_centred_one_does(name):
    k, w, level = np.arange(40), cp.Variable(), cp.Variable()
    y, z = 3 + k / 2 + 0.3 * np.sin(k), 60 * (k - 20) * w + level
    if name == "Hinge":
        y = np.sign(k + 8 * np.sin(k) - 20)
    rows = {"AbsoluteError": cp.abs(y - z), "Quantile": cp.abs(y - z) / 2}
    fit = cp.sum(rows.get(name, cp.pos(1 - cp.multiply(y, z)))) / 40
    optimum = cp.Problem(cp.Minimize(fit + 0.01 * cp.abs(w))).solve(cp.HIGHS)
    loss = getattr(cx, name)((1.6e9 + 60 * k)[:, None], y, intercept=True)
    sol = cx.solve(loss + cx.L1(0.01))
    assert sol.converged and sol.value == pytest.approx(optimum, rel=2e-6)


@slow
def test_quantile_regression_on_raw_data_converges_in_float32():
    X, y = (np.float32(u) for u in load_diabetes(return_X_y=True, scaled=False))
    w, level = cp.Variable(10), cp.Variable()
    for tau in 0.1, 0.5, 0.9:
        r = y - X @ w - level
        fit = cp.sum(cp.maximum(tau * r, (tau - 1) * r)) / len(y)
        for strength in 0.1, 1e-2, 1e-3, 1e-4:
            optimum = cp.Problem(cp.Minimize(fit + strength * cp.norm1(w))).solve(cp.CLARABEL)
            sol = cx.solve(cx.Quantile(X, y, tau=tau, intercept=True) + cx.L1(strength))
            assert_solved(sol, optimum, np.float32)


@every_method
def test_cvxpy_gets_the_answer_beside_far_bounds_and_a_ray_if_there_is_none(method):
    x, b = cp.Variable(2), cp.Parameter(4)
    A = np.array([*ROWS, [-1, -1]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - [2, 3] @ x), [A @ x <= b])
    for far in FAR[:-1]:
        b.value = np.array([1, far, far, far])
        assert problem.solve(Solver(method), warm_start=False) == pytest.approx(-2.5, rel=2e-6)
    b.value = np.array([1, 1e20, 5, -3])
    assert problem.solve(Solver(method), warm_start=False) == np.inf
    assert_allclose(problem.constraints[0].dual_value, [0.5, 0, 0, 0.5], atol=1e-6)


def test_a_prox_whose_linear_solve_fails_is_not_a_number():
    def hard(values):
        return cx.Quadratic(cx.LinearOperator((200, 200), lambda u: values * u))

    easy, x = np.linspace(1, 2, 200), np.ones(200)
    assert_allclose(hard(easy).prox(x, 1.0), 1 / (1 + easy))
    assert np.isnan(hard(np.geomspace(1, 1e14, 200)).prox(x, 1.0)).all()


@slow
@both_dtypes
def test_the_default_for_a_quadratic_on_a_simple_set_ignores_the_units(dtype):
    root, c, A, x = normal(0, 6, 6), 5 * normal(1, 6), normal(2, 2, 6), cp.Variable(6)
    Q, d = root @ root.T + np.eye(6), np.logspace(-1, 1, 6) ** (5 if dtype is np.float64 else 3)
    cost = cx.Quadratic((Q * np.outer(d, d)).astype(dtype), c * d)
    for term, constraint in (
        (cx.Box(-0.5 / d, 0.5 / d), cp.abs(x) <= 0.5),
        (cx.Halfspace(-c * d, 1), -c @ x <= 1),
        (cx.Affine((A * d).astype(dtype), [1, 1]), A @ x == 1),
    ):
        optimum = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + c @ x), [constraint]).solve(
            cp.CLARABEL
        )
        sol = cx.solve(cost + term)
        assert sol.converged and float(sol.value) == pytest.approx(optimum, rel=2 * TOL[dtype])
