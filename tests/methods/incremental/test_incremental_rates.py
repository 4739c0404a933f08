"""The incremental methods follow their formulas and meet their theorems."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LogisticRegression

import jaxcvx as cx
from jaxcvx.methods.incremental import batches
from tests.methods.iterates import shrink, states, traced_states

N, SIZE, RIDGE = 203, 4, 0.1
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, SIZE))
X /= np.linalg.norm(X, axis=1, keepdims=True)
Y = X @ [3, -2, 0, 0] + RNG.normal(size=N)
ORIGIN = np.zeros(SIZE)

# Each term holds the ridge, as the theorems ask: it has modulus RIDGE and smoothness L.
HESSIAN = X.T @ X / N + RIDGE * np.eye(SIZE)
L, MU, BEST = 1 + RIDGE, np.linalg.eigvalsh(HESSIAN)[0], np.linalg.solve(HESSIAN, Y @ X / N)


def ridge_row(x, row):
    return (row[0] @ x - row[1]) ** 2 / 2 + RIDGE * x @ x / 2


TERMS = cx.FiniteSum(ridge_row, (X, Y), convex=True, smoothness=L)


def errors(xs):
    return np.einsum("...i,ij,...j", xs - BEST, HESSIAN, xs - BEST) / 2


def over_seeds(kind, step_size, passes):
    """The iterates of 32 runs on single terms drawn with replacement."""

    def run(seed):
        method = kind(step_size, batch_size=1, order="random", seed=seed)
        return traced_states(TERMS, method, ORIGIN, passes).x

    xs = np.asarray(jax.vmap(run)(np.arange(32)))
    assert len(np.unique(xs[:, 0, 0])) == 32
    return xs, np.arange(1, passes + 1)


def test_saga_meets_its_linear_rate():
    xs, k = over_seeds(cx.SAGA, 1 / (3 * L), 80)
    rate = 1 - min(1 / (4 * N), RIDGE / (3 * L))
    bound = rate ** (N * k) * (BEST @ BEST + 2 * N / (3 * L) * errors(ORIGIN))
    assert np.all(np.mean(np.sum((xs - BEST) ** 2, -1), 0) <= bound) and bound[-1] < 1e-6


def test_sag_meets_its_linear_rate():
    """The theorem's constant is for a table that starts empty. Ours starts full, at the same rate."""

    class FromEmpty(cx.SAG):
        def first_table(self, terms, x):
            return jax.tree.map(jnp.zeros_like, super().first_table(terms, x))

    xs, k = over_seeds(FromEmpty, 1 / (16 * L), 160)
    variance = np.mean(np.sum(((X @ BEST - Y)[:, None] * X + RIDGE * BEST) ** 2, 1))
    constant = errors(ORIGIN) + 4 * L / N * BEST @ BEST + variance / (16 * L)
    bound = (1 - min(MU / (16 * L), 1 / (8 * N))) ** (N * k) * constant
    assert np.all(errors(xs).mean(0) <= bound) and bound[-1] < 1e-8
    assert np.all(errors(over_seeds(cx.SAG, 1 / (16 * L), 160)[0]).mean(0)[1:] <= bound[1:])


def test_svrg_meets_its_linear_rate():
    alpha = 0.1 / L
    xs, k = over_seeds(cx.SVRG, alpha, 30)
    bound = ((1 / (MU * alpha * N) + 2 * L * alpha) / (1 - 2 * L * alpha)) ** k * errors(ORIGIN)
    assert np.all(errors(xs).mean(0) <= bound) and bound[-1] < 1e-8


@pytest.mark.slow
def test_katyusha_meets_its_accelerated_rate_and_overtakes_saga():
    """Kovalev, Horváth and Richtárik's bound, where the condition number is 50 times N."""
    A, mu = X * [1, 1, 0.01, 0.01], 1e-4
    hessian = A.T @ A / N + mu * np.eye(SIZE)
    best, L, passes = np.linalg.solve(hessian, Y @ A / N), 1 + mu, 250

    def row(x, row):
        return (row[0] @ x - row[1]) ** 2 / 2 + mu * x @ x / 2

    def excess(xs):
        return np.einsum("...i,ij,...j", xs - best, hessian, xs - best) / 2

    terms = cx.FiniteSum(row, (A, Y), convex=True, smoothness=L, strong_convexity=mu)
    runs = jax.vmap(
        lambda seed: traced_states(terms, cx.Katyusha(batch_size=1, seed=seed), ORIGIN, passes)
    )(np.arange(8))
    theta = np.sqrt(2 * N * mu / (3 * L))
    eta = 1 / (3 * theta)
    first = (L + eta * mu) / (2 * eta) * best @ best + (1 + N * (1 + theta) / 2) / theta * excess(
        ORIGIN
    )
    rate = max(1 / (1 + eta * mu / L), 1 - theta / (N * (1 + theta)))
    bound = theta * first * rate ** (N * np.arange(1, passes + 1))
    assert np.all(excess(np.asarray(runs.x)).mean(0) <= bound) and bound[-1] < 1e-4 * excess(ORIGIN)
    assert np.mean(runs.evaluations[:, -1]) == pytest.approx(2 * passes, rel=0.05)
    saga = states(terms, cx.SAGA(batch_size=1), ORIGIN, passes).x
    assert excess(np.asarray(runs.x[:, -1])).mean() < 1e-3 * excess(saga[-1])


def test_iag_meets_the_rate_of_gurbuzbalaban_ozdaglar_and_parrilo():
    """Their step and rate, for delays of up to K and a sum that is written as a mean."""
    count = 5
    A, b = X[:count] / 3, Y[:count]
    hessian = A.T @ A / count + np.eye(SIZE)
    best, mu, L, K = np.linalg.solve(hessian, b @ A / count), 1, 1 + 1 / 9, count - 1
    alpha = 4 / 25 * mu / (K * L * (mu + L))
    rate = 1 - 2 / (25 * K * (2 * K + 1) * (L / mu + 1) ** 2)
    terms = cx.FiniteSum(lambda x, row: ((row[0] @ x - row[1]) ** 2 + x @ x) / 2, (A, b))
    xs = states(terms, cx.IAG(alpha, batch_size=1), ORIGIN, 200).x
    bound = rate ** (count * np.arange(1, 201)) * np.linalg.norm(best)
    assert np.all(np.linalg.norm(xs - best, axis=1) <= bound) and bound[-1] < 0.7 * bound[0]


def test_iag_converges_linearly_as_a_gradient_step_for_each_pass_would():
    distances = np.linalg.norm(states(TERMS, cx.IAG(batch_size=1), ORIGIN, 60).x - BEST, axis=1)
    assert np.all(distances <= np.exp(-MU / L * np.arange(1, 61)) * np.linalg.norm(BEST))


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        (cx.Incremental, "reshuffled"),
        (cx.IAG, "cyclic"),
        (cx.SAG, "random"),
        (cx.SAGA, "reshuffled"),
        (cx.SAGA, "random"),
        (cx.SVRG, "reshuffled"),
    ],
)
def test_uneven_batches_with_weights_and_a_prox_follow_the_formula(kind, order):
    """Ten passes, so that the table's mean is carried over and also summed afresh."""
    alpha, l1, size, passes = 0.05, 0.02, 16, 10
    weights = np.arange(N) % 3 / np.mean(np.arange(N) % 3)
    problem = cx.LeastSquares(X, Y, weights=weights) + cx.L1(l1)
    ours = states(problem, kind(alpha, batch_size=size, order=order), ORIGIN, passes).x

    def shares(x):
        return (weights * (X @ x - Y))[:, None] * X / N

    x, table = ORIGIN, shares(ORIGIN)
    for k in range(passes):
        drawn = batches.draw(jax.random.fold_in(jax.random.key(0), k + 1), N, size, order)
        table = shares(x) if kind is cx.SVRG else table
        for batch in np.asarray(drawn):
            batch, fresh = batch[batch < N], shares(x)
            change = (fresh - table)[batch].sum(0)
            if kind is cx.Incremental:
                direction = len(drawn) * fresh[batch].sum(0)
            else:
                direction = table.sum(0) + change * (1 if issubclass(kind, cx.IAG) else len(drawn))
            if kind is not cx.SVRG:
                table[batch] = fresh[batch]
            x = shrink(x - alpha * direction, alpha * l1)
        assert_allclose(ours[k], x, atol=1e-12)


@pytest.mark.parametrize(("count", "size"), [(12, 1), (13, 4), (13, 13)])
def test_the_orders_visit_what_they_promise(count, size):
    keys = jax.random.split(jax.random.key(0), 2000)
    cyclic, reshuffled, random = (
        np.asarray(jax.jit(jax.vmap(lambda key, o=o: batches.draw(key, count, size, o)))(keys))
        for o in ("cyclic", "reshuffled", "random")
    )

    def visits(passes):
        return (passes[..., None] == np.arange(count)).sum(2)

    assert np.all(cyclic.reshape(2000, -1)[:, :count] == np.arange(count))
    assert np.all(visits(reshuffled).sum(1) == 1) and visits(random).max() == 1
    for passes in reshuffled, random:
        assert_allclose(visits(passes).mean(0), 1 / passes.shape[1], atol=0.045)
    assert visits(random).sum(1).max() > 1 or size == count


def test_a_constant_step_leaves_an_error_of_its_order_and_reshuffling_beats_replacement():
    def error(order, alpha):
        xs = states(TERMS, cx.Incremental(alpha, batch_size=1, order=order), ORIGIN, 3000).x
        return np.sqrt(np.mean(np.sum((xs[1000:] - BEST) ** 2, 1)))

    found = {order: [error(order, alpha) for alpha in (4e-3, 1e-3)] for order in batches.ORDERS}
    powers = {order: np.log(a / b) / np.log(4) for order, (a, b) in found.items()}
    assert powers == pytest.approx({"cyclic": 1, "reshuffled": 1.5, "random": 0.5}, abs=0.2)
    assert found["reshuffled"][1] < found["random"][1] / 5


@pytest.mark.parametrize("proximal", [False, True])
def test_diminishing_steps_find_the_median(proximal):
    loss = cx.AbsoluteError(np.ones((N, 1)), Y)
    method = cx.Incremental(cx.steps.SquareSummable(0.1), batch_size=1, proximal=proximal)
    assert abs(states(loss, method, np.array([5.0]), 2000).x[-1] - np.median(Y)) < 2e-3


def test_the_proximal_form_with_a_huge_step_is_kaczmarzs_method():
    method = cx.Incremental(1e12, batch_size=1, order="cyclic", proximal=True)
    x = ORIGIN
    for row, target in zip(X, Y, strict=True):
        x = x + (target - row @ x) * row
    assert_allclose(states(cx.LeastSquares(X, Y), method, ORIGIN, 1).x[0], x, atol=1e-9)


@pytest.mark.parametrize("kind", [cx.IAG, cx.SAG, cx.SAGA, cx.SVRG])
def test_a_linear_model_remembers_at_most_one_number_for_each_row(kind):
    def remembered(problem):
        state = jax.eval_shape(kind().init, problem, ORIGIN)
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    rows = 0 if kind is cx.SVRG else N
    assert rows <= remembered(cx.Logistic(X, Y > 0) + cx.L1(0.1)) < rows + 4 * SIZE
    assert rows * SIZE <= remembered(TERMS) < (rows + 4) * SIZE


@pytest.mark.parametrize("lanes", [False, True])
def test_no_update_copies_the_table(lanes):
    def step(loss, strength, state):
        return cx.SAGA().step(loss + cx.L1(strength), state)

    loss = cx.Logistic(X, Y > 0)
    arguments = np.float64(0.1), jax.eval_shape(cx.SAGA().init, loss + cx.L1(0.1), ORIGIN)
    if lanes:
        step = jax.vmap(step, (None, 0, 0))
        arguments = jax.tree.map(lambda u: np.ones((3, *u.shape), u.dtype), arguments)
    program = jax.jit(step).lower(loss, *arguments).compile().as_text()
    bodies = set(re.findall(r"body=(%[\w.-]+)", program))
    loops = [part for part in program.split("\n\n") if part.strip().split(" ")[0] in bodies]
    makers = re.findall(rf"= f64\[(?:3,)?{N}(?:,3)?\]\S* ([\w-]+)\(", "\n".join(loops))
    assert makers and not {"copy", "transpose"} & set(makers)


def test_saga_never_stops_at_zero_when_it_draws_only_empty_rows():
    problem = cx.LeastSquares([[2], [0], [0], [0]], [4, 0, 0, 0]) + cx.L1(0.5)
    sols = cx.sweep(lambda seed: (problem, cx.SAGA(seed=seed)), {"seed": np.arange(20)}, tol=1e-12)
    assert_allclose(sols.x, 1.5, atol=1e-5)
    assert_allclose(sols.value, 0.875, rtol=1e-11)
    assert np.all(sols.certified)


@pytest.mark.slow
@pytest.mark.parametrize("order", batches.ORDERS)
@pytest.mark.parametrize("kind", [cx.Incremental, cx.IAG, cx.SAG, cx.SAGA, cx.SVRG])
def test_the_default_step_converges_on_sorted_rows_in_every_order(kind, order):
    """Neighbouring rows are nearly parallel, so a run of them curves as much as one row does."""
    rng = np.random.default_rng(1)
    A = np.repeat(np.eye(10), 500, axis=0) + 0.05 * rng.normal(size=(5000, 10))
    b = A @ np.arange(10) + rng.normal(size=5000)
    best = Lasso(0.01, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    problem = cx.LeastSquares(A, b) + cx.L1(0.01)
    xs = states(problem, kind(order=order), np.zeros(10), 200).x
    assert_allclose(xs[-1], best, atol=0.2 if kind is cx.Incremental else 1e-6)
    assert abs(xs).max() < 20


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cx.SAG, cx.SAGA, cx.SVRG, cx.Katyusha])
def test_sparse_logistic_regression_is_certified_and_agrees_with_scikit_learn(kind):
    rng = np.random.default_rng(2)
    A = scipy.sparse.random(20_000, 300, density=0.03, format="csr", random_state=rng)
    labels = A @ rng.normal(size=300) + rng.logistic(size=20_000) > 0.5
    peer = LogisticRegression(C=1 / 20, solver="newton-cholesky", tol=1e-12).fit(A, labels)
    problem = cx.Logistic(A, labels, intercept=True) + cx.SquaredL2(1e-3)
    sol = cx.solve(problem, kind(), tol=1e-9)
    assert sol.certified and sol.steps < 150
    assert_allclose(jnp.append(*sol.x), np.append(peer.coef_, peer.intercept_), atol=2e-3)
