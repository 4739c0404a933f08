"""`Subgradient` against the theorems of Boyd and Park and of Bertsekas."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.methods.subgradient.instances import least_maximum, piecewise_linear, states

A, B, X, OPTIMUM, *_ = piecewise_linear()
F, ORIGIN = cx.MaxAffine(A, B), np.zeros(20)
R, G = np.linalg.norm(X), np.linalg.norm(A, axis=1).max()
STEPS = 3000
K = np.arange(1, STEPS + 1)


def run(method, problem=F):
    """f(xₖ), αₖ and ‖gₖ‖ for k = 1, …, STEPS. Only the iterates and steps are the method's word."""
    path = states(problem, method, ORIGIN, STEPS)
    pieces = np.asarray(path.x[:-1]) @ A.T + B
    return (
        pieces.max(1),
        np.asarray(path.step_size[1:]),
        np.linalg.norm(A[pieces.argmax(1)], axis=1),
    )


def best(values):
    return np.minimum.accumulate(values)


RULES = {
    "Constant": (cx.steps.Constant(0.002), lambda f, g: 0.002),
    "ConstantLength": (cx.steps.ConstantLength(0.01), lambda f, g: 0.01 / g),
    "SquareSummable": (cx.steps.SquareSummable(2.0, 3.0), lambda f, g: 2 / (3 + K)),
    "SquareSummableLength": (cx.steps.SquareSummableLength(4.0), lambda f, g: 4 / K / g),
    "Diminishing": (cx.steps.Diminishing(0.1), lambda f, g: 0.1 / K**0.5),
    "DiminishingLength": (cx.steps.DiminishingLength(0.3), lambda f, g: 0.3 / K**0.5 / g),
    "schedule": (optax.linear_schedule(0.02, 0, STEPS), lambda f, g: 0.02 * (1 - (K - 1) / STEPS)),
    "Polyak": (cx.steps.Polyak(OPTIMUM), lambda f, g: (f - OPTIMUM) / g**2),
    "Polyak-estimated": (
        cx.steps.Polyak(margin=1.0),
        lambda f, g: (f - best(f) + 10 / (10 + K)) / g**2,
    ),
    "Polyak-with-a-rule": (
        cx.steps.Polyak(margin=cx.steps.SquareSummable(10.0)),
        lambda f, g: (f - best(f) + 10 / K) / g**2,
    ),
    "TargetLevel": (cx.steps.TargetLevel(), None),
    "default": (None, None),
}


@pytest.mark.parametrize("name", RULES)
def test_every_rule_follows_its_formula_and_meets_the_basic_inequality(name):
    rule, formula = RULES[name]
    values, alpha, norms = run(cx.Subgradient(rule))
    if formula is not None:
        assert_allclose(alpha, formula(values, norms), rtol=1e-5, atol=1e-8 * (name == "schedule"))
    bound = (R**2 + np.cumsum((alpha * norms) ** 2)) / (2 * np.cumsum(alpha))
    assert np.all(best(values) - OPTIMUM <= bound)
    assert best(values)[-1] - OPTIMUM < 0.05 * (values[0] - OPTIMUM)


def test_the_best_constant_step_reaches_rg_over_root_k():
    values, _, _ = run(cx.Subgradient(R / G / STEPS**0.5))
    assert values.min() - OPTIMUM <= R * G / STEPS**0.5


def test_polyaks_step_keeps_the_sum_of_squared_errors_below_r_squared():
    values, _, norms = run(cx.Subgradient(cx.steps.Polyak(OPTIMUM)))
    assert np.sum(((values - OPTIMUM) / norms) ** 2) <= R**2


def test_target_level_comes_within_its_least_margin():
    values, _, _ = run(cx.Subgradient(cx.steps.TargetLevel(least=0.02)))
    assert values.min() <= OPTIMUM + 0.02


def test_the_best_point_is_returned_and_the_history_shows_every_value():
    method = cx.Subgradient(cx.steps.Constant(0.75))
    for steps in (1, 2):
        sol = cx.solve(cx.L1(1.0), method, [1.0], tol=0, max_steps=steps, history=True)
        assert sol.x.tolist() == [0.25]
        assert sol.history.value.tolist() == [1, 0.25, 0.5][: steps + 1]


def test_a_radius_gives_a_bound_between_boyds_and_the_optimum():
    radii, rule = R * np.array([1.0, 2.0, 10.0]), cx.steps.Diminishing(0.1)
    sols = cx.sweep(
        lambda r: (F, cx.Subgradient(rule, radius=r)), {"r": radii}, tol=0, max_steps=STEPS
    )
    values, alpha, norms = run(cx.Subgradient(rule))
    boyd = (2 * alpha @ values - radii**2 - np.sum((alpha * norms) ** 2)) / (2 * alpha.sum())
    assert np.all(boyd <= sols.lower_bound) and np.all(sols.lower_bound <= OPTIMUM)
    assert sols.gap[0] < 0.05


def test_no_bound_is_named_without_a_radius_or_a_compact_set():
    with pytest.warns(cx.ConvergenceWarning):
        sol = cx.solve(F, cx.Subgradient(cx.steps.Polyak(OPTIMUM + 0.5)), max_steps=200)
    assert sol.lower_bound == -np.inf and not sol.converged


def test_the_projected_method_certifies_whatever_the_scale():
    optimum, scales = least_maximum(A, B, (-0.1, 0.1)).optimum, np.array([1e-8, 1.0, 1e8])
    sols = cx.sweep(
        lambda c: (c * F + cx.Box(-0.1, 0.1), cx.Subgradient()), {"c": scales}, tol=1e-2
    )
    assert sols.certified.all() and abs(sols.x).max() <= 0.1
    assert np.all(sols.lower_bound <= scales * optimum)
    assert np.all(sols.value <= 1.011 * scales * optimum)


def test_the_average_is_weighted_by_the_steps_and_has_the_same_bound():
    method = cx.Subgradient(cx.steps.Diminishing(0.1), average=True)
    sol = cx.solve(F, method, tol=0, max_steps=200, history=True)
    path = states(F, cx.Subgradient(cx.steps.Diminishing(0.1)), ORIGIN, STEPS)
    alpha = np.asarray(path.step_size[1:201])
    means = np.cumsum(alpha[:, None] * path.x[:200], axis=0) / np.cumsum(alpha)[:, None]
    assert_allclose(sol.history.value[1:], (means @ A.T + B).max(1))
    bound = (R**2 + G**2 * np.cumsum(alpha**2)) / (2 * np.cumsum(alpha))
    assert np.all(sol.history.value[1:] - OPTIMUM <= bound)


def test_an_inexact_oracle_ends_within_its_error_and_the_bound_stays_true():
    def sloppy(x, epsilon):
        # The first piece within ε of the largest is an ε-subgradient.
        pieces = jnp.asarray(A) @ x + B
        return pieces.max(), jnp.asarray(A)[jnp.argmax(pieces >= pieces.max() - epsilon)], epsilon

    errors, alpha = np.array([0.0, 0.1, 0.5]), 0.002
    sols = cx.sweep(
        lambda e: (cx.Oracle(sloppy, e), cx.Subgradient(alpha, radius=R), ORIGIN),
        {"e": errors},
        tol=0,
        max_steps=STEPS,
    )
    promised = (R**2 + G**2 * alpha**2 * STEPS) / (2 * alpha * STEPS) + errors
    assert np.all(sols.lower_bound <= OPTIMUM) and np.all(sols.gap <= promised)
    assert sols.value[-1] > sols.value[0]


def by_hand(update, steps=30):
    x, previous, s, path = ORIGIN, ORIGIN, None, []
    for _ in range(steps):
        path.append(x)
        pieces = A @ x + B
        g = A[pieces.argmax()]
        y, s = update(x, previous, g, g if s is None else s)
        x, previous = y - (pieces.max() - OPTIMUM) / (s @ s) * s, x
    return np.array(path)


DIRECTIONS = {
    "heavy_ball": lambda x, before, g, s: (x + 0.5 * (x - before), g),
    "filtered": lambda x, before, g, s: (x, 0.75 * g + 0.25 * s),
    "cfm": lambda x, before, g, s: (x, g + max(0, -1.5 * (s @ g) / (s @ s)) * s),
}


@pytest.mark.parametrize("name", DIRECTIONS)
def test_a_direction_follows_its_formula_and_beats_the_plain_one(name):
    rule = cx.steps.Polyak(OPTIMUM)
    path = states(F, cx.Subgradient(rule, direction=name), ORIGIN, STEPS)
    assert_allclose(path.x[:30], by_hand(DIRECTIONS[name]), atol=1e-9)
    assert path.value.min() < run(cx.Subgradient(rule))[0].min()
    if name == "cfm":
        assert np.all(np.diff(np.linalg.norm(path.x - X, axis=1)) <= 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("rule", ["ConstantLength", "Diminishing", "TargetLevel", "default"])
def test_directions_combine_with_any_rule(direction, rule):
    values, _, _ = run(cx.Subgradient(RULES[rule][0], direction=direction))
    assert values.min() - OPTIMUM < 0.05 * (values[0] - OPTIMUM)


@pytest.mark.parametrize("kind", ["maximum", "envelope"])
def test_nesterov_on_a_smoothed_problem_needs_steps_in_proportion_to_one_over_epsilon(kind):
    """With a smoothing that costs ε/2, the bound 2L·d²/(k + 1)² reaches ε/2 at k = constant/ε."""
    if kind == "maximum":
        exact, width, curvature, optimum, x = F, np.log(len(B)), G**2, OPTIMUM, X
        smoothed = lambda mu: cx.SmoothMaxAffine(A, B, mu)  # noqa: E731
    else:
        x = np.linspace(-1, 1, 20)
        exact, width, optimum = cx.Translated(cx.L1(), A @ x) @ A, len(B) / 2, 0.0
        curvature = np.linalg.norm(A, 2) ** 2
        smoothed = lambda mu: cx.MoreauEnvelope(cx.Translated(cx.L1(), A @ x), mu) @ A  # noqa: E731
    for epsilon in (0.3, 0.03, 0.003) if kind == "maximum" else (10.0, 1.0, 0.1):
        mu = epsilon / (2 * width)
        steps = int(np.linalg.norm(x) * (8 * curvature * width) ** 0.5 / epsilon)
        method = cx.Nesterov(mu / curvature, restart=False)
        found = jax.jit(after)(smoothed(mu), method, steps)
        assert exact(found) - optimum <= epsilon


def after(problem, method, steps):
    first = method.init(problem, ORIGIN)
    return jax.lax.fori_loop(0, steps, lambda _, state: method.step(problem, state), first).x


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.Subgradient(direction="sideways"), "direction must be one of"),
        (lambda: cx.Subgradient(radius=0), "radius must be positive"),
        (lambda: cx.Subgradient(margin=-1), "margin must be non-negative"),
        (lambda: cx.Momentum(1.0), "beta must be non-negative and below 1"),
        (lambda: cx.CFM(2.5), "gamma must be at most 2"),
        (lambda: cx.steps.TargetLevel(grow=0.5), "grow must be at least 1"),
        (lambda: cx.steps.Polyak(0.0, margin=1.0), "give only one"),
        (lambda: cx.steps.Polyak(margin=cx.steps.TargetLevel()), "without memory"),
        (lambda: cx.EpsilonDescent(shrink=2), "shrink must be at most 1"),
        (lambda: cx.solve(F, cx.Subgradient(primal=True)), "needs a Lagrangian dual"),
        (lambda: cx.solve(F, cx.Subgradient(cx.steps.Backtracking())), "line search"),
        (lambda: cx.solve(F, cx.MirrorDescent(geometry="entropy")), "needs a Simplex"),
        (lambda: cx.solve(F, cx.AlternatingProjections()), "MaxAffine: it is not a set"),
        (lambda: cx.solve(F + cx.L2Ball(1), cx.SteepestDescent()), "takes no constraint"),
        (lambda: cx.solve(cx.L2Ball(1), cx.AlternatingProjections([0, 1]), [1.0]), "2 entries"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
