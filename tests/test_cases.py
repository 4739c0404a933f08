"""Small inputs of the kinds that break other solvers. Those about one family stand with its tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxcvx as cx

P = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
G = cx.Logistic([[1], [-1]], [1, 0]) + cx.SquaredL2(0.1)
NO_ROWS = cx.Polyhedron(np.zeros((0, 2)), np.zeros(0))
FLAT = cx.Quadratic(np.zeros((2, 2)), [1, -4]) + cx.Box(0, 3)


@pytest.mark.parametrize(
    ("problem", "method", "x", "value"),
    [
        (P + (-6.25), cx.LBFGS(), [3, 2], -6.25),
        (P + cx.L1(0.5) + 1e9, None, [2, 1.75], 1e9 + 2.1875),
        (FLAT, cx.PDHG(), [0, 3], -12),
        (FLAT, None, [0, 3], -12),
        (cx.Quadratic(2 * np.eye(2), [-6, 1]) + cx.Box(0, 2) + NO_ROWS, None, [2, 0], -8),
        (cx.LeastSquares([[2]], [4]) + cx.L1(1.0), None, [1.75], 1.875),
        (cx.LeastSquares([[1, 2]], [4]) + cx.L1(1.0), None, [0, 1.75], 1.875),
        (P + cx.L1([0, 1]), None, [3, 1.5], 1.75),
        (P + cx.L1([0, 0]), None, [3, 2], 0),
    ],
)
def test_degenerate_problems(problem, method, x, value):
    sol = cx.solve(problem, method, tol=1e-12)
    assert sol.converged and sol.x.shape == np.shape(x)
    np.testing.assert_allclose(sol.x, x, atol=1e-5)
    assert sol.value == pytest.approx(value, rel=1e-13, abs=1e-9)


@pytest.mark.parametrize("factor", [1e-8, 1.0, 1e8])
def test_a_factor_changes_neither_the_answer_nor_its_proof(factor):
    sol = cx.solve(factor * G, tol=1e-12)
    assert sol.x == pytest.approx(1.633506, abs=1e-5)
    assert sol.value == pytest.approx(factor * 0.311767313922, rel=1e-11)
    assert 0 <= sol.gap <= 1e-12 * sol.value


def test_a_function_that_is_not_declared_convex_gets_no_bound():
    sol = cx.solve(cx.Box(-1, 2) + (lambda x: -jnp.sum(x**2)), x0=[-1.0])
    assert sol.lower_bound == -np.inf and not sol.certified


def test_a_start_beside_a_pole_does_not_pass_for_convergence():
    sol = cx.solve(lambda x: jnp.sum(x - jnp.log(x)), cx.LBFGS(), [1e-8])
    assert sol.converged and sol.x == pytest.approx(1, abs=1e-5)


def test_a_tolerance_below_the_rounding_stalls_early_with_one_warning():
    problem = cx.Logistic(np.float32([[1], [-1]]), [1, 0]) + cx.SquaredL2(0.1)
    with pytest.warns(cx.ConvergenceWarning) as warned:
        sol = cx.solve(problem, tol=1e-14, max_steps=10**6)
    assert len(warned) == 1 and sol.status == cx.Status.STALLED and sol.steps < 1000
    assert sol.x == pytest.approx(1.6335, abs=1e-2)


def test_the_dtype_of_the_data_is_that_of_the_work():
    loss = cx.LeastSquares(np.float32([[1, 0], [0, 2]]), np.float32([3, 4]))
    sol = cx.solve(loss + cx.SquaredL2(0.5), tol=1e-5)
    assert sol.x.dtype == sol.value.dtype == np.float32
    np.testing.assert_allclose([*sol.x, sol.value], [1.5, 1.6, 1.925], atol=1e-2)


def test_a_closure_over_new_data_is_seen_and_compiles_nothing(compilations):
    def distance_to(d):
        return lambda x: ((x - d) ** 2).sum()

    targets, x0 = list(jnp.array([[1.0, 2.0], [-3.0, 5.0]])), jnp.zeros(2)
    first, before = cx.solve(distance_to(targets[0]), x0=x0), len(compilations)
    second = cx.solve(distance_to(targets[1]), x0=x0)
    assert len(compilations) == before
    np.testing.assert_allclose([first.x, second.x], targets, atol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        *(
            getattr(scipy.sparse, f"{f}_array")
            for f in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
        ),
        lambda X: sparse.BCOO.fromdense(jnp.asarray(X)),
        lambda X: sparse.BCSR.fromdense(jnp.asarray(X)),
    ],
)
def test_weights_and_an_intercept_in_every_format(form):
    X = form(np.array([[0.0], [1], [3]]))
    loss = cx.LeastSquares(X, [1, 2, 6], weights=[2, 1, 1], intercept=True)
    sol = cx.solve(loss + cx.SquaredL2(0.5), tol=1e-12)
    np.testing.assert_allclose([*sol.x[0], sol.x[1], sol.value], [1.25, 1.25, 0.5625], atol=1e-5)


def test_a_warm_start_keeps_the_intercept():
    problem = cx.Softmax(np.zeros((4, 1)), [0, 0, 1, 2], intercept=True) + cx.SquaredL2(1.0)
    again = cx.solve(problem, x0=cx.solve(problem, tol=1e-12), tol=1e-12, history=True)
    assert again.history.value[0] == pytest.approx(1.5 * np.log(2), rel=1e-11)


def test_a_nan_start_fails_alone_when_no_method_is_named():
    starts = np.array([[0, 0], [np.nan, 0]])
    with pytest.warns(cx.ConvergenceWarning):
        sols = cx.sweep(lambda x0: (P + cx.L1(0.5), None, x0), {"x0": starts}, tol=1e-12)
    np.testing.assert_allclose(sols.x[0], [2, 1.75], atol=1e-5)
    assert sols.converged.tolist() == [True, False] and sols.steps[1] == 0


def test_float64_data_without_the_64_bit_mode_says_how_to_turn_it_on():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as warned:
        sol = cx.solve(cx.LeastSquares(np.diag([1.0, 2]), np.array([3.0, 4])) + cx.L1(0.5))
    assert len(warned) == 1 and sol.x.dtype == np.float32 and sol.certified
