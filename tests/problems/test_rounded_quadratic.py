"""A QPS file whose Q is indefinite only by rounding."""

import cvxpy as cp
import numpy as np
import pytest

import jaxcvx as cx
from tests.catalogue import normal

SIZE = 8


def written(folder, least):
    """A program on the simplex, in which Q has eigenvalues from `least` to 10."""
    turn, c = np.linalg.qr(normal(0, SIZE, SIZE))[0], normal(1, SIZE)
    Q = turn * np.linspace(least, 10, SIZE) @ turn.T
    lines = ["NAME t", "ROWS", " N z", " E r", "COLUMNS"]
    lines += [f" x{j} z {c[j]} r 1" for j in range(SIZE)] + ["RHS", " s r 1", "QUADOBJ"]
    lines += [f" x{i} x{j} {Q[i, j]}" for i in range(SIZE) for j in range(i + 1)]
    (folder / "t.qps").write_text("\n".join([*lines, "ENDATA"]))
    return folder / "t.qps", Q, c


def test_it_is_solved_with_a_warning_and_no_bound(tmp_path):
    path, Q, c = written(tmp_path, -1e-5)
    with pytest.warns(UserWarning, match="slightly indefinite"):
        sol = cx.solve(cx.io.read_mps(path))
    x = cp.Variable(SIZE, nonneg=True)
    cost = cp.quad_form(x, Q + 2e-5 * np.eye(SIZE)) / 2 + c @ x
    cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    assert sol.converged and sol.lower_bound == -np.inf
    assert sol.value == pytest.approx(x.value @ (Q @ x.value / 2 + c), rel=1e-6)


def test_a_clearly_indefinite_one_is_still_refused(tmp_path):
    with pytest.raises(ValueError, match="indefinite"):
        cx.solve(cx.io.read_mps(written(tmp_path, -1e-2)[0]))
