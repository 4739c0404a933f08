"""`sweep` with a named method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import lasso_path

import jaxcvx as cx
from jaxcvx.engine import runner
from tests.catalogue import normal

P = cx.LeastSquares([[1, 0], [0, 2]], [3, 4])
X, Y = normal(0, 400, 120), normal(1, 400)
LAMS = np.geomspace(0.1, 0.001, 12)


def lasso(lam):
    return cx.LeastSquares(X, Y) + cx.L1(lam), cx.Nesterov()


def test_a_named_method_takes_in_each_lane_the_steps_that_solve_takes():
    path = cx.sweep(lasso, {"lam": LAMS}, tol=1e-10)
    assert path.certified.all() and len(set(path.steps.tolist())) > 1
    assert_allclose(path.x, lasso_path(X, Y, alphas=LAMS, tol=1e-14)[1].T, atol=1e-7)
    for lane in (0, 11):
        alone = cx.solve(*lasso(LAMS[lane]), tol=1e-10)
        assert alone.steps == path.steps[lane]
        assert_allclose(alone.x, path.x[lane], atol=1e-12)


def test_a_repeated_call_compiles_nothing_and_sees_new_data(compilations):
    def path(y):
        return cx.sweep(
            lambda t: (cx.LeastSquares([[1, 0], [0, 2]], y) + cx.L1(t), cx.Nesterov()),
            {"t": [0.5, 1.0]},
            tol=1e-12,
        )

    path(np.array([3.0, 4.0]))
    compilations.clear()
    second = path(np.array([5.0, 4.0]))
    assert not compilations
    assert_allclose(second.x, [[4, 1.75], [3, 1.5]], atol=1e-5)


def test_axes_follow_the_grid_and_scores_see_the_point(capsys):
    sols = cx.sweep(
        lambda t, data: (cx.LeastSquares(*data) + cx.SquaredL2(t), cx.Nesterov()),
        {"t": [0.5, 1, 2], "data": (np.stack([np.eye(2), 2 * np.eye(2)]), [[3, 4], [1, 1]])},
        tol=1e-13,
        score=lambda x, t, data: t * x.sum(),
        progress=True,
    )
    t = np.array([0.5, 1, 2])[:, None]
    assert_allclose(sols.x[:, 0], np.array([3, 4]) / (1 + 2 * t), atol=1e-5)
    assert_allclose(sols[1, 1].x, [1 / 3, 1 / 3], atol=1e-5)
    assert_allclose(sols.score, t * np.sum(sols.x, axis=-1))
    assert "6/6" in capsys.readouterr().err


def test_a_diverging_or_invalid_lane_affects_no_other():
    with pytest.warns(cx.ConvergenceWarning, match="4 of 6 lanes") as caught:
        sols = cx.sweep(
            lambda t, step: (P + cx.L1(t), cx.ProximalGradient(step)),
            {"t": [0.5, -1.0, 1.0], "step": [0.5, 5.0]},
            tol=1e-12,
        )
    assert len(caught) == 1
    fine, invalid = [cx.Status.CONVERGED, cx.Status.DIVERGED], [cx.Status.INVALID] * 2
    assert_array_equal(sols.status, [fine, invalid, fine])
    assert_allclose(sols.x[::2, 0], [[2, 1.75], [1, 1.5]], atol=1e-5)


def test_a_nan_start_stops_its_own_lane_at_once():
    with pytest.warns(cx.ConvergenceWarning):
        sols = cx.sweep(
            lambda x0: (P + cx.L1(0.5), None, x0), {"x0": [[0, 0], [np.nan, 0]]}, tol=1e-12
        )
    assert_allclose(sols.x[0], [2, 1.75], atol=1e-5)
    assert sols.status[1] == cx.Status.NON_FINITE and sols.steps[1] == 0


def test_a_race_records_the_recursion_of_each_lane():
    steps, betas = [0.1, 0.3], [0.0, 0.5]
    race = cx.sweep(
        lambda step, beta: (P, cx.HeavyBall(step, beta)),
        {"step": steps, "beta": betas},
        tol=0,
        max_steps=7,
        history=True,
    )
    x = previous = np.zeros(2)
    for k in range(8):
        residual = np.array([1, 2]) * x - [3, 4]
        assert_allclose(race.history.value[1, 1, k], np.mean(residual**2) / 2)
        x, previous = x - 0.3 * residual * [1, 2] / 2 + 0.5 * (x - previous), x
    assert race.history.value.shape == (2, 2, 8) and (race.steps == 7).all()


def test_chunks_and_a_trace_give_the_same_answers():
    def path(lams, **options):
        return cx.sweep(lambda t: (P + cx.L1(t), cx.Nesterov()), {"t": lams}, tol=1e-12, **options)

    lams = jnp.linspace(0.1, 1.5, 11)
    exact = np.stack([3 - 2 * lams, 2 - lams / 2], axis=1)
    assert_allclose(path(lams, memory=4000).x, exact, atol=1e-5)
    assert_allclose(jax.jit(path)(lams).x, exact, atol=1e-5)


def test_the_memory_of_a_sweep_holds_no_copy_of_the_data_for_each_lane():
    rows, columns, lanes = 600, 700, 64
    data = normal(0, rows, columns), np.sign(normal(1, rows))
    grid = {"lam": np.ones(lanes // 4), "rows": np.ones((4, rows))}

    def run(data, grid):
        return cx.sweep(
            lambda lam, rows: (cx.Logistic(*data, weights=rows) + cx.L1(lam), cx.Nesterov()), grid
        )

    temporary = jax.jit(run).lower(data, grid).compile().memory_analysis().temp_size_in_bytes
    assert temporary < 8 * (2 * rows * columns + 30 * lanes * (rows + columns))


def test_the_ladder_of_lane_counts_is_short():
    assert sorted({runner.power_of_two(n) for n in range(1, 100)}) == [1, 2, 4, 8, 16, 32, 64, 128]


@pytest.mark.parametrize(
    ("grid", "message"),
    [({}, "grid is empty"), ({"t": []}, "is empty"), ({"t": 1.0}, "leading axis")],
)
def test_a_bad_grid_is_named(grid, message):
    with pytest.raises(ValueError, match=message):
        cx.sweep(lambda t: P + cx.L1(t), grid)
