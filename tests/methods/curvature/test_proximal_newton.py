"""`ProximalNewton` as a method: its rate, its working set, and lanes under a user's transformations."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax._src.interpreters import mlir
from jax._src.lax import lax as private_lax
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.core import loop
from jaxcvx.engine.call import Call
from jaxcvx.linear import as_operator
from jaxcvx.linear.gram import weighted_gram
from jaxcvx.methods.curvature.design import Design
from jaxcvx.methods.curvature.fista import Goal, fista
from jaxcvx.methods.curvature.shared_hessian import Hessian, _sample
from tests.catalogue import normal
from tests.engine.test_path import brackets, by_cvxpy, enet_optima, regression

X, Y = regression(60, 300)
LAMS = np.geomspace(1, 0.03, 10)


def test_near_the_minimiser_each_step_divides_the_error_by_at_least_twenty():
    A, y = regression(400, 20)
    problem = cx.Logistic(A, y + normal(5, 400) > 0, intercept=True) + cx.L1(0.01)
    best = cx.solve(problem, cx.Newton(), tol=1e-14).value
    errors = (
        cx.solve(problem, cx.ProximalNewton(), tol=0, max_steps=12, history=True).history.value
        - best
    )
    near = np.flatnonzero((errors < 1e-3) & (errors > 1e-12))
    assert len(near) and np.all(errors[near + 1] < errors[near] / 20) and abs(errors[-1]) < 1e-14


@pytest.mark.parametrize("capacity", [0, 16])
def test_a_working_set_that_overflows_still_converges(capacity):
    sol = cx.solve(cx.LeastSquares(X, Y) + cx.L1(0.03), cx.ProximalNewton(capacity))
    assert np.count_nonzero(sol.x) > 32
    brackets(sol, enet_optima(X, Y, np.array([0.03]))[0])


@pytest.mark.parametrize("penalty", [cx.L1(0.5), cx.L1(3.0), cx.Box(-0.002, 0.003)], ids=repr)
def test_a_dominant_direction_that_is_declared_costs_fista_no_steps(penalty):
    spike, gradient = jnp.asarray(10 * abs(normal(0, 200))), jnp.asarray(normal(1, 200) + 0.5)

    def times(d):
        return d + spike * (spike @ d)

    def residual(**options):
        goal = Goal(jnp.zeros(()), jnp.zeros(()), 8, 8)
        x = fista(times, gradient, penalty.prox, jnp.zeros(200), jnp.ones(200), goal, **options).x
        return abs(x - penalty.prox(x - gradient - times(x), 1.0)).max()

    assert residual(spike=spike) < 1e-6 and residual() > 1e-3


@pytest.mark.parametrize("dtype, tol", [("float64", 1e-6), ("float32", 1e-4)])
def test_sparse_counts_with_a_constant_column_need_no_stored_hessian(dtype, tol):
    counts = np.ceil(abs(normal(0, 400, 900))) * (normal(1, 400, 900) > 1.8)
    counts[:, 0], counts[:, 1], counts[:, 2] = 1, 0, 100 + normal(2, 400)
    y, lams = 3 + counts[:, 3:40].sum(1) + normal(3, 400), np.array([0.1, 0.03, 0.01])
    loss = cx.LeastSquares(scipy.sparse.csr_array(counts.astype(dtype)), y.astype(dtype))
    sols = cx.sweep(lambda lam: (loss + cx.L1(lam), cx.ProximalNewton(0)), {"lam": lams})
    optima = by_cvxpy(
        lambda lam: cp.sum_squares(counts @ (w := cp.Variable(900)) - y) / 800 + lam * cp.norm1(w),
        lams,
    )
    assert_allclose(sols.value, optima, rtol=2 * tol)
    assert (np.asarray(sols.lower_bound) <= np.array(optima) * (1 + 1e-7)).all()
    assert sols.certified.all()


def test_a_step_on_all_features_forms_no_hessian():
    call = Call.of(cx.LeastSquares(X, Y) + cx.L1(0.03), cx.ProximalNewton(16), np.ones(300))
    before = call.method.init(call.problem, call.x0)
    after = jax.jit(cx.ProximalNewton.step)(call.method, call.problem, before)
    assert after.at.loss < before.at.loss / 10 and not after.shared.hessian.correlations.any()


def test_a_path_under_jit_takes_the_steps_of_the_eager_one():
    A, y = normal(0, 64, 320), normal(1, 64)  # a shape that an eager call does not pad

    def run(A, lams):
        loss = cx.LeastSquares(A, y, weights=np.ones(64))
        return cx.sweep(
            lambda t: loss + cx.L1(t), {"t": lams}, memory=10**6, history=True, max_steps=20
        )

    eager, traced = run(A, LAMS / 3), jax.jit(run)(A, LAMS / 3)
    brackets(traced, enet_optima(A, y, LAMS / 3))
    assert eager.steps.tolist() == traced.steps.tolist()
    assert_allclose(traced.history.value, eager.history.value, rtol=1e-6)
    # The last block starts from an earlier solution, and so below the value at zero.
    assert traced.history.value[-1, 0] < 0.9 * traced.history.value[0, 0]


def test_lanes_with_their_own_data_get_their_own_hessians():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(24, 50, 4))
    units, means = 10 ** rng.uniform(-3, 5, (24, 1, 4)), rng.uniform(0, 3000, (24, 1, 4))
    A, y = (Z + means) * units, Z.sum(axis=2) + rng.normal(size=(24, 50))

    def build(data):
        return cx.LeastSquares(*data, intercept=True) + cx.L1(0.1 * data[0].std(axis=0))

    optima = [
        enet_optima((z - z.mean(0)) / z.std(0), b - b.mean(), np.array([0.1]))[0]
        for z, b in zip(Z, y, strict=True)
    ]
    for sols in (
        jax.jit(jax.vmap(lambda u: cx.solve(build(u))))((A, y)),
        cx.sweep(build, {"data": (A, y)}),
    ):
        brackets(sols, optima)
        assert sols.steps.max() <= 3


def test_a_sweep_and_its_derivative_inside_a_checked_shard_map():
    mesh, A = jax.make_mesh((2,), ("lanes",)), X[:, :8]

    def total(lams):
        return cx.sweep(lambda t: cx.LeastSquares(A, Y) + cx.SquaredL2(t), {"t": lams}).x.sum()

    lams = jax.device_put(LAMS[:4], jax.NamedSharding(mesh, jax.P("lanes")))
    slopes = jax.shard_map(
        jax.grad(total), mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes")
    )
    inverses = [np.linalg.inv(A.T @ A / 60 + t * np.eye(8)) for t in LAMS[:4]]
    exact = [-(M @ M @ A.T @ Y).sum() / 60 for M in inverses]
    assert_allclose(jax.jit(slopes)(lams), exact, rtol=1e-6)


def test_a_grid_that_is_sharded_and_jaxs_checking_modes():
    A, mesh = X[:, :8], jax.make_mesh((2,), ("lanes",))
    optima = enet_optima(A, Y, LAMS[:4])

    def run(lams):
        return cx.sweep(lambda t: cx.LeastSquares(A, Y) + cx.L1(t), {"t": lams})

    sharded = jax.device_put(LAMS[:4], jax.NamedSharding(mesh, jax.P("lanes")))
    brackets(run(sharded), optima)
    brackets(jax.jit(run)(sharded), optima)
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        brackets(run(LAMS[:4]), optima)


@pytest.mark.slow
def test_a_sweep_runs_with_jit_disabled():
    with jax.disable_jit():
        sols = cx.sweep(lambda t: cx.LeastSquares(X[:, :3], Y) + cx.L1(t), {"t": LAMS[-2:]})
    brackets(sols, enet_optima(X[:, :3], Y, LAMS[-2:]))


def test_results_stay_on_the_device_of_the_data_and_nothing_else_stays():
    device, A = jax.devices()[2], regression(70, 300)
    loss = cx.LeastSquares(*jax.device_put(A, device))
    before = {id(u) for u in jax.live_arrays()}
    sols = cx.sweep(lambda t: loss + cx.L1(t), {"t": LAMS})
    assert sols.x.devices() == sols.value.devices() == {device} and sols.certified.all()
    assert max(u.size for u in jax.live_arrays() if id(u) not in before) <= sols.x.size


@pytest.fixture
def tf32():
    """Float32 matrix products keep ten bits of their operands, unless they ask for all."""
    table, dot = mlir._platform_specific_lowerings["cpu"], private_lax.dot_general_p
    original, rounded = table[dot], []

    def lowered(ctx, *operands, precision, **options):
        if ctx.avals_in[0].dtype == jnp.float32 and "HIGHEST" not in str(precision):
            rounded.append(True)
            cut = mlir.lower_fun(lambda *u: [jax.lax.reduce_precision(v, 8, 10) for v in u])
            operands = cut(ctx.replace(avals_out=ctx.avals_in), *operands)
        return original.rule(ctx, *operands, precision=precision, **options)

    mlir.register_lowering(dot, lowered, platform="cpu")
    jax.clear_caches()
    yield rounded
    table[dot] = original
    jax.clear_caches()


@pytest.mark.slow
def test_a_correlated_ridge_path_under_tf32(tf32):
    assert float(jax.jit(jnp.dot)(*np.float32([[[1.0001]], [[1]]]))[0, 0]) == 1 and tf32
    A = normal(0, 1200, 400)
    for j in range(1, 400):
        A[:, j] = 0.999 * A[:, j - 1] + (1 - 0.999**2) ** 0.5 * A[:, j]
    y, lams = A[:, ::20].sum(axis=1) + normal(1, 1200), np.geomspace(1, 1e-4, 16)
    loss = cx.LeastSquares(np.float32(A), np.float32(y))
    sols = cx.sweep(lambda t: loss + cx.SquaredL2(t), {"t": lams})
    fits = [np.linalg.solve(A.T @ A / 1200 + t * np.eye(400), A.T @ y / 1200) for t in lams]
    optima = [
        np.mean((A @ w - y) ** 2) / 2 + t / 2 * w @ w for t, w in zip(lams, fits, strict=True)
    ]
    assert sols.converged.all()
    assert_allclose(sols.value, optima, rtol=1e-4)


@pytest.mark.parametrize("ball", [cx.L2Ball(1.0), cx.L1Ball(1.0), cx.Simplex(1.0)], ids=repr)
def test_a_prox_with_a_step_for_each_entry_leaves_no_descent_in_the_set(ball):
    x, steps = 2 * normal(0, 7), np.geomspace(1e-3, 1e3, 7)
    u = ball.scaled_prox(jnp.asarray(x), jnp.asarray(steps))
    gradient = (u - x) / steps
    assert ball(u) == 0 and gradient @ (u - ball.lmo(gradient)) < 1e-9


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_gram_matrix_of_some_rows_and_columns(form):
    A = normal(0, 2100, 300) * (normal(1, 2100, 300) > 1.5)
    rows, columns = np.arange(2099, 600, -1, dtype=np.int32), np.arange(299, 19, -1, dtype=np.int32)
    weights, means, sizes = abs(normal(2, len(rows))), normal(3, 280), 1 + abs(normal(4, 280))
    found = jax.jit(weighted_gram, static_argnums=2)(
        as_operator(form(A), "X"), weights, float, rows, columns, means, sizes
    )
    part = (A[np.ix_(rows, columns)] - means) / sizes
    assert_allclose(found, part.T * weights @ part, atol=1e-9)


def test_the_product_for_a_few_lanes_has_the_derivatives_of_the_plain_one():
    def total(A, xs, fast):
        operator = as_operator(A, "X")
        return jnp.sin(jax.vmap((operator.for_lanes() if fast else operator).matvec)(xs)).sum()

    for derivative in jax.grad(total, (0, 1)), jax.hessian(total, 1):
        fast, plain = (derivative(X[:7, :5], normal(0, 3, 5), flag) for flag in (True, False))
        jax.tree.map(lambda u, v: assert_allclose(u, v, atol=1e-12), fast, plain)


def test_a_sample_keeps_the_rows_that_matter_and_the_total_weight():
    rows, weights = _sample(jnp.ones(50_000), jnp.ones(50_000).at[:10].set(1e4), 4000)
    assert rows[:10].tolist() == list(range(10)) and np.allclose(weights[:10], 1)
    assert float(weights.sum()) == pytest.approx(50_000, rel=0.01)


def test_weighted_squares_of_a_large_matrix_count_each_row_once():
    wide, by_column = normal(2, 1031, 600), normal(3, 600)
    found = as_operator(wide, "X").weighted_row_squares(jnp.asarray(by_column))
    np.testing.assert_allclose(found, wide**2 @ by_column, atol=1e-10)
    A, weights = normal(0, 1031, 520), abs(normal(1, 1031))
    assert_allclose(as_operator(A, "X").weighted_squares(jnp.asarray(weights)), weights @ A**2)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["fold", "outlier held out", "uneven"])
def test_a_folds_hessian_follows_from_the_unweighted_one(kind, intercept):
    X, weights = normal(0, 2500, 6) * 10.0 ** np.arange(6) + 7, 1.0 * (np.arange(2500) % 5 > 0)
    X[0, 2] = 1e9 if kind == "outlier held out" else X[0, 2]
    weights *= 1 + normal(1, 2500) ** 2 * (kind == "uneven")

    def hessian(weights, unweighted):
        loss = cx.LeastSquares(X, X[:, 0], weights=weights, intercept=intercept)
        design, shares = Design.of(loss, np.float64, False), loss.weigh(jnp.ones(2500))
        return Hessian.of(loss.X, shares, design, None, np.float32, unweighted)

    found = hessian(weights, hessian(None, None))
    centred = X - intercept * np.average(X, 0, weights)
    true = centred.T * weights @ centred / weights.sum()
    roots = np.sqrt(np.diag(true))
    np.testing.assert_allclose(found.roots, roots, rtol=1e-5)
    np.testing.assert_allclose(found.correlations, true / np.outer(roots, roots), atol=1e-5)


def test_steps_go_untested_only_while_the_gap_is_out_of_reach():
    X = normal(0, 200, 10)
    problem = cx.Softmax(X, np.argmax(X[:, :3] + normal(1, 200, 3), 1), intercept=True) + cx.L1(
        1e-3
    )
    call = Call.of(problem)
    limits = call.limits(1e-9, None, False)
    carry = jax.jit(lambda: loop.advance(call.problem, call.method, limits, call.start(limits)))()
    every_step = cx.solve(problem, cx.ProximalNewton(), tol=1e-9, max_steps=100, history=True)
    assert every_step.certified and carry.record.status == cx.Status.CONVERGED
    assert 2 * carry.checks < carry.steps and carry.steps <= every_step.steps + 1
