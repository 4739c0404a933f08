"""`metrics=` and the history as a table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcvx as cx

BOWL = cx.Quadratic(np.eye(2), [0.0, 0.0])
METRICS = {"distance": jnp.linalg.norm, "x": lambda x: x}


def test_metrics_follow_the_closed_form_of_gradient_descent():
    def run(x0):
        return cx.solve(BOWL, cx.ProximalGradient(0.5), x0, tol=0, max_steps=6, metrics=METRICS)

    for sol in run(jnp.array([3.0, 4.0])), jax.jit(run)(jnp.array([3.0, 4.0])):
        np.testing.assert_allclose(sol.history.metrics["distance"], 5 * 0.5 ** np.arange(7))
        np.testing.assert_allclose(sol.history.metrics["x"][-1], sol.x)


def test_the_table_of_a_sweep_has_a_row_for_each_lane_and_entry(tmp_path):
    sols = cx.sweep(
        lambda step: (BOWL, cx.ProximalGradient(step)),
        {"step": [0.5, 0.1]},
        x0=[3.0, 4.0],
        tol=0,
        max_steps=6,
        history=2,
        metrics=METRICS,
    )
    table = sols.history.to_frame()
    assert (
        table["step"].tolist() == [0, 2, 4, 6] * 2 and table["lane"].tolist() == [0] * 4 + [1] * 4
    )
    np.testing.assert_allclose(table["x_1"], 4 * (1 - table["grid_step"]) ** table["step"])
    assert len(sols[1].history.to_frame()) == 4
    cx.save(tmp_path / "sols", sols)
    assert cx.load(tmp_path / "sols").history.to_frame().equals(table)


def test_arguments_that_do_not_fit_are_named():
    with pytest.raises(TypeError, match="metrics must map names"):
        cx.solve(BOWL, metrics=jnp.linalg.norm)
    with pytest.raises(TypeError, match=r"build must take the grid's names, as in lambda t:"):
        cx.sweep(lambda lam: BOWL, {"t": [1.0]})
    with pytest.raises(TypeError, match=r"score must take the grid's names, as in lambda x, t:"):
        cx.sweep(lambda t: t * BOWL, {"t": [1.0]}, score=lambda x: x)
    with pytest.raises(TypeError, match="method=, and build returns one too"):
        cx.sweep(lambda t: (BOWL, cx.Nesterov(t)), {"t": [1.0]}, method=cx.LBFGS())
