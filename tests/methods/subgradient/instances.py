"""Seeded problems with their solutions from HiGHS, and a way to watch a method's states."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog


class Instance(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    optimum: float
    c: np.ndarray | None = None
    multipliers: np.ndarray | None = None


def least_maximum(A, b, bounds=(None, None), on_simplex=False):
    rows, n = A.shape
    total = {"A_eq": [[1.0] * n + [0.0]], "b_eq": [1.0]} if on_simplex else {}
    cost, epigraph = np.eye(n + 1)[-1], np.c_[A, -np.ones(rows)]
    found = linprog(cost, epigraph, -b, bounds=[bounds] * n + [(None, None)], **total)
    return Instance(A, b, found.x[:n], found.fun)


@functools.cache
def piecewise_linear(rows=100, n=20):
    rng = np.random.default_rng(0)
    return least_maximum(rng.normal(size=(rows, n)), rng.normal(size=rows))


@functools.cache
def linear_program(rows=40, n=5):
    """Minimise ⟨c, x⟩ subject to Ax ≤ b. The origin is infeasible."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(rows, n))
    b, c = A @ rng.normal(size=n) + rng.uniform(0.5, 1.5, rows), -rng.uniform(size=rows) @ A / 4
    found = linprog(c, A, b, bounds=(None, None))
    assert b.min() < 0
    return Instance(A, b, found.x, found.fun, c, -found.ineqlin.marginals)


@functools.partial(jax.jit, static_argnames="steps")
def states(problem, method, x0, steps):
    """The states before each of so many steps, and after the last."""

    def step(state, _):
        return method.step(problem, state), state

    return jax.lax.scan(step, method.init(problem, x0), length=steps + 1)[1]
