"""Two-person zero-sum games."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcvx.core.function import Function
from jaxcvx.functions.max_affine import MaxAffine
from jaxcvx.functions.sets.balls import Simplex
from jaxcvx.linear import as_operator


def matrix_game(payoffs: Any) -> Function:
    """The best mixed strategy x of the column player, who pays payoffs[i, j] to the row player.

    The minimum of the largest entry of payoffs·x over the simplex is the value of the game. The row
    player's strategy solves `matrix_game(-payoffs.T)`, whose minimum is minus that.

    >>> sol = cx.solve(cx.problems.matrix_game([[3, -1], [-2, 1]]), cx.Bundle())
    >>> (7 * sol.x).round(4).tolist(), round(7 * float(sol.value), 4), bool(sol.certified)
    ([2.0, 5.0], 1.0, True)

    Bertsekas, Nonlinear Programming, §6.4.4.
    """
    matrix = as_operator(payoffs, "payoffs")
    if not min(matrix.shape):
        raise ValueError(f"payoffs needs a row and a column, got shape {matrix.shape}.")
    return MaxAffine(matrix, np.zeros(matrix.shape[0])) + Simplex()
