"""Each variant of the smooth methods against SciPy, scikit-learn or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LogisticRegression

import jaxcvx as cx
from benchmarks.suites import curvature
from tests.catalogue import normal
from tests.methods.curvature.cases import iterates, regression, rosenbrock, with_spectrum

X, y = regression()
P = cx.LeastSquares([[1.0, 0], [0, 2]], [3.0, 4])
G = cx.Logistic([[1.0], [-1]], [1, 0]) + cx.SquaredL2(0.1)
FREE_NEWTON = cx.Newton(hessian="matrix-free")
slow = pytest.mark.slow


def each(*methods):
    def label(method):
        options = (value for value in vars(method).values() if isinstance(value, str))
        return "-".join([method.name, *options])

    return pytest.mark.parametrize("method", methods, ids=label)


def test_lbfgs_does_not_stop_where_the_value_is_zero():
    sol = cx.solve(P + (-6.25), cx.LBFGS(), tol=1e-12)
    assert sol.converged
    assert_allclose([*sol.x, sol.value], [3, 2, -6.25], atol=1e-8)


def test_lanes_that_reach_the_step_limit_at_different_trials_stop_there():
    f, method, starts = cx.Autodiff(rosenbrock), cx.LBFGS(), normal(0, 8, 4)
    sols = jax.vmap(lambda x0: cx.solve(f, method, x0, tol=0, max_steps=17))(starts)
    assert len(np.unique(sols.evaluations)) > 1
    assert_allclose(sols.x, [iterates(f, method, x0, 40)[17] for x0 in starts], atol=1e-7)


@slow
@each(
    *(cx.LBFGS(), cx.BFGS(), cx.DFP(), cx.ConjugateGradient(), cx.ScaledGradient(), cx.Newton()),
    *(FREE_NEWTON, cx.TrustRegion(), cx.GaussNewton(), cx.ManifoldSuboptimization()),
    *(cx.IncrementalNewton(), cx.IncrementalGaussNewton(), cx.CoordinateDescent("greedy")),
    *(cx.NelderMead(), cx.Asynchronous()),
)
def test_a_start_at_the_optimum_stays_there_and_every_step_is_accepted(method):
    assert_allclose(iterates(P, method, np.array([3.0, 2]), 5), [[3, 2]] * 6, atol=1e-12)


@slow
@each(cx.LBFGS(), cx.ConjugateGradient(), cx.Newton(), cx.TrustRegion(), cx.CoordinateDescent())
def test_the_scale_of_the_objective_does_not_matter(method):
    for factor in (1e-8, 1.0, 1e8):
        sol = cx.solve(factor * G, method, tol=1e-12)
        assert sol.certified and sol.gap <= 1e-12 * sol.value
        assert_allclose(sol.x, [1.633506], atol=1e-5)


@slow
@each(cx.LBFGS(), cx.TrustRegion())
def test_a_tolerance_below_rounding_stalls_early(method):
    f = cx.Logistic(np.float32([[1], [-1]]), [1, 0]) + cx.SquaredL2(0.1)
    with pytest.warns(cx.ConvergenceWarning, match="STALLED"):
        sol = cx.solve(f, method, tol=1e-14, max_steps=10**6)
    assert sol.steps < 200
    assert_allclose(sol.x, [1.6335], atol=1e-2)


@slow
@each(
    *(cx.LBFGS(), cx.BFGS(), cx.Newton(), FREE_NEWTON, cx.TrustRegion()),
    *(cx.ScaledGradient(scaling=np.eye(6) + 0.5), cx.ManifoldSuboptimization()),
)
def test_bounds_on_a_nonconvex_function_give_a_stationary_point_and_no_gap(method):
    lower, upper = np.array([-2, -2, -2, 0.3, -np.inf, 0.5]), np.array([0.6, 2, 2, 2, np.inf, 0.5])
    for start in normal(0, 4, 6):
        sol = cx.solve(cx.Autodiff(rosenbrock) + cx.Box(lower, upper), method, start, tol=1e-9)
        x = np.asarray(sol.x)
        assert sol.converged and not sol.certified and sol.gap == np.inf
        assert_allclose(np.clip(x - scipy.optimize.rosen_der(x), lower, upper), x, atol=1e-6)
        assert_allclose(sol.value, scipy.optimize.rosen(x), rtol=1e-12)


@slow
@each(
    *(cx.LBFGS(), cx.Newton(), FREE_NEWTON, cx.GaussNewton(), cx.CoordinateDescent()),
    *(cx.CoordinateDescent("random", blocks=5), cx.Asynchronous(delay=0, processors=3)),
)
def test_the_lasso_with_an_intercept_matches_scikit_learn(method):
    sol = cx.solve(cx.LeastSquares(X, y, intercept=True) + cx.L1(0.2), method, tol=1e-11)
    peer = Lasso(0.2, tol=1e-14, max_iter=10**5).fit(X, y)
    assert sol.certified and 0 < np.sum(peer.coef_ == 0) < 10
    assert_allclose(np.append(*sol.x), np.append(peer.coef_, peer.intercept_), atol=1e-4)
    assert np.array_equal(sol.x[0] == 0, peer.coef_ == 0)


GROUPS = np.arange(12) % 4


@slow
@each(cx.Newton(), cx.CoordinateDescent("greedy", blocks=GROUPS))
def test_the_group_lasso_meets_its_optimality_conditions(method):
    sol = cx.solve(cx.LeastSquares(X, y) + cx.GroupL2(1.0, GROUPS), method, tol=1e-11)
    x = np.asarray(sol.x)
    moved = (x - X.T @ (X @ x - y) / len(y)).reshape(3, 4)
    shrunk = moved * np.maximum(1 - 1 / np.linalg.norm(moved, axis=0), 0)
    assert sol.certified and np.any(x == 0)
    assert_allclose(shrunk.ravel(), x, atol=1e-6)


@slow
@each(cx.Newton(), FREE_NEWTON, cx.TrustRegion())
def test_indefinite_and_singular_hessians_lead_downhill(method):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] + x[2] - 2) ** 4 + x[3] ** 4 - 4 * x[3]

    # Beside a maximum; where the Hessian has rank one; where it is zero along the gradient.
    for start in ([0.01, 3, 1, 2], [2.0, 1, 1, 0], [1.0, 1, 1, 0]):
        sol = cx.solve(wells, method, start, tol=1e-11)
        x = np.asarray(sol.x)
        assert sol.converged
        assert_allclose([abs(x[0]), x[1] + x[2], x[3]], [1, 2, 1], atol=1e-3)


@slow
@each(cx.LBFGS(), cx.Newton(), cx.TrustRegion())
def test_a_function_with_no_minimum_is_not_called_converged(method):
    for curvature_ in (0.0, -1.0):
        f = cx.Autodiff(lambda x, c: x[0] ** 2 + c * x[1] ** 2 - x[1], np.array(curvature_))
        with pytest.warns(cx.ConvergenceWarning):
            assert not cx.solve(f, method, [1.0, 1.0], max_steps=200).converged


@slow
@each(cx.DFP(), cx.ConjugateGradient(), cx.ConjugateGradient(formula="fletcher-reeves"))
def test_the_rosenbrock_valley_is_followed_to_its_end(method):
    sol = cx.solve(rosenbrock, method, np.zeros(10), tol=1e-9)
    assert sol.converged and sol.evaluations < 2500
    assert_allclose(sol.x, 1, atol=1e-6)


@slow
def test_manifold_suboptimization_ends_finitely_with_multipliers_or_a_proof_of_infeasibility():
    Q, c, A, E = (
        with_spectrum(np.arange(1.0, 21)),
        30 * normal(1, 20),
        normal(2, 40, 20),
        normal(3, 2, 20),
    )
    A[1] = -A[0]

    def solve(b):
        problem = cx.Quadratic(Q, c) + cx.Polyhedron(A, b) + cx.Affine(E, [0.1, 0.2])
        return cx.solve(problem, cx.ManifoldSuboptimization(), np.ones(20), tol=1e-11)

    sol = solve(np.ones(40))
    x, dual = np.asarray(sol.x), np.asarray(sol.dual)
    assert sol.converged and sol.steps < 80 and np.sum(dual[:40] > 0) > 5
    assert_allclose(Q @ x + c + dual @ np.r_[A, E], 0, atol=1e-8)
    assert_allclose(np.minimum(1 - A @ x, dual[:40]), 0, atol=1e-10)
    assert_allclose(E @ x, [0.1, 0.2], atol=1e-10)
    with pytest.warns(cx.ConvergenceWarning, match="INFEASIBLE"):
        solve(np.r_[-2.0, np.ones(39)])


TIMES = np.linspace(0, 4, 50)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * normal(0, 50)


def decay(p, row):
    return p[0] * jnp.exp(-p[1] * row[0]) + p[2] - row[1]


def scipy_fit(extra=lambda p: [], **options):
    def residuals(p):
        return np.r_[p[0] * np.exp(-p[1] * TIMES) + p[2] - DECAY, extra(p)]

    return scipy.optimize.least_squares(
        residuals, np.ones(3), "cs", ftol=1e-15, xtol=1e-15, **options
    ).x


@slow
@each(cx.GaussNewton(), cx.GaussNewton(jacobian="matrix-free"))
def test_a_curve_fit_with_a_ridge_and_bounds_matches_scipy(method):
    fit = cx.NonlinearLeastSquares(decay, data=(TIMES, DECAY))
    problem = 4 * fit + cx.SquaredL2(1.0) + cx.Box(0, [1.5, 5, 5])
    sol = cx.solve(problem, method, np.ones(3), tol=1e-10)
    assert sol.converged and sol.x[0] == 1.5
    assert_allclose(sol.x, scipy_fit(lambda p: p / 2, bounds=(0, [1.5, 5, 5])), atol=1e-6)


@slow
@each(cx.IncrementalGaussNewton(), cx.IncrementalNewton(batch_size=7))
def test_incremental_passes_reach_the_fit_of_noisy_data(method):
    order = np.random.default_rng(0).permutation(50)
    fit = cx.NonlinearLeastSquares(decay, data=(TIMES[order], DECAY[order]))
    assert_allclose(iterates(fit, method, np.ones(3), 200)[-1], scipy_fit(), atol=2e-3)


def test_gauss_newton_copes_with_a_jacobian_of_low_rank():
    fit = cx.NonlinearLeastSquares(lambda x: jnp.stack([x[0] * x[1] - 1, x[0] * x[1] - 3]))
    sol = cx.solve(fit, cx.GaussNewton(), [3.0, 0.0, 7.0], tol=1e-10)
    assert sol.converged and sol.x[2] == 7
    assert_allclose(sol.x[0] * sol.x[1], 2, atol=1e-8)


def test_nelder_mead_takes_the_steps_of_scipy():
    start, found = np.array([-1.2, 1.0, 0.7]), []
    options = {"adaptive": True, "maxiter": 100, "xatol": 0, "fatol": 0}
    options["initial_simplex"] = np.r_[[start], start + 0.1 * np.diag(abs(start))]
    scipy.optimize.minimize(
        scipy.optimize.rosen, start, method="Nelder-Mead", options=options, callback=found.append
    )
    assert_allclose(
        iterates(cx.Autodiff(rosenbrock), cx.NelderMead(), start, 99)[1:], found, atol=1e-9
    )


@slow
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_coordinate_descent_follows_the_predictions_of_a_logistic_loss(layout):
    A = normal(0, 200, 100) * (normal(1, 200, 100) > 2)
    labels = A[:, :30].sum(axis=1) + normal(2, 200) > 0.5
    problem = cx.Logistic(layout(A), labels, intercept=True) + cx.SquaredL2(0.01)
    sol = cx.solve(problem, cx.CoordinateDescent(), tol=1e-12)
    peer = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(A, labels)
    assert sol.certified
    assert_allclose(np.append(*sol.x), np.append(peer.coef_, peer.intercept_), atol=1e-5)


@pytest.fixture(scope="module")
def mushrooms(data):
    A, labels = cx.io.read_libsvm(data / "libsvm" / "mushrooms.gz")
    labels = labels == labels.max()
    peer = LogisticRegression(
        C=1e3 / len(labels), fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    return cx.Logistic(A, labels) + cx.SquaredL2(1e-3), peer.fit(A, labels).coef_[0]


@slow
@each(cx.LBFGS(), cx.Newton(), cx.TrustRegion(), cx.ConjugateGradient())
def test_a_public_data_set_is_fitted_with_a_certificate(method, mushrooms):
    sol = cx.solve(mushrooms[0], method, tol=1e-10)
    assert sol.certified and sol.evaluations < 300
    assert_allclose(sol.x, mushrooms[1], atol=1e-4)


@slow
def test_as_many_standard_problems_are_solved_as_by_scipy_with_as_few_evaluations():
    rows = list(curvature.evaluations())
    assert len(rows) == 8 and not [row for row in rows if row.missed]


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (P + cx.L2Ball(1.0), cx.LBFGS(), "LBFGS cannot use the term L2Ball"),
        (P + cx.Box(0, 1), cx.ConjugateGradient(), "it takes only smooth terms"),
        (P + cx.L2(1.0), cx.CoordinateDescent(), "L2: it is not separable"),
        (P + cx.GroupL2(1.0, [0, 0]), cx.CoordinateDescent(), "pass its groups as blocks="),
        (rosenbrock, cx.GaussNewton(), "no NonlinearLeastSquares"),
        (rosenbrock, cx.IncrementalNewton(), "needs a loss, a FiniteSum"),
        (P + cx.L2Ball(1.0), cx.ManifoldSuboptimization(), "linear constraints"),
        (P, cx.Asynchronous(cx.steps.Armijo()), "step_size cannot be a search"),
        (P, cx.CoordinateDescent(blocks=[0, 1, 1]), "blocks has 3 labels, but x has 2 entries"),
        (P, cx.ScaledGradient(scaling=[1.0, 2, 3]), r"shape \[3\], but x has 2 entries"),
    ],
)
def test_a_method_that_does_not_fit_says_why(problem, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: cx.solve(problem, method, [0.0, 0.0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.LBFGS(memory=0), "memory must be an integer of at least 1"),
        (lambda: cx.Newton(hessian="sparse"), "hessian.*matrix-free"),
        (lambda: cx.TrustRegion(0), "radius must be positive"),
        (lambda: cx.ConjugateGradient(preconditioner=[1, -1]), "preconditioner must be positive"),
        (lambda: cx.CoordinateDescent(blocks=[0.5, 1]), "one integer label for each entry"),
        (lambda: cx.IncrementalNewton(1.5), "forgetting must be at most 1"),
        (lambda: cx.Asynchronous(growth=1), "growth must be non-negative and below 1"),
        (lambda: cx.NonlinearLeastSquares(decay, data=(TIMES, y)), "same number of rows"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
