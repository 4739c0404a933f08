"""Problems for the polyhedral methods, with their optima from HiGHS."""

import numpy as np
from scipy.optimize import linprog


def max_affine(seed, rows=100, size=20):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, size)), rng.normal(size=rows)


def least_maximum(A, b, bounds=(None, None)):
    """The minimum of the largest entry of Ax + b."""
    rows, size = A.shape
    limits = [bounds] * size + [(None, None)]
    found = linprog(np.r_[np.zeros(size), 1], np.c_[A, -np.ones(rows)], -b, bounds=limits)
    assert found.success
    return found.fun
