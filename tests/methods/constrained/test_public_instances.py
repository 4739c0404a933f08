"""Kinked regression with no method named, and `PDHG` alone on Netlib."""

import json

import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxcvx as cx
from jaxcvx.io.mps import read_model

pytestmark = pytest.mark.slow

LOSSES = {
    "Hinge": ({}, lambda y, z: cp.pos(1 - cp.multiply(y, z))),
    "AbsoluteError": ({}, lambda y, z: cp.abs(y - z)),
    "Quantile": ({"tau": 0.8}, lambda y, z: cp.maximum(0.8 * (y - z), 0.2 * (z - y))),
}
PENALTIES = {"L1": cp.norm1, "SquaredL2": lambda w: cp.sum_squares(w) / 2}
# Each loss meets each penalty with and without an intercept, and both files.
FILES = {"L1": ("heart_scale", "housing_scale"), "SquaredL2": ("housing_scale", "heart_scale")}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_kinked_regression_is_certified(loss, penalty, intercept, data):
    name = FILES[penalty][intercept ^ (loss == "Quantile")]
    X, y = cx.io.read_libsvm(data / "libsvm" / name)
    y = np.where(y > y.mean(), 1.0, -1.0) if loss == "Hinge" else y
    (options, rows), w = LOSSES[loss], cp.Variable(X.shape[1])
    fit = cp.sum(rows(y, X @ w + (cp.Variable() if intercept else 0))) / len(y)
    for strength in (1e-6, 1e-4, 1e-2, 0.1, 10.0):
        problem = getattr(cx, loss)(X, y, intercept=intercept, **options)
        sol = cx.solve(problem + getattr(cx, penalty)(strength))
        optimum = cp.Problem(cp.Minimize(fit + strength * PENALTIES[penalty](w))).solve(cp.CLARABEL)
        assert sol.certified and sol.gap <= 1e-6 * sol.value
        assert sol.lower_bound <= optimum * (1 + 3e-8)  # what Clarabel itself may be off by
        assert sol.value == pytest.approx(optimum, rel=1.1e-6)


SHAPES = (210, 310, 1200), (490, 1460, 4600), (822, 1572, 10_400)
"""Rows, columns and entries. Files are padded to these, so that three programs serve all."""


def padded(model):
    rows, columns, entries = next(s for s in SHAPES if model.A.nnz <= s[2])
    A = model.A.tocoo()

    def filled(values, size, fill=0):
        return np.pad(values, (0, size - len(values)), constant_values=fill)

    places = np.stack([filled(A.row, entries, rows - 1), filled(A.col, entries, columns - 1)], 1)
    sides = filled(model.row_lower, rows, -np.inf), filled(model.row_upper, rows, np.inf)
    c, *bounds = (filled(u, columns) for u in (model.c, model.lower, model.upper))
    return c, BCOO((filled(A.data, entries), places), shape=(rows, columns)), sides, bounds


@pytest.fixture
def optimised():
    """These solves take longer to run than to compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


def test_pdhg_solves_netlib_and_is_right_whenever_it_says_so(data, optimised):
    @jax.jit
    def solve(c, A, sides, bounds):
        return cx.solve(cx.Linear(c) + cx.Box(*sides) @ A + cx.Box(*bounds), cx.PDHG(), tol=1e-4)

    solved = 0
    for entry in json.loads((data / "manifest.json").read_text()):
        if entry["file"].startswith("netlib"):
            model, optimum = read_model(data / entry["file"]), entry["reference"].get("optimum")
            sol = solve(*padded(model))
            assert sol.steps <= 200_000
            if optimum is None:
                assert sol.status == cx.Status.INFEASIBLE, entry["file"]
            elif sol.status != cx.Status.MAX_STEPS:
                assert sol.converged, entry["file"]
                assert sol.value + model.constant == pytest.approx(optimum, rel=1e-3), entry["file"]
                solved += 1
    assert solved >= 26
