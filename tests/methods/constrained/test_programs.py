"""`InteriorPoint`, `PDHG` and `ADMM` on programs whose solutions are planted or known to CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxcvx as cx
from jaxcvx import Status
from jaxcvx.methods.constrained.choice import recommend
from tests.catalogue import normal

ROWS, COLUMNS, SEEDS = 24, 12, 4
slow = pytest.mark.slow


def each(*methods):
    marks = [()] + [slow] * len(methods)
    cases = [
        pytest.param(m, id=m.name, marks=mark) for m, mark in zip(methods, marks, strict=False)
    ]
    return pytest.mark.parametrize("method", cases)


def planted(seed, rank):
    """A program with 2 equalities, 8 active rows and 2 active bounds; and its only x, y and w."""
    rng = np.random.default_rng(seed)
    A, root, x = (rng.normal(size=s) for s in ((ROWS, COLUMNS), (COLUMNS, rank), COLUMNS))
    y = np.pad(rng.uniform(0.5, 2, 10) * rng.choice([-1, 1], 10), (0, ROWS - 10))
    w = np.pad([-1.0, -2.0], (0, COLUMNS - 2))
    lower, upper = A @ x - np.where(y < 0, 0, np.inf), A @ x + (y <= 0) * rng.uniform(1, 2, ROWS)
    lower[:2] = upper[:2] = A[:2] @ x
    data = {"Q": root @ root.T, "A": A, "lower": lower, "upper": upper}
    data |= {"c": -data["Q"] @ x - y @ A - w, "floor": np.where(w < 0, x, -np.inf)}
    return data, (x, y, w)


def contradicted(data):
    """The last row is a combination of the equalities, with a bound that they exclude."""
    A, lower, upper = (data[name].copy() for name in ("A", "lower", "upper"))
    A[-1], lower[-1], upper[-1] = A[0] + 2 * A[1], -np.inf, upper[0] + 2 * upper[1] - 0.5
    return data | {"A": A, "lower": lower, "upper": upper}


def opened(data, x):
    """x is still feasible, and so is a ray from it along which the cost falls."""
    ray = np.append([0, 0], normal(0, COLUMNS - 2))
    off = np.eye(COLUMNS) - np.outer(ray, ray) / (ray @ ray)
    shift = data["A"] @ (off @ x - x)
    moved = {"lower": data["lower"] + shift, "upper": data["upper"] + shift}
    return (
        data
        | moved
        | {"A": data["A"] @ off, "Q": off @ data["Q"] @ off, "c": data["c"] @ off - ray}
    )


def program(Q, c, A, lower, upper, floor):
    return cx.Quadratic(Q, c) + cx.Box(lower, upper) @ A + cx.Box(floor, None)


def swept(lanes, method, **options):
    grid = {"data": {name: np.stack([lane[name] for lane in lanes]) for name in lanes[0]}}
    with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
        return cx.sweep(lambda data: (program(**data), method), grid, **options)


PLANTED = [planted(seed, rank) for seed in range(SEEDS) for rank in (0, 5)]
every_method = each(cx.InteriorPoint(), cx.PDHG(), cx.ADMM())


def instances(method):
    """The last two are badly conditioned, and take ADMM to its step limit."""
    return PLANTED[:-2] + PLANTED[:2] if method.name == "ADMM" else PLANTED


@every_method
def test_each_lane_of_a_mixed_batch_gets_its_own_status(method):
    lanes = []
    for data, (x, *_) in instances(method):
        lanes += [data, contradicted(data), opened(data, x), contradicted(opened(data, x))]
    sols = swept(lanes, method, tol=1e-9)
    wanted = Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.INFEASIBLE
    assert_array_equal(sols.status, np.tile(wanted, len(instances(method))))
    for k, found in enumerate((sols.x, *sols.dual)):
        assert_allclose(
            np.asarray(found)[::4], [answer[k] for _, answer in instances(method)], atol=1e-5
        )


@every_method
def test_the_units_of_the_cost_the_rows_and_the_variables_do_not_matter(method):
    lanes, optima = [], []
    for seed, (data, (x, *_)) in enumerate(instances(method)):
        Q, c, A, lower, upper, floor = (data[k] for k in ("Q", "c", "A", "lower", "upper", "floor"))
        rows, columns = 10 ** (1.5 * normal(seed, ROWS)), 10 ** normal(seed + 1, COLUMNS)
        for k, e, d in (1e-8, 1, 1), (1e8, 1, 1), (1, rows, columns), (1, 1e-6, 1e6):
            e, d = e * np.ones(ROWS), d * np.ones(COLUMNS)
            cost = {"Q": k * Q * np.outer(d, d), "c": k * c * d, "A": A * np.outer(e, d)}
            lanes.append(cost | {"lower": e * lower, "upper": e * upper, "floor": floor / d})
            optima.append(k * x @ (Q @ x / 2 + c))
    sols = swept(lanes, method)
    assert sols.converged.all()
    assert_allclose(sols.value, optima, rtol=3e-6)
    assert np.all(sols.lower_bound <= optima + 1e-12 * np.abs(optima))


@every_method
def test_convergence_is_linear_and_a_step_limit_is_never_called_convergence(method):
    lanes = [data for data, _ in instances(method)] * 4
    optima = np.tile(
        [x @ (data["Q"] @ x / 2 + data["c"]) for data, (x, *_) in instances(method)], 4
    )
    rough, fine = (swept(lanes, method, tol=tol) for tol in (1e-4, 1e-10))
    assert fine.converged.all() and np.median(fine.steps / rough.steps) <= 4
    assert fine.steps.max() <= (30 if method.name == "InteriorPoint" else 50_000)
    assert_allclose(rough.value, optima, rtol=3e-4)
    assert_array_equal(swept(lanes, method, max_steps=2).status, Status.MAX_STEPS)


@slow
@pytest.mark.parametrize("method", [cx.InteriorPoint(), cx.PDHG(), cx.ADMM()], ids=lambda m: m.name)
def test_norms_and_sets_reach_the_optimum_of_cvxpy_with_multipliers_that_balance(method):
    X, y, A, b, B = (
        normal(0, 30, 8),
        4 * normal(1, 30),
        normal(2, 5, 8),
        normal(3, 5),
        normal(4, 3, 8),
    )
    costs = cx.LeastSquares(X, y) + 0.1 * cx.MaxAffine(A, b) + cx.L2(0.1) @ B + cx.LInf(0.1)
    costs += cx.TotalVariation(0.02) + cx.L1(0.01)
    sets = cx.L2Ball(0.6) + cx.L1Ball(0.5) @ A + cx.SecondOrderCone() @ B
    sol = cx.solve(costs + sets, method, tol=1e-8)

    x = cp.Variable(8)
    cost = cp.sum_squares(X @ x - y) / 60 + 0.02 * cp.tv(x) + 0.01 * cp.norm1(x)
    cost += 0.1 * (cp.max(A @ x + b) + cp.norm(B @ x) + cp.norm_inf(x))
    constraints = [cp.norm(x) <= 0.6, cp.norm1(A @ x) <= 0.5, cp.norm(B[1:] @ x) <= B[0] @ x]
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert sol.converged and sol.value == pytest.approx(optimum, rel=1e-6)
    ball, diamond, cone = map(np.asarray, sol.dual)
    relaxed = cp.Problem(cp.Minimize(cost + (ball + diamond @ A + cone @ B) @ x))
    bound = relaxed.solve(cp.CLARABEL) - 0.6 * np.linalg.norm(ball) - 0.5 * abs(diamond).max()
    assert bound == pytest.approx(optimum, rel=1e-5)


@slow
@pytest.mark.parametrize("method", [cx.InteriorPoint(), cx.ADMM()], ids=lambda m: m.name)
def test_the_nearest_correlation_matrix_is_that_of_cvxpy(method):
    C, X = normal(0, 12, 12), cp.Variable((12, 12), PSD=True)
    diagonal = cx.Equality(lambda X: X.diagonal() - 1, convex=True)
    sol = cx.solve(cx.SquaredL2(1.0) + cx.Linear(-C) + cx.PSDCone() + diagonal, method, tol=1e-8)
    cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1]).solve(cp.CLARABEL)
    assert sol.converged
    assert_allclose(sol.x, X.value, atol=5e-4)


@slow
@pytest.mark.parametrize(
    "method",
    [cx.PDHG(), cx.ADMM(system="cg"), cx.ADMM(form="consensus", blocks=4)],
    ids=["PDHG", "ADMM by cg", "consensus"],
)
def test_a_smooth_loss_a_prox_and_a_prox_behind_a_matrix_free_map(method):
    X, x = normal(0, 400, 40), cp.Variable(40)
    y = np.sign(X @ np.repeat([1, -1, 0, 0.5], 10) + 2 * normal(1, 400))
    D = np.diff(np.eye(40), axis=0)
    jumps = cx.LinearOperator(D.shape, lambda u: u[1:] - u[:-1])
    sol = cx.solve(cx.Logistic(X, y) + cx.L2Ball(1.0) + cx.L1(0.02) @ jumps, method)
    cost = cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / 400 + 0.02 * cp.norm1(D @ x)
    optimum = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 1]).solve(cp.CLARABEL)
    assert sol.converged and sol.value == pytest.approx(optimum, rel=3e-6)


@slow
def test_pdhg_takes_a_quadratic_of_zeros_with_no_rows_at_all():
    sol = cx.solve(cx.Quadratic(np.zeros((2, 2)), [1, -4]) + cx.Box(0, 3), cx.PDHG(), tol=1e-12)
    assert_allclose([*sol.x, sol.value], [0, 3, -12], atol=1e-9)


@slow
def test_a_polyhedron_with_no_rows_constrains_nothing():
    nothing = cx.Polyhedron(np.zeros((0, 2)), np.zeros(0))
    sol = cx.solve(cx.Quadratic(2 * np.eye(2), [-6, 1]) + cx.Box(0, 2) + nothing, tol=1e-12)
    assert_allclose([*sol.x, sol.value], [2, 0, -8], atol=1e-5)


def test_the_choice_follows_structure_and_size():
    def chosen(problem, size):
        return type(recommend(problem, np.zeros(size))[0])

    def linear(size):
        return cx.problems.linear_program(
            np.ones(size), scipy.sparse.eye_array(size), np.ones(size)
        )

    assert chosen(linear(100), 100) is cx.InteriorPoint
    assert chosen(linear(20_000), 20_000) is cx.PDHG
    nearest = cx.SquaredL2(1.0) + cx.PSDCone() + cx.Box(-1, 1)
    assert chosen(nearest, (200, 200)) is cx.ADMM
    sphere = cx.SquaredL2(1.0) + cx.Equality(lambda x: x @ x - 1)
    assert chosen(sphere.hoisted(np.zeros(5)), 5) is cx.SQP
    assert chosen(sphere.hoisted(np.zeros(5000)), 5000) is cx.AugmentedLagrangian
