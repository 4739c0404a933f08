"""`Incremental` on nonsmooth sums (Bertsekas, §6.8), and with constraint projections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxcvx as cx
from tests.methods.subgradient.instances import states

ROWS, SIZE = 50, 4
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, SIZE))
Y = X @ np.ones(SIZE) + RNG.normal(size=ROWS)
A, B = RNG.normal(size=(120, SIZE)), RNG.uniform(0.5, 1, 120)
LOSS = cx.AbsoluteError(X, Y)


def least_absolute_error(A, b, bounds=(None, None)):
    rows = np.block([[X, -np.eye(ROWS)], [-X, -np.eye(ROWS)], [A, np.zeros((len(A), ROWS))]])
    cost = np.r_[np.zeros(SIZE), np.full(ROWS, 1 / ROWS)]
    found = linprog(cost, rows, np.r_[Y, -Y, b], bounds=[bounds] * SIZE + [(None, None)] * ROWS)
    return found.x[:SIZE], found.fun


@pytest.mark.parametrize("proximal", [False, True])
def test_every_cycle_meets_the_lemma_behind_the_error_bound(proximal):
    """‖x⁺ − y‖² ≤ ‖x − y‖² − 2α·(F − F(y)) + α²c², for the sum F and c = Σ‖aᵢ‖."""
    (best, optimum), alpha = least_absolute_error(A[:0], B[:0]), 0.002
    method = cx.Incremental(alpha, batch_size=1, order="cyclic", proximal=proximal)
    path = np.asarray(states(LOSS, method, np.zeros(SIZE), 200).x)
    errors = abs(path @ X.T - Y).sum(1) - ROWS * optimum
    c, squares = np.linalg.norm(X, axis=1).sum(), np.sum((path - best) ** 2, axis=1)
    gains = 2 * alpha * (errors[1:] if proximal else errors[:-1])
    assert np.all(np.diff(squares) <= (alpha * c) ** 2 - gains)
    assert errors.min() <= alpha * c**2 / 2 and errors.min() < 0.01 * errors[0]


@pytest.mark.parametrize(
    ("order", "proximal"),
    [
        ("reshuffled", False),
        pytest.param("cyclic", True, marks=pytest.mark.slow),
        pytest.param("random", True, marks=pytest.mark.slow),
    ],
)
def test_constraints_that_are_visited_one_at_a_time_are_all_met(order, proximal):
    _, optimum = least_absolute_error(A, B, (-0.3, 0.3))
    assert optimum > 1.02 * least_absolute_error(A[:0], B[:0], (-0.3, 0.3))[1]
    problem = LOSS + cx.Polyhedron(A, B) + cx.Box(-0.3, 0.3)
    sol = cx.solve(problem, cx.Incremental(order=order, proximal=proximal), tol=0, max_steps=1000)
    assert np.max(A @ sol.x - B) < 1e-12 and abs(sol.x).max() <= 0.3
    assert_allclose(sol.value, optimum, rtol=2e-3)
