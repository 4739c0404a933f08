"""`Oracle(host=True)`: NumPy code inside JAX's transformations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx

CENTRES = np.array([[1.0, -2.0], [0.5, 0.25], [3.0, 0.0]])


def distance(x, centre):
    assert type(x) is np.ndarray and x.shape == (2,) and np.isfinite(x).all()
    return 1 + np.abs(x - centre).sum(), np.sign(x - centre)


def test_values_and_gradients_under_jit_and_vmap():
    def both(x, centre):
        return jax.value_and_grad(cx.Oracle(distance, centre, host=True))(x)

    values, slopes = jax.jit(jax.vmap(both, (None, 0)))(np.float32([2, 0]), CENTRES)
    assert values.dtype == slopes.dtype == np.float32
    assert values.tolist() == [4, 2.75, 2] and slopes.tolist() == [[1, 1], [1, -1], [-1, 0]]


def test_a_solve_under_jit_and_vmap_in_which_a_nan_lane_never_reaches_the_host():
    def run(centre, x0):
        f, method = cx.Oracle(distance, centre, host=True), cx.Subgradient(cx.steps.Polyak(1.0))
        return cx.solve(f, method, x0, tol=0, max_steps=40)

    sols = jax.jit(jax.vmap(run))(CENTRES, np.array([[0, 0], [5, 5], [np.nan, 0]]))
    assert_allclose(sols.x[:2], CENTRES[:2], atol=1e-9)
    assert sols.status[2] == cx.Status.NON_FINITE


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: x.sum(), r"must return \(value, subgradient\)"),
        (lambda x: (x, x), r"the value has shape \(2,\)"),
        (lambda x: (x.sum(), x[:1]), r"the subgradient has shape \(1,\)"),
    ],
)
def test_a_malformed_answer_is_named(fn, message, host):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.Oracle(fn, host=host)([1.0, 2.0])
