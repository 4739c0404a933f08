"""The gradient methods meet their theorems."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

import jaxcvx as cx
from tests.methods.iterates import shrink, states

ROWS, SIZE, STEPS = 101, 100, 600
K = np.arange(1, STEPS + 1)
ORIGIN = np.zeros(SIZE)


class Instance(NamedTuple):
    """‖Ax − b‖²/2n + l1·‖x‖₁ + l2·‖x‖²/2, in NumPy."""

    A: np.ndarray
    b: np.ndarray
    l1: float
    l2: float
    best: np.ndarray

    def errors(self, xs):
        def value(x):
            fit = np.mean((x @ self.A.T - self.b) ** 2, -1) / 2
            return fit + self.l1 * abs(x).sum(-1) + self.l2 * (x * x).sum(-1) / 2

        return value(xs) - value(self.best)

    def gradient(self, x):
        return (self.A @ x - self.b) @ self.A / ROWS

    @property
    def curvatures(self):
        return np.linalg.eigvalsh(self.A.T @ self.A / ROWS)

    @property
    def lasso(self):
        return cx.LeastSquares(self.A, self.b) + cx.L1(self.l1)

    @property
    def squared_distance(self):
        return self.best @ self.best


@functools.cache
def instance(name, l1=0.0, l2=0.0):
    """On the chain each gradient reveals one more coordinate: the worst case of these methods."""
    if name == "chain":
        A, b = np.eye(ROWS, SIZE) - np.eye(ROWS, SIZE, -1), np.eye(ROWS)[0]
    else:
        rng = np.random.default_rng(0)
        A, b = rng.normal(size=(ROWS, SIZE)), rng.normal(size=ROWS)
    if l1:
        peer = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-14)
        return Instance(A, b, l1, l2, peer.set_params(max_iter=10**6).fit(A, b).coef_)
    best = np.linalg.solve(A.T @ A / ROWS + l2 * np.eye(SIZE), b @ A / ROWS)
    return Instance(A, b, l1, l2, best)


both = pytest.mark.parametrize("key", [("chain",), ("random", 0.02)], ids=["chain", "lasso"])


def plain_bound(case, L):
    return L * case.squared_distance / (2 * K)


def accelerated_bound(case, L):
    return 2 * L * case.squared_distance / (K + 1) ** 2


def default_run(case, method):
    """The errors at the default step, and the L that it stands for."""
    run = states(case.lasso, method, ORIGIN, STEPS)
    assert np.all(run.step_size == run.step_size[0])
    assert 1 - 1e-9 <= 1 / run.step_size[0] / case.curvatures[-1] <= 1.05
    return case.errors(run.x), 1 / run.step_size[0]


@both
def test_proximal_gradient_descends_and_meets_its_bound(key):
    errors, L = default_run(case := instance(*key), cx.ProximalGradient())
    assert np.all(errors <= plain_bound(case, L))
    assert np.all(np.diff(errors) <= 1e-15)


@both
def test_nesterov_meets_its_bound(key):
    errors, L = default_run(case := instance(*key), cx.Nesterov(restart=False))
    assert np.all(errors <= accelerated_bound(case, L))


def test_on_the_chain_nesterovs_bound_is_nearly_tight_and_needs_the_momentum():
    case = instance("chain")
    fast, L = default_run(case, cx.Nesterov(restart=False))
    slow, _ = default_run(case, cx.ProximalGradient())
    assert np.max(fast / accelerated_bound(case, L)) > 0.1
    assert np.max(slow / accelerated_bound(case, L)) > 2


def test_nesterov_without_restart_is_fista():
    case = instance("random", 0.02)
    run = states(case.lasso, cx.Nesterov(restart=False), ORIGIN, STEPS)
    alpha, x, y, t = run.step_size[0], ORIGIN, ORIGIN, 1.0
    for ours in run.x[:50]:
        x, previous = shrink(y - alpha * case.gradient(y), alpha * case.l1), x
        t, before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (before - 1) / t * (x - previous)
        assert_allclose(ours, x, atol=1e-12)


@pytest.mark.parametrize("l1", [0.0, 1e-6], ids=["ridge in the gradient", "ridge in the prox"])
def test_a_declared_modulus_gives_nesterov_the_linear_rate(l1):
    """Chambolle and Pock, An Introduction to Continuous Optimization for Imaging, theorem 4.10."""
    mu = 4e-5
    case = instance("chain", l1, mu)
    problem = (case.lasso if l1 else cx.LeastSquares(case.A, case.b)) + cx.SquaredL2(mu)
    run = states(problem, cx.Nesterov(restart=False), ORIGIN, STEPS)
    L = 1 / run.step_size[0] + (mu if l1 else 0)
    root = np.sqrt(mu / L)
    bound = (1 + root) * (1 - root) ** K * L / 2 * case.squared_distance
    assert bound[-1] < 1e-3 * accelerated_bound(case, L)[-1]
    assert np.all(case.errors(run.x) <= np.minimum(bound, accelerated_bound(case, L)))
    if not l1:
        before, x, after = run.x[300:303]
        y = x + (1 - root) / (1 + root) * (x - before)
        error = after - (y - (case.gradient(y) + mu * y) / L)
        assert np.linalg.norm(error) <= 1e-4 * np.linalg.norm(after - x)


def test_restart_finds_a_linear_rate_without_the_modulus():
    case = instance("chain")
    mu, L = case.curvatures[[0, -1]]
    restarted, _ = default_run(case, cx.Nesterov())
    plain, _ = default_run(case, cx.Nesterov(restart=False))
    assert restarted[-1] <= (1 - np.sqrt(mu / L)) ** STEPS * case.errors(ORIGIN)
    assert restarted[-100:].max() <= 1e-2 * plain[-100:].max()


def half_mean_square(x, A, b, scale):
    return scale * jnp.mean((A @ x - b) ** 2) / 2


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@both
@pytest.mark.parametrize(
    ("method", "bound"),
    [(cx.ProximalGradient(), plain_bound), (cx.Nesterov(restart=False), accelerated_bound)],
    ids=["ProximalGradient", "Nesterov"],
)
def test_backtracking_meets_the_bound_with_twice_the_constant(method, bound, key, scale):
    case = instance(*key)
    problem = cx.Autodiff(half_mean_square, case.A, case.b, scale) + cx.L1(scale * case.l1)
    run = states(problem, method, ORIGIN, STEPS)
    errors, L = case.errors(run.x[run.accepted]), case.curvatures[-1]
    assert 0.75 * STEPS < len(errors) < STEPS
    assert np.all(errors <= bound(case, 2 * L)[: len(errors)])
    assert np.all(scale * run.step_size[run.accepted][errors > 1e-13] >= 1 / (2 * L))


@pytest.mark.parametrize("kappa", [100.0, 2500.0])
@pytest.mark.parametrize("given", [True, False], ids=["given numbers", "defaults"])
def test_the_heavy_ball_shrinks_the_error_by_its_factor(kappa, given):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    Q = basis * np.geomspace(1, kappa, 10) @ basis.T
    factor = (kappa**0.5 - 1) / (kappa**0.5 + 1)
    method = cx.HeavyBall(4 / (kappa**0.5 + 1) ** 2, factor**2) if given else cx.HeavyBall()
    errors = np.linalg.norm(states(cx.Quadratic(Q), method, np.ones(10), STEPS).x, axis=1)
    # Both ends of the spectrum have a double root, so the error is k·factorᵏ.
    half = STEPS // 2
    measured = (errors[-1] / errors[half - 1] / 2) ** (1 / half)
    assert 1 - measured == pytest.approx(1 - factor, rel=0.02)


def test_the_heavy_ball_follows_its_formula_with_a_prox():
    case, alpha, beta = instance("random", 0.02), 0.2, 0.6
    x = previous = ORIGIN
    for ours in states(case.lasso, cx.HeavyBall(alpha, beta), ORIGIN, 30).x:
        moved = x - alpha * case.gradient(x) + beta * (x - previous)
        x, previous = shrink(moved, alpha * case.l1), x
        assert_allclose(ours, x, atol=1e-12)


def test_the_heavy_balls_defaults_converge_where_the_tuned_numbers_cycle():
    """The function of Lessard, Recht and Packard (2016), with curvature 25, 1 and 25."""

    def kinked(x):
        return jnp.sum(
            12.5 * x**2 - 12 * jnp.maximum(x - 1, 0) ** 2 + 12 * jnp.maximum(x - 2, 0) ** 2
        )

    f, start = cx.Autodiff(kinked, smoothness=25.0, strong_convexity=1.0), np.array([3.3])
    assert abs(states(f, cx.HeavyBall(1 / 9, 4 / 9), start, 200).x[-3:]).min() > 0.5
    assert abs(states(f, cx.HeavyBall(), start, 200).x[-1]) < 1e-12
