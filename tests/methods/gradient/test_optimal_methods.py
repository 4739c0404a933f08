"""The optimal methods and step rules meet their theorems, and attain them on the worst functions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import jaxcvx as cx
from tests.methods.gradient.test_gradient_rates import ORIGIN, STEPS, K, half_mean_square, instance
from tests.methods.iterates import shrink, states

ONE, RHO = np.ones(1), 1 + 2**0.5


def huber_value(x, d):
    return jnp.sum(jnp.where(abs(x) <= d, x**2 / 2, d * abs(x) - d**2 / 2), -1)


def huber(d):
    return cx.Autodiff(huber_value, np.array([d]), convex=True, smoothness=1.0)


def thetas(steps, last=4):
    found = [1.0]
    for k in range(1, steps + 1):
        found.append((1 + np.sqrt(1 + (last if k == steps else 4) * found[-1] ** 2)) / 2)
    return np.array(found)


def item_weights(q, steps):
    A = [0.0]
    for _ in range(steps):
        A.append(((1 + q) * A[-1] + 2 + 2 * np.sqrt((1 + A[-1]) * (1 + q * A[-1]))) / (1 - q) ** 2)
    return np.array(A[1:])


@pytest.mark.parametrize(
    ("h", "steps", "worst"), [(1, 4, 0.0555556), (1, 20, 1 / 82), (1.5, 4, 1 / 26)]
)
def test_gradient_descent_attains_its_bound_on_a_huber_function(h, steps, worst):
    f = huber(1 / (2 * steps * h + 1))
    x = states(f, cx.ProximalGradient(h), ONE, steps).x[-1]
    assert float(f(x)) == pytest.approx(worst, rel=1e-6)


def test_ogm_attains_its_bound_on_both_worst_functions_and_then_starts_again():
    for f in huber(1 / thetas(4, 8)[-1] ** 2), huber(2.0):
        x = states(f, cx.OGM(horizon=4), ONE, 8).x
        assert float(f(x[3])) == pytest.approx(0.0255839, rel=2e-6)
    assert x[7] == pytest.approx(x[3] ** 2)


def test_ogm_without_a_horizon_meets_its_bound_at_every_step_and_nearly_attains_it():
    case = instance("chain")
    run = states(cx.LeastSquares(case.A, case.b), cx.OGM(), ORIGIN, STEPS)
    bound = case.squared_distance / run.step_size / (4 * thetas(STEPS - 1) ** 2)
    assert np.all(case.errors(run.x) <= bound)
    theta = thetas(7)[-1]
    f = huber(1 / (2 * theta**2 + 1))
    assert float(f(states(f, cx.OGM(), ONE, 8).x[-1])) == pytest.approx(1 / (4 * theta**2 + 2))


def test_ogm_with_a_prox_is_pogm():
    case, alpha, steps = instance("random", 0.02), 0.2, 12
    x = y = z = ORIGIN
    gamma, theta = 1.0, thetas(steps, 8)
    for old, new in itertools.pairwise(theta):
        y, before = x - alpha * case.gradient(x), y
        z = y + ((old - 1) * (y - before + alpha / gamma * (z - x)) + old * (y - x)) / new
        gamma = alpha * (2 * old + new - 1) / new
        x = shrink(z, gamma * case.l1)
    assert_allclose(
        states(case.lasso, cx.OGM(alpha, horizon=steps), ORIGIN, steps).x[-1], x, atol=1e-12
    )


def test_a_restart_gives_ogm_a_linear_rate():
    case = instance("chain")
    plain, restarted = (
        case.errors(states(case.lasso, cx.OGM(restart=flag), ORIGIN, STEPS).x)[-100:].max()
        for flag in (False, True)
    )
    assert restarted <= 1e-2 * plain


def test_the_horizon_can_be_swept():
    horizons = np.array([3, 5, 0])
    sols = cx.sweep(
        lambda n: (huber(2.0), cx.OGM(horizon=n), ONE),
        {"n": horizons},
        tol=0,
        max_steps=5,
        history=True,
    )
    for lane, n in enumerate(horizons[:2]):
        assert float(sols.history.value[lane, n]) == pytest.approx(1 / (2 * thetas(n, 8)[-1] ** 2))
    assert sols.status[2] == cx.Status.INVALID


@pytest.mark.parametrize("curvature", [0.1, 1.0])
def test_item_attains_its_bound_at_both_ends_of_the_spectrum(curvature):
    method = cx.ITEM(smoothness=1.0, strong_convexity=0.1)
    squares = states(cx.Quadratic([[curvature]]), method, ONE, 30).x[:, 0] ** 2
    assert squares[3] == pytest.approx(0.0944268, rel=1e-6)
    assert_allclose(squares, 1 / (1 + 0.1 * item_weights(0.1, 30)), rtol=1e-9)


def test_triple_momentum_attains_its_bound():
    method = cx.TripleMomentum(smoothness=1.0, strong_convexity=0.1)
    values = states(cx.Quadratic([[1.0]]), method, ONE, 30).x[:, 0] ** 2 / 2
    assert values[3] == pytest.approx(0.238925, rel=2e-6)
    assert_allclose(values, 5 * (1 - 0.1**0.5) ** (2 * K[:30]), rtol=1e-9)


def test_triple_momentum_takes_the_steps_of_its_three_momentum_form():
    case = instance("random", 0.0, mu := 0.05)
    problem = cx.LeastSquares(case.A, case.b) + cx.SquaredL2(mu)
    run = states(problem, cx.TripleMomentum(), ORIGIN, 30)
    rho = 1 - np.sqrt(mu * run.step_size[0])
    xi = before = ORIGIN
    for ours in run.x:
        y = xi + rho**2 / ((1 + rho) * (2 - rho)) * (xi - before)
        step = (1 + rho) * run.step_size[0] * (case.gradient(y) + mu * y)
        xi, before = xi + rho**2 / (2 - rho) * (xi - before) - step, xi
        assert_allclose(ours, xi + rho**2 / (1 - rho**2) * (xi - before), atol=1e-11)


def test_item_meets_its_bound_with_the_ridge_inside_the_prox():
    case = instance("chain", 1e-6, mu := 4e-5)
    run = states(case.lasso + cx.SquaredL2(mu), cx.ITEM(), ORIGIN, 300)
    q = mu / (1 / run.step_size[0] + mu)
    bound = case.squared_distance / (1 + q * item_weights(q, 300))
    assert bound[-1] < 1e-7 * bound[0]
    assert np.all(np.sum((run.x - case.best) ** 2, axis=1) <= bound)


@pytest.mark.slow
def test_a_prox_does_not_change_the_worst_case_of_item():
    found = cx.worst_case(cx.ITEM(), 4, strong_convexity=0.1, composite=True, measure="distance")
    assert float(found.bound) == pytest.approx(1 / (1 + 0.1 * item_weights(0.1, 4)[-1]), rel=1e-6)


@pytest.mark.parametrize("kind", [cx.ITEM, cx.TripleMomentum])
def test_without_a_modulus_the_steps_are_those_of_ogm(kind):
    case = instance("chain")
    f = cx.LeastSquares(case.A, case.b)
    assert_allclose(states(f, kind(), ORIGIN, 50).x, states(f, cx.OGM(), ORIGIN, 50).x, atol=1e-12)


def test_item_neither_overflows_in_float32_nor_fails_at_a_condition_number_of_one():
    f = cx.Quadratic(np.eye(2, dtype="float32"), np.float32([-1, -2]))
    method = cx.ITEM(smoothness=1.0, strong_convexity=1.0)
    assert_allclose(states(f, method, np.zeros(2, "float32"), 200).x, [[1, 2]] * 200, rtol=1e-6)


def test_silver_steps_follow_their_recursion_and_meet_their_bound():
    case, schedule = instance("chain"), [2**0.5]
    for j in range(1, 9):
        schedule = [*schedule, 1 + RHO ** (j - 1), *schedule]
    L, j = case.curvatures[-1], np.arange(1, 10)
    run = states(case.lasso, cx.ProximalGradient(cx.steps.Silver(L)), ORIGIN, 511)
    assert_allclose(run.step_size * L, schedule)
    bound = L * case.squared_distance / (1 + np.sqrt(4 * RHO ** (2 * j) - 3))
    assert np.all(case.errors(run.x[2**j - 1 - 1]) <= bound)


def test_silver_steps_attain_their_worst_case_on_a_huber_function():
    f = huber(1 / (2 * RHO**3 - 1))
    x = states(f, cx.ProximalGradient(cx.steps.Silver()), ONE, 7).x[-1]
    assert float(f(x)) == pytest.approx(0.0184215, rel=3e-6)


def test_a_solve_with_silver_steps_is_tested_where_their_bound_holds():
    """At the curvature L the error is small only after 2ʲ − 1 steps."""
    f = cx.Quadratic(np.diag([1.0, 4.0]), [-3, -4])
    sol = cx.solve(f, cx.ProximalGradient(cx.steps.Silver()), tol=1e-8)
    assert sol.certified
    assert_allclose(sol.x, [3, 1], atol=1e-3)


def test_adaptive_steps_follow_their_formula_and_meet_their_bound():
    """Latafat, Themelis, Stella and Patrinos: Σα·(least error) stays below the first energy."""
    case = instance("random", 0.02)
    run = states(case.lasso, cx.ProximalGradient(cx.steps.Adaptive(0.1)), ORIGIN, 60)
    x, alpha, previous = ORIGIN, 0.1, 0.1
    for ours in run.x[:30]:
        x, old = shrink(x - alpha * case.gradient(x), alpha * case.l1), x
        assert_allclose(ours, x, atol=1e-10)
        dx, dg = x - old, case.gradient(x) - case.gradient(old)
        excess = alpha * (dg @ dx) / (dx @ dx) * (alpha * (dg @ dg) / (dg @ dx) - 1)
        limit = 1 / (2 * np.sqrt(excess)) if excess > 0 else np.inf
        alpha, previous = alpha * min(np.sqrt(1 + alpha / previous), limit), alpha
    first = run.x[0]
    energy = (np.sum((first - case.best) ** 2) + first @ first) / 2 + 0.2 * case.errors(ORIGIN)
    assert np.all(np.minimum.accumulate(case.errors(run.x)) * np.cumsum(run.step_size) <= energy)
    assert run.step_size.min() >= min(0.1, 1 / (2 * case.curvatures[-1]))
    assert run.step_size.mean() > 2 / case.curvatures[-1]


NEW = {
    "OGM": cx.OGM(),
    "ITEM": cx.ITEM(),
    "TripleMomentum": cx.TripleMomentum(),
    "Silver": cx.ProximalGradient(cx.steps.Silver()),
    "Adaptive": cx.ProximalGradient(cx.steps.Adaptive()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NEW)
def test_no_smoothness_need_be_declared_at_any_scale(name):
    case = instance("random", 0.02, 0.01)

    def run(scale):
        f = cx.Autodiff(half_mean_square, case.A, case.b, scale, convex=True)
        return cx.solve(f + scale * (cx.L1(case.l1) + cx.SquaredL2(case.l2)), NEW[name], ORIGIN)

    sols = jax.vmap(run)(np.array([1e-8, 1.0, 1e8]))
    assert sols.certified.all() and sols.steps.max() < 400
    assert np.all(case.errors(np.asarray(sols.x)) <= 1e-6)


@pytest.mark.parametrize(
    ("momentum", "betas"),
    [
        (0.6, np.full(30, 0.6)),
        (lambda k: (k - 1) / (k + 2), (np.arange(30) - 1) / (np.arange(30) + 2)),
        ("fista", np.r_[0, (thetas(28) - 1) / thetas(29)[1:]]),
    ],
    ids=["number", "schedule", "fista"],
)
@pytest.mark.parametrize("ahead", [True, False], ids=["Nesterov", "HeavyBall"])
def test_a_given_momentum_is_used_whatever_modulus_is_declared(ahead, momentum, betas):
    case, alpha, mu = instance("random", 0.02), 0.2, 0.1
    method = (
        cx.Nesterov(alpha, False, momentum=momentum) if ahead else cx.HeavyBall(alpha, momentum)
    )
    x = previous = ORIGIN
    run = states(case.lasso + cx.SquaredL2(mu), method, ORIGIN, 30)
    for ours, beta in zip(run.x, betas, strict=True):
        y = x + beta * (x - previous)
        moved = y - alpha * case.gradient(y if ahead else x)
        x, previous = shrink(moved, alpha * case.l1) / (1 + alpha * mu), x
        assert_allclose(ours, x, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.Nesterov(momentum="fast"), "momentum must be one of fista"),
        (lambda: cx.HeavyBall(momentum=-0.5), "momentum must be non-negative"),
        (lambda: cx.HeavyBall(momentum=lambda k: jnp.ones(2)), "must return one number"),
        (lambda: cx.OGM(horizon=0), "horizon must be an integer"),
        (lambda: cx.ITEM(smoothness=0), "smoothness must be positive"),
        (lambda: cx.steps.Silver(np.nan), "smoothness must be positive"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_heavy_ball_sends_a_cost_with_kinks_to_the_subgradient_method():
    with pytest.raises(TypeError, match=r"MaxAffine.*Subgradient\(direction=cx.Momentum"):
        cx.solve(cx.MaxAffine([[1.0], [-1.0]], [0.0, 0.0]), cx.HeavyBall())


@pytest.mark.slow
@pytest.mark.parametrize("method", [*NEW.values(), cx.Katyusha()], ids=[*NEW, "Katyusha"])
def test_a_logistic_fit_in_float32_is_certified_and_agrees_with_scikit_learn(method):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(8000, 200)) * np.geomspace(1, 0.05, 200)).astype("float32")
    y = X @ rng.normal(size=200) + rng.logistic(size=8000) > 0
    peer = LogisticRegression(C=1 / 8, fit_intercept=False, solver="newton-cholesky", tol=1e-8)
    problem = cx.Logistic(X, y) + cx.SquaredL2(1e-3)
    sol, best = cx.solve(problem, method), float(problem(peer.fit(X, y).coef_[0]))
    assert sol.certified and sol.x.dtype == "float32" and sol.steps < 500
    assert sol.lower_bound <= best <= sol.value * (1 + 1e-6) <= best * (1 + 2e-4)
