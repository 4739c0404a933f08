"""The smooth methods meet their theorems, and take the steps of their textbook forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal
from tests.methods.curvature.cases import errors, iterates, rosenbrock, states, with_spectrum

N = 8
Q = with_spectrum(np.linspace(1, 20, N))
SOLUTION, ORIGIN = normal(1, N), np.zeros(N)


def quadratic(matrix):
    return cx.Quadratic(matrix, -matrix @ SOLUTION)


def energies(matrix, points):
    """The error in value, relative to the first."""
    found = np.einsum("...i,ij,...j->...", points - SOLUTION, matrix, points - SOLUTION)
    return found / found[..., :1]


def bowl(x):
    """Strongly convex, with third derivatives at its minimum."""
    d = x - SOLUTION[: len(x)]
    return d @ Q[: len(x), : len(x)] @ d / 2 + 3 * jnp.sum(jnp.expm1(d) - d)


@pytest.mark.parametrize("distinct", [N, 3, 1])
def test_conjugate_gradients_end_in_as_many_steps_as_there_are_eigenvalues(distinct):
    matrix = with_spectrum(np.resize(np.linspace(1, 20, distinct), N))
    left = energies(matrix, iterates(quadratic(matrix), cx.ConjugateGradient(), ORIGIN, 2 * N))
    assert left[distinct - 1] > 1e-9 and np.all(left[distinct:] < 1e-24)


def test_conjugate_gradients_meet_the_chebyshev_bound_on_a_sparse_system():
    size = 2000
    matrix = scipy.sparse.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(size, size))
    solution = normal(0, size)
    f = cx.Quadratic(matrix, -(matrix @ solution))
    misses = iterates(f, cx.ConjugateGradient(), np.zeros(size), 200) - solution
    norms, root = np.sqrt(np.sum(misses * (misses @ matrix), axis=1)), np.sqrt(4.01 / 0.01)
    assert np.all(norms <= 2 * ((root - 1) / (root + 1)) ** np.arange(201) * norms[0])


UNITS = np.geomspace(1e-2, 1e2, N)


@pytest.mark.parametrize(
    "preconditioner",
    [
        "diagonal",
        UNITS**-2,
        np.diag(UNITS**-2),
        scipy.sparse.diags_array(UNITS**-2),
        lambda v: v / UNITS**2,
    ],
    ids=["diagonal", "entries", "matrix", "sparse", "function"],
)
def test_a_preconditioner_that_leaves_two_eigenvalues_ends_in_two_steps(preconditioner):
    matrix = UNITS[:, None] * (np.eye(N) + 1) * UNITS
    method = cx.ConjugateGradient(preconditioner=preconditioner)
    assert energies(matrix, iterates(quadratic(matrix), method, ORIGIN, 2))[2] < 1e-20


@pytest.mark.parametrize(
    "method",
    [
        cx.BFGS(cx.steps.Exact()),
        cx.DFP(cx.steps.Exact()),
        cx.LBFGS(cx.steps.Exact(), memory=2),
        cx.ConjugateGradient(cx.steps.Exact()),
        cx.ConjugateGradient(cx.steps.Exact(), formula="fletcher-reeves"),
    ],
    ids=["BFGS", "DFP", "LBFGS", "polak-ribiere", "fletcher-reeves"],
)
def test_with_exact_searches_step_k_is_least_over_the_krylov_space(method):
    points = iterates(quadratic(Q), method, ORIGIN, 2 * N)
    basis = np.zeros((N, 0))
    for point in points[1 : N + 1]:
        basis = np.linalg.qr(np.c_[basis, Q @ (basis[:, -1] if basis.size else SOLUTION)])[0]
        least = basis @ np.linalg.solve(basis.T @ Q @ basis, basis.T @ Q @ SOLUTION)
        assert_allclose(point, least, atol=1e-7)
    assert basis.shape == (N, N)


def test_lbfgs_steps_along_the_bfgs_matrix_of_its_last_pairs():
    points = iterates(cx.Autodiff(rosenbrock), cx.LBFGS(memory=3), ORIGIN, 40)
    gradients = scipy.optimize.rosen_der(points.T).T
    S, Y = np.diff(points, axis=0), np.diff(gradients, axis=0)
    assert 20 < len(S) < 40  # the ring has turned, and some trials were rejected
    for k in range(1, len(S)):
        H = S[k - 1] @ Y[k - 1] / (Y[k - 1] @ Y[k - 1]) * np.eye(N)
        for s, y in zip(S[max(k - 3, 0) : k], Y[max(k - 3, 0) : k], strict=True):
            V = np.eye(N) - np.outer(y, s) / (s @ y)
            H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        d = -H @ gradients[k]
        assert_allclose(S[k] / np.linalg.norm(S[k]), d / np.linalg.norm(d), atol=1e-8)


def test_newton_converges_quadratically():
    e = errors(iterates(cx.Autodiff(bowl), cx.Newton(), SOLUTION + 3, 12), SOLUTION)
    # Near the minimum ∇²f ≥ 3 and its Lipschitz constant is at most 3e, so e⁺ ≤ (3e/6)·e².
    near = e[e < 0.4]
    assert len(near) >= 3 and np.all(near[1:] <= np.e / 2 * near[:-1] ** 2)


@pytest.mark.parametrize(
    ("method", "size", "last"),
    [
        (cx.BFGS(), 3, 0.05),
        (cx.TrustRegion(), N, 1e-3),
        (cx.Newton(hessian="matrix-free"), N, 1e-3),
    ],
    ids=["BFGS", "TrustRegion", "Newton-CG"],
)
def test_the_ratio_of_errors_tends_to_zero(method, size, last):
    e = errors(iterates(cx.Autodiff(bowl), method, SOLUTION[:size] + 3, 50), SOLUTION[:size])
    thirds = [np.exp(np.mean(part)) for part in np.array_split(np.diff(np.log(e)), 3)]
    assert thirds[2] < min(thirds[:2]) / 3 and e[-1] / e[-2] < last


@pytest.mark.parametrize("size", [N, N + 1], ids=["written out", "LAPACK"])
def test_gauss_newton_converges_quadratically_where_the_residuals_vanish(size):
    A, solution = normal(2, 40, size) / 3, normal(3, size)
    fit = cx.NonlinearLeastSquares(lambda x: jnp.expm1(A @ (x - solution)))
    e = errors(iterates(fit, cx.GaussNewton(), solution + 1, 14), solution)
    near = e[e < 0.3]
    assert len(near) >= 3 and np.all(near[1:] <= near[:-1] ** 2)


def test_a_damped_step_is_that_of_levenberg_and_marquardt_and_fills_the_region():
    A, b = normal(2, 40, 4) * [1, 10, 100, 0.1] + normal(3, 40, 1), normal(4, 40)
    fit = cx.NonlinearLeastSquares(lambda x: A @ x - b)
    p, D = iterates(fit, cx.GaussNewton(radius=0.3), np.zeros(4), 1)[1], np.sum(A**2, axis=0)
    damping = A.T @ (b - A @ p) / (D * p)
    assert_allclose(damping, abs(damping[0]), rtol=1e-8)
    assert 0.3 <= np.sqrt(D @ p**2) <= 0.33


def test_diagonal_scaling_has_the_rate_of_the_scaled_condition_number():
    matrix = UNITS[:, None] * Q * UNITS
    values = scipy.linalg.eigvalsh(matrix, np.diag(np.diag(matrix)))
    points = iterates(quadratic(matrix), cx.ScaledGradient(cx.steps.Exact()), ORIGIN, 30)
    left = energies(matrix, points)
    assert len(left) > 15
    assert np.all(left[1:] <= (np.ptp(values) / (values[0] + values[-1])) ** 2 * left[:-1])


@pytest.mark.parametrize("method", [cx.IncrementalNewton, cx.IncrementalGaussNewton])
def test_one_pass_of_the_kalman_filter_solves_weighted_least_squares(method):
    A, b = normal(2, 30, 4), normal(3, 30)
    fit = cx.NonlinearLeastSquares(lambda x, row: row[0] @ x - row[1], data=(A, b))
    for forgetting in (1.0, 0.8):
        weights = np.sqrt(forgetting) ** np.arange(30.0)[::-1]
        x = iterates(fit, method(forgetting, batch_size=1, prior=1e-9), np.zeros(4), 1)[1]
        assert_allclose(x, np.linalg.lstsq(weights[:, None] * A, weights * b)[0], atol=1e-6)


def test_cyclic_coordinate_descent_is_the_gauss_seidel_method():
    points = iterates(quadratic(Q), cx.CoordinateDescent(), ORIGIN, 10)
    expected = np.linalg.solve(np.tril(Q), (Q @ SOLUTION - points[:-1] @ np.triu(Q, 1).T).T)
    assert_allclose(points[1:], expected.T, atol=1e-12)


UPDATE_FACTOR = 1 - scipy.linalg.eigvalsh(Q, np.diag(np.diag(Q)))[0] / N


def test_greedy_coordinate_descent_takes_the_best_entry_and_meets_its_rate():
    points, x = iterates(quadratic(Q), cx.CoordinateDescent("greedy"), ORIGIN, 10), ORIGIN.copy()
    for _ in range(N):
        gradient = Q @ (x - SOLUTION)
        best = np.argmax(gradient**2 / np.diag(Q))
        x[best] -= gradient[best] / Q[best, best]
    assert_allclose(points[1], x, atol=1e-12)
    assert np.all(energies(Q, points) <= UPDATE_FACTOR ** (N * np.arange(11)))


def test_random_coordinate_descent_meets_its_rate_in_the_mean():
    def run(seed):
        return states(quadratic(Q), cx.CoordinateDescent("random", seed=seed), ORIGIN, 10).x

    left = energies(Q, np.asarray(jax.jit(jax.vmap(run))(np.arange(200))))
    assert np.all(left.mean(axis=0) <= UPDATE_FACTOR ** (N * np.arange(11)))
    assert len(np.unique(left[:, -1])) == 200


def test_bounded_delays_converge_ever_more_slowly_and_no_delay_is_the_gradient_method():
    delays = np.array([0.0, 2, 6, 20])

    def run(delay):
        return states(quadratic(Q), cx.Asynchronous(delay=delay), ORIGIN, 600)

    safe = jax.jit(jax.vmap(run))(delays)
    assert_allclose(np.max(safe.ages, axis=(1, 2, 3)), delays)
    contraction = np.eye(N) - float(safe.step_size[0, 1]) * Q
    expected = SOLUTION - np.linalg.matrix_power(contraction, 9) @ SOLUTION
    assert_allclose(safe.x[0, 9], expected, atol=1e-12)
    left = energies(Q, np.asarray(safe.x))[:, -1]
    assert np.all(np.diff(left) > 0) and left[-1] < 0.1


def test_unbounded_delays_need_diagonal_dominance():
    dominant, coupled = (np.eye(N) + weight * (1 - np.eye(N)) for weight in (0.13, 0.9))
    delayed = cx.Asynchronous(1.0, 3, growth=0.05, update="coordinate")
    assert energies(dominant, iterates(quadratic(dominant), delayed, ORIGIN, 2000))[-1] < 1e-8
    # This step converges without delays.
    timid = cx.Asynchronous(0.2, 0, growth=0.0, update="coordinate")
    assert energies(coupled, iterates(quadratic(coupled), timid, ORIGIN, 2000))[-1] < 1e-8
    timid = cx.Asynchronous(0.2, 3, growth=0.05, update="coordinate")
    assert energies(coupled, iterates(quadratic(coupled), timid, ORIGIN, 2000))[-1] > 1
