"""The bounds that `compare` draws, against exact worst cases and against runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

MU = 0.1
BETA = (1 - MU**0.5) / (1 + MU**0.5)
STRONG, COMPOSITE = {"strong_convexity": MU}, {"composite": True}


class Bowl(cx.Function):
    """x²/2, which declares no more than the class does. From x = 1 its first error is the largest."""

    convex = smooth = True
    smoothness = 1.0

    def __init__(self, strong_convexity=None):
        self.strong_convexity = strong_convexity

    def __call__(self, x):
        return x @ x / 2


def course(method, steps=3, strong_convexity=None, composite=False):
    problem = Bowl(strong_convexity) + cx.Box(-2, 2) if composite else Bowl(strong_convexity)
    origin = cx.solve(cx.Quadratic([[1.0]]), cx.ProximalGradient(1.0), tol=0, max_steps=0)
    return cx.compare(problem, {"a": method}, [1.0], max_steps=steps, optimum=origin)["a"]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "options", "looseness"),
    [
        (cx.ProximalGradient(0.7), {}, 1),
        (cx.ProximalGradient(1.4), {}, 1),
        (cx.ProximalGradient(1.9), {}, 1),
        slow(cx.ProximalGradient(0.7), COMPOSITE, 1),
        slow(cx.ProximalGradient(1.9), STRONG, 1),
        slow(cx.ProximalGradient(cx.steps.Silver()), {}, 1),
        (cx.OGM(horizon=3), {}, 1),
        slow(cx.OGM(), {}, 1.2),
        slow(cx.ITEM(), {}, 1.2),
        slow(cx.ITEM(), STRONG, 1),
        slow(cx.TripleMomentum(), STRONG, 1),
        slow(cx.Nesterov(restart=False), COMPOSITE, 2),
        slow(cx.Nesterov(restart=False), STRONG, 5),
        slow(cx.Nesterov(restart=False, momentum="fista"), STRONG, 5),
        slow(cx.Nesterov(restart=False, momentum=lambda k: (k - 1) / (k + 2)), COMPOSITE, 2),
        slow(cx.Nesterov(restart=False, momentum=BETA), STRONG, 8),
        slow(cx.HeavyBall(0.4, 0.5), {}, 4),
    ],
)
def test_a_bound_is_the_worst_case_or_not_far_above(method, options, looseness):
    ratio = course(method, **options).bound[3] / cx.worst_case(method, 3, **options).bound
    assert 1 - 1e-6 <= ratio <= looseness + 1e-6


@pytest.mark.slow
def test_a_bound_is_infinite_at_steps_of_which_the_theorem_says_nothing():
    silver = course(cx.ProximalGradient(cx.steps.Silver()), 8).bound
    assert np.flatnonzero(silver < np.inf).tolist() == [1, 3, 7]
    assert_allclose(silver[7], 0.0184215, rtol=1e-5)
    assert np.flatnonzero(course(cx.OGM(horizon=2), 8).bound < np.inf).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        (cx.Nesterov(), {}, "needs restart=False"),
        slow(cx.Nesterov(1.5, restart=False), {}, "needs α ≤ 1/L = 1, got 1.5"),
        slow(cx.Nesterov(restart=False, momentum=0.1), STRONG, "or a constant β"),
        slow(cx.Nesterov(cx.steps.Backtracking(0.1), False, momentum="fista"), {}, "constant step"),
        slow(cx.ProximalGradient(relaxation=0.5), STRONG, "needs relaxation=None"),
        slow(cx.HeavyBall(1.0, 0.9), {}, "needs α < 2(1 − β)/L = 0.2, got 1"),
        slow(cx.OGM(), COMPOSITE, "no constraint and no prox"),
        slow(cx.ITEM(strong_convexity=0.5), STRONG, "needs μ ≥ 0.5"),
        slow(cx.Subgradient(0.1), {}, "needs lipschitz="),
        slow(cx.LBFGS(), {}, "LBFGS brings no theorem"),
    ],
)
def test_a_run_with_no_bound_names_the_assumption_that_fails(method, options, reason):
    found = course(method, **options)
    assert found.bound is None and reason in found.reason


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_the_bounds_of_iag_hold_at_the_longest_step_that_they_allow(ridge):
    X, y = normal(0, 12, 4), normal(1, 12)
    L = np.max(np.sum(np.square(X), axis=1))
    methods = {
        "terms": cx.IAG(1 / (23 * L), batch_size=1),
        "batches": cx.IAG(1 / (9 * L), batch_size=4, order="reshuffled"),
    }
    problem = cx.LeastSquares(X, y) + cx.L1(0.01) + cx.SquaredL2(ridge)
    for found in cx.compare(problem, methods, max_steps=200, seeds=3).values():
        assert np.all(found.error <= found.bound + 1e-14) and found.bound[-1] < found.bound[1] / 20


@pytest.mark.slow
def test_the_randomised_methods_are_as_fast_as_their_expected_factors():
    X, y = normal(0, 12, 30), normal(1, 12)
    L = np.max(np.sum(np.square(X), axis=1))
    methods = {"SAG": cx.SAG(1 / (16 * L), batch_size=1), "Katyusha": cx.Katyusha(batch_size=1)}
    race = cx.compare(cx.LeastSquares(X, y) + cx.SquaredL2(0.05), methods, max_steps=300, seeds=4)
    assert all(found.measured.factor <= found.theorem.factor < 1 for found in race.values())
