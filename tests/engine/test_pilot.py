"""Sweeps of a named method on wide data, whose lanes get their bounds from Newton steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.engine import pilot
from tests.engine.test_path import brackets, enet_optima, regression

X, Y = regression(40, 200)
LAMS = np.geomspace(0.5, 0.02, 4)
OPTIMA = enet_optima(X, Y, LAMS)


@pytest.fixture(autouse=True)
def small_data_counts_as_large(monkeypatch):
    monkeypatch.setattr(pilot, "LEAST_WORK", 0)


def lasso(lam, y=Y):
    return cx.LeastSquares(X, y) + cx.L1(lam)


def test_each_lane_stops_at_the_first_test_after_its_own_iterates_are_good():
    sols = cx.sweep(lambda lam: lasso(lam) + 100.0, {"lam": LAMS}, method=cx.Nesterov())
    brackets(sols.replace(value=sols.value - 100, lower_bound=sols.lower_bound - 100), OPTIMA)
    options = {"method": cx.Nesterov(), "tol": 0, "history": cx.Nesterov.check_every}
    free = cx.sweep(lasso, {"lam": LAMS}, max_steps=int(sols.steps.max()), **options).history
    last = sols.steps // free.stride
    assert_allclose(sols.value - 100, free.value[np.arange(4), last], rtol=1e-12)
    errors = np.asarray(free.value) / OPTIMA[:, None] - 1
    assert all(errors[k, : last[k]].min() > 8e-7 for k in range(4))
    assert free.gap[-1, last[-1]] > 1e-5 * OPTIMA[-1]  # the point alone would prove far less


def test_bounds_follow_their_lanes_under_jit_and_grad_and_in_chunks():
    def run(y, memory=None):
        grid = {"lam": np.append(LAMS[::-1], -1.0), "step": [0.03, 0.05]}
        return cx.sweep(lambda lam, step: (lasso(lam, y), cx.Nesterov(step)), grid, memory=memory)

    with pytest.warns(cx.ConvergenceWarning, match="2 of 10"):
        eager = run(Y, memory=1)
    brackets(eager[:4], np.tile(OPTIMA[::-1, None], 2))
    assert (eager.status[4] == cx.Status.INVALID).all()
    gradient, traced = jax.jit(
        jax.grad(lambda y: ((sols := run(y)).value[0, 0], sols), has_aux=True)
    )(jnp.asarray(Y))
    assert_allclose(traced.steps, eager.steps, atol=cx.Nesterov.check_every)
    assert_allclose(gradient, (Y - X @ traced.x[0, 0]) / len(Y), atol=1e-4)


def test_the_bounds_hold_in_float32_with_an_intercept_and_folds(tmp_path):
    folds = np.arange(40) % 2 != np.arange(2)[:, None]

    def run(dtype, **options):
        def build(lam, rows):
            return cx.Logistic(X.astype(dtype), Y > 0, weights=rows, intercept=True) + cx.L1(lam)

        return cx.sweep(build, {"lam": LAMS / 5, "rows": folds}, **options)

    sols = run("float32", method=cx.Nesterov(), checkpoint=tmp_path)
    brackets(sols, run("float64", tol=1e-10).value, tol=1e-4)
