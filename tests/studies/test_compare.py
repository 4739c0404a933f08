"""Rate studies: measured rates against known ones, and errors against their theorems' bounds."""

import pickle
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.studies.rate import Rate, fit
from tests.catalogue import normal

CURVATURES = np.geomspace(0.01, 1, 30)
BOWL = cx.Quadratic(np.diag(CURVATURES), -CURVATURES)
OPTIMUM = -CURVATURES.sum() / 2


@pytest.fixture(scope="module")
def race():
    methods = {
        "gradient": cx.ProximalGradient(1.0),
        "too long": cx.ProximalGradient(2.5),
        "<b>ball\x1b": cx.HeavyBall(4 / 1.1**2, (0.9 / 1.1) ** 2),
        "search": cx.Nesterov(cx.steps.Backtracking(), restart=False),
    }
    return cx.compare(BOWL, methods, max_steps=400, smoothness=1, strong_convexity=0.01)


def test_errors_are_those_of_the_closed_form(race):
    steps = np.arange(401)
    wanted = (CURVATURES * (1 - CURVATURES) ** (2 * steps[:, None])).sum(axis=1) / 2
    assert_allclose(race["gradient"].error, wanted, rtol=1e-6)
    assert_allclose(race.optimum, OPTIMUM, rtol=1e-12)


def test_measured_factors_stand_beside_those_of_the_theorems(race):
    gradient, ball = race["gradient"], race["<b>ball\x1b"]
    assert_allclose([gradient.theorem.factor, ball.theorem.factor], [0.99**2, (9 / 11) ** 2], 1e-6)
    assert_allclose(gradient.measured.factor, gradient.theorem.factor, rtol=0.005)
    assert_allclose(ball.measured.factor, ball.theorem.factor, rtol=0.08)


def test_a_step_that_is_too_long_has_no_theorem(race):
    course = race["too long"]
    assert course.status == course.solution.status == cx.Status.DIVERGED
    assert len(course.error) == course.solution.steps + 1
    assert course.reason == "needs α < 2/L = 2, got 2.5" and course.reason in repr(race)
    assert course.bound is course.theorem is course.measured is None


def test_costs_count_the_trials_of_a_line_search(race):
    plain, search = race["gradient"], race["search"]
    assert plain.evaluations.tolist() == list(range(1, 402))
    assert search.evaluations[-1] == search.solution.evaluations > 2 * 400 + 1
    assert (np.diff(search.seconds) > 0).all() and search.seconds[0] > 0


def test_tables_have_every_method_and_keep_names_as_text(race):
    assert len(repr(race).splitlines()) == 5 and "\x1b" not in repr(race)
    assert "&lt;b&gt;ball" in race._repr_html_()
    frame = race.to_frame()
    assert_allclose(frame[frame.method == "gradient"].bound, race["gradient"].bound)


def holds(race, name):
    course = race[name]
    return np.all(course.error <= course.bound * (1 + 1e-9) + race.floor)


def test_the_bound_holds_and_ends_near_the_error(race):
    assert holds(race, "gradient") and race["gradient"].bound[-1] < 1e3 * race["gradient"].error[-1]


@pytest.mark.slow
def test_the_other_theorems_hold():
    X, y = normal(0, 12, 30), normal(1, 12)
    methods = {"plain": cx.ProximalGradient(), "fast": cx.Nesterov(restart=False)}
    lasso = cx.compare(cx.LeastSquares(X, y) + cx.L1(0.01), methods)
    assert [lasso[name].theorem for name in methods] == [Rate(slope=-1), Rate(slope=-2)]
    saga = cx.SAGA(batch_size=1, order="random")
    net = cx.compare(
        cx.LeastSquares(X, y) + cx.L1(0.01) + cx.SquaredL2(0.05), methods | {"s": saga}
    )
    assert all(course.measured.factor <= course.theorem.factor < 1 for course in net.values())
    assert all(holds(race, name) for race in (lasso, net) for name in methods)

    cg = cx.compare(BOWL, {"cg": cx.ConjugateGradient()}, optimum=OPTIMUM, strong_convexity=0.01)
    assert holds(cg, "cg")
    kinks = cx.MaxAffine(np.r_[np.eye(3), -np.eye(3)], np.zeros(6))
    answer = cx.solve(
        kinks, method := cx.Subgradient(cx.steps.Diminishing(0.1)), tol=0, max_steps=0
    )
    slow = cx.compare(kinks, {"sub": method}, np.ones(3), optimum=answer)
    assert holds(slow, "sub") and abs(slow["sub"].theorem.slope + 0.5) < 0.05


class State(NamedTuple):
    x: jax.Array


class Halved(cx.Method):
    """A user's gradient method with the step 1/2, and its theorem."""

    def init(self, problem, x0):
        return State(x0)

    def step(self, problem, state):
        return State(state.x - problem.subgradient(state.x) / 2)

    def theorem(self, run):
        run.assume(run.smoothness <= 2, "L ≤ 2")
        return run.distance**2 / run.k


def test_a_users_method_brings_its_theorem():
    def course(**options):
        return cx.compare(BOWL, {"own": Halved()}, max_steps=40, **options)["own"]

    assert_allclose(course().bound[1:], 30 / np.arange(1, 41), rtol=1e-5)
    assert_allclose(course().theorem.slope, -1)
    assert course(smoothness=3).reason == "needs L ≤ 2" and course(smoothness=3).bound is None
    assert "optimum=" in course(optimum=OPTIMUM).reason


def test_seeds_budgets_and_metrics_give_the_runs_of_solve(capsys):
    problem = cx.LeastSquares(normal(0, 12, 3), normal(1, 12)) + cx.SquaredL2(0.1)
    methods, metrics = {"random": cx.SAGA(seed=5), "cyclic": cx.IAG()}, {"x": lambda x: x}
    options = {"seeds": 3, "metrics": metrics, "optimum": 0.0, "progress": True}
    race = cx.compare(problem, methods, max_steps={"random": 9, "cyclic": 4}, **options)
    assert "31/31" in capsys.readouterr().err
    assert (race["random"].error.shape, race["cyclic"].error.shape) == ((3, 10), (5,))
    third = cx.solve(problem, cx.SAGA(seed=7), tol=0, max_steps=9, metrics=metrics).history
    assert_allclose(race["random"].error[2], third.value)
    assert_allclose(race["random"].metrics["x"][2], third.metrics["x"])
    assert_allclose(race["random"].solution.history.value, race["random"].error)
    assert_allclose(
        pickle.loads(pickle.dumps(race["random"])).solution.x[2], third.metrics["x"][-1]
    )
    frame = race.to_frame()
    assert len(frame) == 35
    assert_allclose(frame[frame.seed == 2].x_1, third.metrics["x"][:, 1])
    assert race["cyclic"].reason.startswith("needs α ≤ 1/(23L)")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [cx.Subgradient(0.3), cx.Subgradient(0.3, average=True), cx.PDHG(), cx.InteriorPoint()],
    ids=["switching", "averaged", "PDHG", "interior point"],
)
def test_errors_under_constraints_are_those_of_the_history(method):
    problem = cx.MaxAffine(normal(0, 9, 3), normal(1, 9)) + cx.Box(-1, 1)
    problem += cx.Polyhedron(normal(2, 2, 3), np.full(2, 0.1))
    race = cx.compare(problem, {"a": method}, max_steps=40)
    solution = race["a"].solution
    values = (solution.history.value if method.descends else solution.history.best)[
        : solution.steps + 1
    ]
    assert_allclose(race["a"].error, abs(values - race.optimum), atol=1e-7)
    assert race["a"].status == solution.status


def test_a_fit_tells_a_power_from_a_factor_and_ignores_the_floor():
    k = np.arange(200.0)
    assert_allclose(fit(np.r_[1, k[1:] ** -2], 0).slope, -2)
    assert_allclose(fit(np.maximum(0.7**k, 1e-16), 1e-14).factor, 0.7)
    assert fit(np.array([1.0, 0.0, 0.0, 0.0, 0.0, 0.0]), 1e-16) is None


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="methods must be a dict"):
        cx.compare(BOWL, [cx.Nesterov()])
    with pytest.raises(ValueError, match=r"max_steps must name each of the methods \['a'\]"):
        cx.compare(BOWL, {"a": cx.Nesterov()}, max_steps={"b": 3})
    with pytest.raises(TypeError, match="reads the clock"):
        jax.jit(lambda a: cx.compare(BOWL, {"a": cx.Nesterov(a)}))(0.1)
