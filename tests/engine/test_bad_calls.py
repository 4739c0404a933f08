"""Bad input, and plain input, as one meets it through `solve` and `sweep`."""

import inspect

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.engine.choice import fits
from jaxcvx.methods import METHODS

P = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
LASSO = P + cx.L1(0.5)
SADDLE = [[1.0, 0.0], [0.0, -1.0]]
EVERY_METHOD = [*METHODS, cx.Optax]


def name_of(kind):
    return kind.__name__


def path(t):
    return P + cx.L1(t)


def through_solve(problem=LASSO, method=None, x0=None, **options):
    return cx.solve(problem, method, x0, **options)


def through_sweep(problem=LASSO, method=None, x0=None, **options):
    return cx.sweep(lambda t: (problem, method, x0), {"t": [1, 2]}, **options)


@pytest.mark.parametrize("call", [through_solve, through_sweep])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"tol": bad}, "tol must be non-negative and finite") for bad in (-1, np.nan, np.inf)),
        ({"tol": "1e-6"}, "tol must hold numbers"),
        ({"tol": [1e-3, 1e-6]}, "tol must be one number"),
        ({"tol": 1j}, "tol is complex"),
        *(
            ({"max_steps": bad}, "max_steps must be an integer")
            for bad in (-1, 2.5, np.inf, [1, 2])
        ),
        ({"max_steps": "many"}, "max_steps must hold numbers"),
        ({"history": -1}, "history must be an integer"),
        ({"progress": "no"}, "progress must be True or False"),
        ({"x0": [0, 0, 0]}, r"x0 does not fit.*\[2\], got \[3\]"),
        ({"x0": [[0], [0]]}, r"x0 does not fit.*\[2\], got \[2, 1\]"),
        ({"x0": {"w": [0, 0]}}, "x0 does not fit"),
        ({"x0": 0.0}, "x0 does not fit"),
        ({"x0": []}, "x0 has no entries"),
        ({"x0": [1j, 0]}, "x0 is complex"),
        ({"x0": "zeros"}, "x0 must hold numbers"),
        ({"problem": cx.L1()}, "x0 is needed"),
        ({"problem": None}, "problem.*NoneType"),
        ({"problem": [P, cx.L1()]}, "problem.*list"),
        ({"problem": cx.L1}, "L1"),
        ({"method": cx.Nesterov}, r"write Nesterov\(\)"),
        ({"method": "lbfgs"}, "method must be a cx.Method"),
        ({"method": [0.0, 0.0]}, "Pass a start as x0="),
        ({"method": cx.ConjugateGradient()}, "cannot use the term L1.*Methods that fit.*Nesterov"),
    ],
)
def test_a_bad_argument_is_named(call, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {}}, "grid is empty"),
        *(({"grid": {"t": none}}, r"grid\['t'\] is empty") for none in ([], (), range(0), {})),
        ({"grid": {"t": pd.Series([], dtype=float)}}, r"grid\['t'\] is empty"),
        ({"grid": [0.1, 1.0]}, "grid must be a dict"),
        ({"grid": {"t": 0.1}}, r"grid\['t'\] needs a leading axis"),
        ({"grid": {"t": ["a", "b"]}}, r"grid\['t'\] must hold numbers"),
        ({"grid": {"t": [1j]}}, r"grid\['t'\] is complex"),
        ({"grid": {"t": [[1], [1, 2]]}}, r"grid\['t'\] must be an array of numbers"),
        ({"grid": {"t": ([1, 2], [1])}}, "differ in length"),
        ({"grid": {"lam": [1]}}, "lambda lam:"),
        ({"build": LASSO}, "build must be a function of the grid's names"),
        ({"build": None}, "build must be a function of the grid's names"),
        ({"build": lambda t: ()}, "build must return"),
        ({"build": lambda t: path(t) if t > 1 else P}, "cannot branch on a grid value"),
        ({"build": lambda t: (P, cx.LBFGS(memory=t))}, "memory shapes the program"),
        ({"build": lambda t: (P, cx.Nesterov(restart=t > 1))}, "restart shapes the program"),
        ({"score": "accuracy"}, "score must be a function"),
        ({"memory": -1}, "memory must be an integer"),
    ],
)
def test_a_bad_sweep_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.sweep(**{"build": path, "grid": {"t": [1, 2]}} | arguments)


@pytest.mark.parametrize("kind", EVERY_METHOD, ids=name_of)
def test_every_argument_of_a_method_refuses_nonsense_by_name(kind):
    for name in inspect.signature(kind.__init__).parameters.keys() - {"self"}:
        negative = [] if name == "seed" else [-1]
        for bad in ["nonsense", np.nan, np.inf, 1j, object(), *negative]:
            with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
                kind(**{name: bad})


@pytest.mark.parametrize(
    "make",
    [
        lambda flag: cx.LeastSquares([[1]], [1], intercept=flag),
        lambda flag: cx.Quadratic([[1]], convex=flag),
        lambda flag: cx.Autodiff(sum, convex=flag),
        lambda flag: cx.Oracle(sum, host=flag),
        lambda flag: cx.Inequality(sum, convex=flag),
        lambda flag: cx.Equality(sum, convex=flag),
        lambda flag: cx.MonotoneCone(increasing=flag),
    ],
)
def test_the_word_false_does_not_pass_for_true(make):
    with pytest.raises(TypeError, match="must be True or False, got 'False'"):
        make("False")
    assert jax.tree.structure(make(np.True_)) == jax.tree.structure(make(True))


@pytest.mark.parametrize("kind", [k for k in EVERY_METHOD if k().needs_convex], ids=name_of)
def test_a_convex_method_refuses_an_indefinite_quadratic(kind):
    for problem in cx.Quadratic(SADDLE) + cx.Box(-1, 1), 2 * cx.Quadratic(SADDLE) @ np.eye(2):
        for call in through_solve, through_sweep:
            with pytest.raises(ValueError, match=r"needs a convex problem.*indefinite Q"):
                call(problem, kind())


def test_an_indefinite_quadratic_an_empty_box_and_a_bad_step_spoil_only_their_lanes():
    def build(lane):
        Q, upper, step = lane
        return cx.Quadratic(Q, [-1, -1]) + cx.Box(0, upper), cx.ProximalGradient(step)

    lanes = np.array([np.eye(2), SADDLE, np.eye(2), np.eye(2)]), [2, 2, -1, 2], [1, 1, 1, -1]
    with pytest.warns(cx.ConvergenceWarning, match="3 of 4 lanes"):
        sols = cx.sweep(build, {"lane": lanes})
    assert sols.status.tolist() == [cx.Status.CONVERGED] + [cx.Status.INVALID] * 3
    assert sols.x[0].tolist() == [1, 1] and np.all(sols.lower_bound[1:] == -np.inf)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("call", [through_solve, through_sweep])
@pytest.mark.parametrize(
    "sets",
    [
        cx.Box(0, 1) + cx.Box(2, 3),
        slow(cx.Simplex() + cx.Box(0, 0.25)),
        slow(cx.Polyhedron([[1, 1], [-1, -1]], [1, -2])),
        slow(cx.L2Ball(1.0) + cx.Halfspace([1, 0], -2)),
    ],
    ids=lambda sets: sets.name,
)
def test_sets_that_do_not_meet_are_infeasible(call, sets):
    with pytest.warns(cx.ConvergenceWarning, match="no point satisfies the constraints"):
        sol = call(P + sets)
    assert np.all(sol.status == cx.Status.INFEASIBLE)


@pytest.mark.parametrize("method", [None, cx.ProximalGradient()])
def test_a_start_that_is_not_finite_is_blamed(method):
    for bad in np.nan, np.inf:
        with pytest.warns(cx.ConvergenceWarning, match="NON_FINITE.*check x0"):
            assert cx.solve(LASSO, method, [bad, 0]).steps == 0


def test_a_traced_limit_that_is_bad_spoils_only_its_lane():
    def run(tol, steps):
        return cx.solve(LASSO, cx.ProximalGradient(), tol=tol, max_steps=steps).status

    status = jax.vmap(run)(np.array([1e-6, -1, np.nan, np.inf, 1e-6]), np.array([99] * 4 + [-1]))
    assert status.tolist() == [cx.Status.CONVERGED] + [cx.Status.INVALID] * 4


def test_data_frames_and_booleans_give_what_arrays_give():
    frame = pd.DataFrame(
        {
            "count": [1, 0, 2, 1],
            "flag": [True, False, False, True],
            "nullable": pd.array([0, 1, 1, 3], dtype="Int64"),
        },
        index=[7, 5, 3, 1],
    )
    labels, kept = frame["count"] == 1, frame["count"] >= 0
    X, y = frame.to_numpy(float), labels.to_numpy(float)
    method, start = cx.ProximalGradient(), pd.Series([False] * 3)

    wanted = cx.solve(cx.Logistic(X, y, weights=np.ones(4)) + cx.L1(0.1), method, np.zeros(3))
    sol = cx.solve(cx.Logistic(frame, labels, weights=kept) + cx.L1(0.1), method, start)
    assert wanted.certified and np.array_equal(sol.x, wanted.x)

    def build(t, rows):
        return cx.Logistic(frame, labels, weights=rows) + cx.L1(t), method

    grid = {"t": pd.Series([1.0, 0.1], index=[9, 4]), "rows": pd.DataFrame([kept, ~labels])}
    assert_allclose(cx.sweep(build, grid).value[1, 0], wanted.value, rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pd.array([1, None], dtype="Int64"), r"X.*(NaN|missing).*'age'|X.*'age'.*(NaN|missing)"),
        (["young", "old"], r"X.*'age'.*numbers"),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), r"X.*'age'.*numbers"),
    ],
)
def test_a_column_that_is_not_numbers_is_named(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.solve(cx.LeastSquares(pd.DataFrame({"height": [1.0, 2.0], "age": column}), [3, 4]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [k for k in EVERY_METHOD if fits(P, k())], ids=name_of)
def test_a_method_started_at_the_optimum_stays_there(kind):
    sol = cx.solve(P, kind(), [3, 2], tol=0, max_steps=5, history=True)
    assert_allclose(sol.x, [3, 2], rtol=1e-12)
    # The answer is the best point, so only the history shows that the iterates stayed too.
    assert_allclose(sol.history.value, 0, atol=1e-20)
    assert not np.isnan([sol.value, sol.lower_bound, sol.gap, sol.residual, sol.violation]).any()
    assert sol.status in (cx.Status.MAX_STEPS, cx.Status.STALLED)
