"""Worst cases against closed forms and PEPit, and against runs on the functions that come with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.studies.estimation import sdp

GRADIENT, FISTA = cx.ProximalGradient(1.0), cx.Nesterov(1.0, restart=False, momentum="fista")
slow = pytest.mark.slow


class State(NamedTuple):
    x: jax.Array


class Update(cx.Method):
    """A user's method, x ← update(problem, x)."""

    def __init__(self, update):
        self.update = update

    def init(self, problem, x0):
        return State(x0)

    def step(self, problem, state):
        return State(self.update(problem, state.x))


def extragradient(f, x):
    return x - 0.5 * jax.grad(f)(x - 0.5 * f.subgradient(x))


def forward_backward(problem, x, prox_step=1.0):
    f, g, _ = cx.split(problem)
    return g.prox(x - f.subgradient(x), prox_step)


@pytest.mark.parametrize(
    ("method", "steps", "options", "wanted"),
    [
        (GRADIENT, 4, {}, 1 / 18),
        (GRADIENT, 20, {}, 1 / 82),
        (cx.ProximalGradient(1.5), 4, {}, 1 / 26),
        (cx.ProximalGradient(), 4, {"smoothness": 3.0}, 3 / 18),
        (cx.ProximalGradient(3.0), 4, {}, 4**4 / 2),
        (cx.Nesterov(1.0, restart=False), 4, {}, 0.04683324),
        (cx.HeavyBall(0.5, 0.5), 4, {}, 0.07017544),
        (cx.Optax(optax.sgd(0.5, 0.5)), 4, {}, 0.07017544),
        (cx.OGM(horizon=4), 4, {}, 0.0255839),
        (cx.ITEM(), 4, {"strong_convexity": 0.1, "measure": "distance"}, 0.0944268),
        (cx.TripleMomentum(), 4, {"strong_convexity": 0.1}, 0.238925),
        (cx.ProximalGradient(cx.steps.Silver()), 7, {}, 0.0184215),
        (GRADIENT, 4, {"composite": True}, 1 / 16),
        (GRADIENT, 4, {"measure": "gradient"}, 1 / 25),
        (GRADIENT, 20, {"strong_convexity": 0.5, "measure": "distance"}, 0.5**40),
        (GRADIENT, 4, {"strong_convexity": 1.0}, 0),
    ],
)
def test_the_bound_is_the_published_one(method, steps, options, wanted):
    worst = cx.worst_case(method, steps, **options)
    assert worst.status == cx.Status.CONVERGED
    assert_allclose(worst.bound, wanted, rtol=3e-6, atol=1e-24)


def momentum_steps(alpha, betas, lookahead):
    def run(f, g, x):
        previous, slope = x, None
        for beta in betas:
            y = x + beta * (x - previous)
            previous, x = x, y - alpha * f.gradient(y if lookahead else x)
            if g is not None:
                x, slope, _ = pytest.importorskip("PEPit.primitive_steps").proximal_step(
                    x, g, alpha
                )
        return x, slope

    return run


def subgradient_steps(alphas, average):
    def run(f, g, x):
        mean = 0 * x
        for alpha in alphas:
            mean, x = mean + alpha / sum(alphas) * x, x - alpha * f.subgradient(x)
        return mean if average else x, None

    return run


def extragradient_steps(f, g, x):
    for _ in range(4):
        x = x - 0.5 * f.gradient(x - 0.5 * f.gradient(x))
    return x, None


def by_pepit(run, strong_convexity=0.0, lipschitz=None, composite=False, measure="value"):
    problem, classes = pytest.importorskip("PEPit").PEP(), pytest.importorskip("PEPit.functions")
    if lipschitz is None:
        f = problem.declare_function(classes.SmoothStronglyConvexFunction, L=1, mu=strong_convexity)
    else:
        f = problem.declare_function(classes.ConvexLipschitzFunction, M=lipschitz)
    g = problem.declare_function(classes.ConvexFunction) if composite else None
    whole = f + g if composite else f
    best, x0 = whole.stationary_point(), problem.set_initial_point()
    problem.set_initial_condition((x0 - best) ** 2 <= 1)
    x, slope = run(f, g, x0)
    if measure == "gradient":
        problem.set_performance_metric((f.gradient(x) + slope if composite else f.gradient(x)) ** 2)
    else:
        problem.set_performance_metric(
            whole(x) - whole(best) if measure == "value" else (x - best) ** 2
        )
    return problem.solve(verbose=0, solver="CLARABEL")


BALL = cx.HeavyBall(0.8, 0.3), momentum_steps(0.8, [0.3] * 4, False)
TEXTBOOK = (
    cx.Nesterov(1.0, restart=False, momentum=lambda k: (k - 1) / (k + 2)),
    momentum_steps(1.0, [0, 0, 1 / 4, 2 / 5], True),
)
LONG = cx.ProximalGradient(1.7), momentum_steps(1.7, [0] * 4, False)
ROOTS = (0.4 / np.sqrt([1, 2, 3, 4])).tolist()
PAIRS = {
    "long steps, strongly convex": (*LONG, {"strong_convexity": 0.1}),
    "long steps, composite": (*LONG, {"composite": True, "measure": "gradient"}),
    "heavy ball, gradient": (*BALL, {"measure": "gradient"}),
    "heavy ball, distance": (*BALL, {"strong_convexity": 0.2, "measure": "distance"}),
    "heavy ball, composite": (*BALL, {"composite": True, "strong_convexity": 0.1}),
    "Nesterov, smooth": (*TEXTBOOK, {}),
    "Nesterov, composite": (*TEXTBOOK, {"composite": True}),
    "a user's method": (Update(extragradient), extragradient_steps, {}),
    "subgradient": (
        cx.Subgradient(cx.steps.Diminishing(0.4)),
        subgradient_steps(ROOTS, False),
        {"lipschitz": 2.0},
    ),
    "averaged subgradient": (
        cx.Subgradient(0.3, average=True),
        subgradient_steps([0.3] * 4, True),
        {"lipschitz": 1.0},
    ),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PAIRS)
def test_the_bound_is_that_of_pepit(name):
    method, run, options = PAIRS[name]
    assert_allclose(cx.worst_case(method, 4, **options).bound, by_pepit(run, **options), rtol=2e-5)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (FISTA, {"smoothness": 0.9, "strong_convexity": 0.1, "composite": True}),
        (cx.Subgradient(cx.steps.Diminishing(0.4)), {"lipschitz": 2.0}),
        pytest.param(cx.OGM(horizon=4), {}, marks=slow),
        pytest.param(cx.OGM(horizon=4), {"composite": True}, marks=slow),
        pytest.param(cx.TripleMomentum(), {"smoothness": 5.0, "strong_convexity": 0.3}, marks=slow),
        pytest.param(cx.Subgradient(0.3, average=True), {"lipschitz": 1.0}, marks=slow),
        pytest.param(Update(lambda f, x: f.prox(x, 2.0)), {"strong_convexity": 0.1}, marks=slow),
    ],
)
def test_the_method_attains_the_bound_on_the_function(method, options):
    worst = cx.worst_case(method, 4, **options)
    run = cx.solve(worst.function, method, worst.x0, tol=0, max_steps=4, history=True)
    assert_allclose(run.history.value[4] - worst.optimum, worst.bound, rtol=1e-5)
    assert_allclose(worst.function(0 * worst.x0), worst.optimum, atol=1e-8)
    assert jnp.linalg.norm(worst.x0) <= 1 + 1e-6


@slow
@pytest.mark.parametrize("measure", ["distance", "gradient"])
def test_the_other_measures_are_attained_too(measure):
    method = cx.HeavyBall(0.8, 0.3)
    worst = cx.worst_case(method, 4, strong_convexity=0.1, measure=measure)
    metrics = {"distance": lambda x: x, "gradient": worst.function.subgradient}
    run = cx.solve(worst.function, method, worst.x0, tol=0, max_steps=4, metrics=metrics)
    assert_allclose(np.sum(run.history.metrics[measure][4] ** 2), worst.bound, rtol=1e-5)


def test_the_function_belongs_to_its_class_away_from_the_iterates():
    L, mu = 0.9, 0.1
    worst = cx.worst_case(FISTA, 4, smoothness=L, strong_convexity=mu, composite=True)
    f, g, _ = cx.split(worst.function)
    x = np.random.default_rng(0).normal(size=(60, len(worst.x0))) / 8
    x += np.linspace(0, 1, 60)[:, None] * np.asarray(worst.x0)

    def measure(x):
        return *f.value_and_subgradient(x), g(x), g.prox(x, 0.5), g(g.prox(x, 0.5))

    value, slope, rough, moved, at_moved = map(np.asarray, jax.jit(jax.vmap(measure))(x))
    excess = value[:, None] - value - np.sum(slope * (x[:, None] - x), axis=2)
    squares = np.sum((x[:, None] - x) ** 2, axis=2) / 2
    assert np.all((mu * squares - 1e-9 <= excess) & (excess <= L * squares + 1e-9))
    assert (value + rough).min() >= 0
    tangents = at_moved + np.sum((x - moved) / 0.5 * (x[:, None] - moved), axis=2)
    assert np.all(tangents <= rough[:, None] + 1e-9)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
def test_it_goes_through_jit_vmap_and_grad(x64):
    def bound(h, L):
        return cx.worst_case(cx.ProximalGradient(h / L), 4, smoothness=L).bound

    h = np.array([0.5, 1.0, -1.0])
    with jax.enable_x64(x64):
        both = jax.vmap(jax.value_and_grad(bound, (0, 1)), (0, None))
        value, (by_h, by_L) = jax.jit(both)(jnp.asarray(h), 2.0)
    assert value.dtype == (np.float64 if x64 else np.float32)
    unit = np.where(h > 0, 1 / (16 * h + 2), np.nan)
    assert_allclose([value, by_h, by_L], [2 * unit, -32 * unit**2, unit], rtol=1e-4)


@slow
def test_the_derivative_in_a_schedule_and_the_modulus_matches_differences():
    @jax.jit
    def bound(numbers):
        method = cx.HeavyBall(lambda k: numbers[k], numbers[3])
        return cx.worst_case(method, 3, strong_convexity=numbers[4], composite=True).bound

    at = np.array([0.9, 1.3, 0.7, 0.2, 0.1])
    differences = [(bound(at + e) - bound(at - e)) / 2e-4 for e in 1e-4 * np.eye(5)]
    assert_allclose(jax.grad(bound)(at), differences, rtol=2e-3, atol=2e-5)
    with pytest.raises(TypeError, match="only a first derivative"):
        jax.hessian(bound)(at)


@slow
def test_thirty_steps_of_ogm_meet_its_theorem():
    theta = 1.0
    for k in range(30):
        theta = (1 + np.sqrt(1 + (8 if k == 29 else 4) * theta**2)) / 2
    worst = cx.worst_case(method := cx.OGM(horizon=30), 30)
    assert_allclose(worst.bound, 1 / (2 * theta**2), rtol=1e-5)
    run = cx.solve(worst.function, method, worst.x0, tol=0, max_steps=30, history=True)
    assert_allclose(run.history.value[30], worst.bound, rtol=1e-4)


def test_loops_branches_and_repeated_or_unused_calls_in_a_step_are_followed():
    def two_steps(f, x):
        def twice_asked(_, x):
            unused_and_used = jax.vmap(f.subgradient)(jnp.stack([3 * x, x]))
            return x - unused_and_used[1] / 2 - jax.jit(jax.grad(f))(x) / 2

        return jax.lax.cond(True, lambda: jax.lax.fori_loop(0, 2, twice_asked, x), lambda: x * f(x))

    assert_allclose(cx.worst_case(Update(two_steps), 2).bound, 1 / 18, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        (cx.Nesterov(), {}, r"a product of iterates or gradients, at nesterov.py:\d+"),
        (cx.ProximalGradient(cx.steps.Backtracking(1.0)), {}, "depend on the data"),
        (cx.ProximalGradient(cx.steps.Adaptive(1.0)), {}, "depend on the data"),
        (Update(lambda f, x: x - f(x) * f.subgradient(x)), {}, "the value of the function"),
        (Update(lambda f, x: x - jnp.sign(f.subgradient(x))), {}, r"(?s)nonlinear.*jnp\.sign"),
        (Update(lambda f, x: x - f.subgradient(x)[::-1]), {}, "coordinates of x differently"),
        (Update(lambda f, x: x - jax.hessian(f)(x) @ x), {}, "first-order method"),
        (cx.Subgradient(0.1), {"composite": True}, "a subgradient of g"),
        (GRADIENT, {"lipschitz": 1.0}, "not smooth"),
    ],
)
def test_a_method_that_cannot_be_analysed_is_refused_with_the_reason(method, options, reason):
    with pytest.raises(TypeError, match=reason):
        cx.worst_case(method, 4, **options)


def test_a_traced_switch_to_a_step_that_depends_on_the_data_spoils_only_its_lane():
    def worst(adaptive):
        update = Update(lambda f, x: x - jnp.where(adaptive, f(x), 1) * f.subgradient(x))
        return cx.worst_case(update, 4)

    both = jax.vmap(worst)(jnp.array([False, True]))
    assert_allclose(both.bound, [1 / 18, np.nan], rtol=1e-6)
    assert both.status.tolist() == [cx.Status.CONVERGED, cx.Status.INVALID]


@pytest.mark.parametrize(
    ("update", "composite"),
    [
        (lambda f, x: 0.9 * x - f.subgradient(x), False),
        (lambda problem, x: forward_backward(problem, x, prox_step=0.5), True),
        (lambda problem, x: (x + forward_backward(problem, x)) / 2, True),
    ],
    ids=["weight decay", "unequal steps", "outside the domain"],
)
def test_a_method_with_no_guarantee_has_an_infinite_bound(update, composite):
    worst = cx.worst_case(Update(update), 4, composite=composite)
    assert worst.bound == np.inf and worst.status == cx.Status.UNBOUNDED


def test_a_failure_of_the_inner_solve_shows(monkeypatch):
    monkeypatch.setattr(sdp, "MOST_STEPS", 3)
    with pytest.warns(cx.ConvergenceWarning, match="could not be solved"):
        worst = cx.worst_case(GRADIENT, 4)
    assert np.isnan(worst.bound) and worst.status == cx.Status.STALLED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strong_convexity": 2.0}, "at most smoothness"),
        ({"lipschitz": 1.0, "smoothness": 2.0}, "cannot be combined"),
        ({"smoothness": None}, "smoothness= or lipschitz="),
        ({"steps": 130}, "Use fewer steps"),
        ({"measure": "gap"}, "measure must be one of"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        cx.worst_case(GRADIENT, **{"steps": 4} | options)
