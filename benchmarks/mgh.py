"""Test problems of Moré, Garbow and Hillstrom, written from their formulas.

J. J. Moré, B. S. Garbow and K. E. Hillstrom, Testing Unconstrained Optimization Software, ACM
Transactions on Mathematical Software 7 (1981). `least` is their minimum of the sum of squares; where
they list a local minimum that the standard start leads to, it is that one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy import cos, exp, sin

N = 12
"""The size of the problems that can have any."""
INDEX = np.arange(1.0, N + 1)
GRID = INDEX / (N + 1)


class Problem(NamedTuple):
    name: str
    residuals: Callable[[Any], Any]
    start: np.ndarray
    least: float


PROBLEMS: list[Problem] = []


def problem(start: Any, least: float = 0.0) -> Callable[[Any], None]:
    def register(formula: Any) -> None:
        def residuals(x: Any) -> Any:
            return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(formula(x))])

        PROBLEMS.append(Problem(formula.__name__, residuals, np.asarray(start, float), least))

    return register


def of_size(size: int) -> Callable[[Any, Any], Any]:
    """(x, number) ↦ the residuals of a problem of this size, padded with zeros: one program for all."""
    chosen = [p for p in PROBLEMS if len(p.start) == size]
    longest = max(jax.eval_shape(p.residuals, p.start).size for p in chosen)

    def padded(p: Problem) -> Any:
        return lambda x: jnp.pad(r := p.residuals(x), (0, longest - r.size))

    return lambda x, number: lax.switch(number, [padded(p) for p in chosen], x)


def upto(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


@problem([-1.2, 1])
def rosenbrock(x):
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


@problem([0.5, -2], 48.9843)
def freudenstein_roth(x):
    a, b = x
    return -13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b


@problem([0, 1])
def powell_badly_scaled(x):
    return 1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001


@problem([1, 1])
def brown_badly_scaled(x):
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem([1, 1])
def beale(x):
    return [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)]


@problem([0.3, 0.4], 124.362)
def jennrich_sampson(x):
    i = upto(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


@problem([-1, 0, 0])
def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return 10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


@problem([1, 1, 1], 8.21487e-3)
def bard(x):
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = upto(15)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


@problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x):
    half = [9, 44, 175, 540, 1295, 2420, 3521]
    y = np.array([*half, 3989, *half[::-1]]) / 1e4
    return x[0] * exp(-x[1] * ((8 - upto(15)) / 2 - x[2]) ** 2 / 2) - y


@problem([0.02, 4000, 250], 87.9458)
def meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427]
    return x[0] * exp(x[1] / (45 + 5 * upto(16) + x[2])) - np.array([*y, 3820, 3307, 2872.0])


@problem([5, 2.5, 0.15])
def gulf(x):
    t = upto(99) / 100
    return exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


@problem([0, 10, 20])
def box(x):
    t = upto(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _powell(x):
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@problem([3, -1, 0, 1])
def powell_singular(x):
    return _powell(x)


@problem([-3, -1, -3, -1])
def wood(x):
    a, b, c, d = x
    first = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return first, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


@problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x):
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x):
    t = upto(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@problem([1, 2, 1, 1, 1, 1], 5.65565e-3)
def biggs(x):
    t = upto(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


@problem(np.zeros(6), 2.28767e-3)
def watson(x):
    powers = (upto(29)[:, None] / 29) ** np.arange(6)
    return powers[:, :5] @ (upto(5) * x[1:]) - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@problem(np.tile([-1.2, 1], N // 2))
def extended_rosenbrock(x):
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


@problem(np.tile([3, -1, 0, 1], N // 4))
def extended_powell(x):
    return _powell(x)


@problem(upto(4), 2.24997e-5)
def penalty_1(x):
    return 1e-5**0.5 * (x - 1), x @ x - 0.25


@problem(np.full(4, 0.5), 9.37629e-6)
def penalty_2(x):
    e, y = exp(x / 10), np.exp(upto(4) / 10)
    small = jnp.append(e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - np.exp(-0.1))
    return x[0] - 0.2, 1e-5**0.5 * small, upto(4)[::-1] @ x**2 - 1


@problem(1 - INDEX / N)
def variably_dimensioned(x):
    total = INDEX @ (x - 1)
    return x - 1, total, total**2


@problem(np.full(4, 0.25))
def trigonometric(x):
    return 4 - jnp.sum(cos(x)) + upto(4) * (1 - cos(x)) - sin(x)


@problem(np.full(N, 0.5))
def brown_almost_linear(x):
    return x[:-1] + jnp.sum(x) - (N + 1), jnp.prod(x) - 1


@problem(GRID * (GRID - 1))
def boundary_value(x):
    u = jnp.pad(x, 1)
    return 2 * x - u[:-2] - u[2:] + (x + GRID + 1) ** 3 / (2 * (N + 1) ** 2)


@problem(GRID * (GRID - 1))
def integral_equation(x):
    kernel = np.minimum.outer(GRID, GRID) * (1 - np.maximum.outer(GRID, GRID))
    return x + kernel @ (x + GRID + 1) ** 3 / (2 * (N + 1))


@problem(-np.ones(N))
def broyden_tridiagonal(x):
    u = jnp.pad(x, 1)
    return (3 - 2 * x) * x - u[:-2] - 2 * u[2:] + 1


@problem(-np.ones(N))
def broyden_banded(x):
    band = np.tri(N, k=1) - np.tri(N, k=-6) - np.eye(N)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@problem(np.ones(N), 20 - N)
def linear_full_rank(x):
    return jnp.pad(x, (0, 20 - N)) - jnp.sum(x) / 10 - 1


@problem(np.ones(N), 20 * 19 / (2 * 41))
def linear_rank_one(x):
    return upto(20) * (INDEX @ x) - 1
