"""A sweep of each named method, beside the `vmap` of a `scan` that a user would write for it.

Both sides run the same number of steps in float32 on mushrooms, over a grid of step sizes. With a
history, the loop by hand records the objective, and `sweep` the objective, the best value and the gap.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcvx as cx
from benchmarks.data import DATA
from benchmarks.harness import Row, best_of

LANES, STEPS, PASSES, BATCH = 120, 300, 20, 64
RIDGE, MOMENTUM, BOUND = 1e-3, 0.9, 1.0


def _logistic(X, y, x):
    return jnp.mean(jax.nn.softplus(-y * (X @ x))) + RIDGE / 2 * x @ x


def _hinge(X, y, x):
    return jnp.mean(jnp.maximum(1 - y * (X @ x), 0)) + RIDGE / 2 * x @ x


def _subgradient(X, y, a):
    def step(carry, k):
        x, best_x, best = carry
        value, gradient = jax.value_and_grad(_hinge, 2)(X, y, x)
        best_x, best = jnp.where(value < best, x, best_x), jnp.minimum(value, best)
        return (x - a / jnp.sqrt(k) * gradient, best_x, best), value

    x = jnp.zeros(X.shape[1], X.dtype)
    (_, x, _), values = lax.scan(step, (x, x, jnp.inf), jnp.arange(1, STEPS + 1, dtype=X.dtype))
    return x, values


def _projected_gradient(X, y, a):
    def step(x, _):
        value, gradient = jax.value_and_grad(_logistic, 2)(X, y, x)
        return jnp.clip(x - a * gradient, -BOUND, BOUND), value

    return lax.scan(step, jnp.zeros(X.shape[1], X.dtype), length=STEPS)


def _heavy_ball(X, y, a):
    def step(carry, _):
        x, previous = carry
        value, gradient = jax.value_and_grad(_logistic, 2)(X, y, x)
        return (x - a * gradient + MOMENTUM * (x - previous), x), value

    x = jnp.zeros(X.shape[1], X.dtype)
    (x, _), values = lax.scan(step, (x, x), length=STEPS)
    return x, values


def _nesterov(X, y, a):
    def step(carry, _):
        x, previous = carry
        ahead = x + MOMENTUM * (x - previous)
        return (ahead - a * jax.grad(_logistic, 2)(X, y, ahead), x), _logistic(X, y, x)

    x = jnp.zeros(X.shape[1], X.dtype)
    (x, _), values = lax.scan(step, (x, x), length=STEPS)
    return x, values


def _aggregated(X, y, a, unbiased):
    """IAG in cyclic order, or SAGA with a new shuffle for each pass; one slope for each row."""
    n = len(X)

    def update(carry, rows):
        x, table, mean = carry
        fresh = -y[rows] * jax.nn.sigmoid(-y[rows] * (X[rows] @ x))
        change = (fresh - table[rows]) @ X[rows] / n
        x = (x - a * (mean + change * (n / BATCH if unbiased else 1))) / (1 + a * RIDGE)
        return (x, table.at[rows].set(fresh), mean + change), None

    def one_pass(carry, key):
        order = jax.random.permutation(key, n) if unbiased else jnp.arange(n)
        return lax.scan(update, carry, order.reshape(-1, BATCH))[0], _logistic(X, y, carry[0])

    first = jnp.zeros(X.shape[1], X.dtype), -y / 2, -y / 2 @ X / n
    (x, _, _), values = lax.scan(one_pass, first, jax.random.split(jax.random.key(0), PASSES))
    return x, values


class Case(NamedTuple):
    method: Callable[[Any], cx.Method]
    by_hand: Callable[..., Any]
    longest: float
    """The grid of step sizes spans two decades below this."""
    steps: int = STEPS
    loss: Any = cx.Logistic
    bounded: bool = False


CASES = {
    "Subgradient": Case(
        lambda a: cx.Subgradient(cx.steps.Diminishing(a)), _subgradient, 3.0, loss=cx.Hinge
    ),
    "ProjectedGradient": Case(cx.ProjectedGradient, _projected_gradient, 0.7, bounded=True),
    "HeavyBall": Case(lambda a: cx.HeavyBall(a, MOMENTUM), _heavy_ball, 0.7),
    "Nesterov": Case(lambda a: cx.Nesterov(a, False, momentum=MOMENTUM), _nesterov, 0.35),
    "IAG": Case(
        lambda a: cx.IAG(a, batch_size=BATCH), lambda *u: _aggregated(*u, False), 0.01, PASSES
    ),
    "SAGA": Case(
        lambda a: cx.SAGA(a, batch_size=BATCH), lambda *u: _aggregated(*u, True), 0.2, PASSES
    ),
}


def mushrooms() -> tuple[np.ndarray, np.ndarray]:
    """Dense, in float32, and cut to a whole number of batches."""
    X, y = cx.io.read_libsvm(DATA / "libsvm" / "mushrooms.gz")
    rows = len(y) // BATCH * BATCH
    return X[:rows].toarray().astype("float32"), np.where(y[:rows] > y.min(), 1, -1).astype(
        "float32"
    )


def contenders(case: Case, X: np.ndarray, y: np.ndarray, history: bool) -> tuple[Any, Any]:
    """Our call and theirs. Each returns the points, and the values on the way if they are wanted."""
    sizes = np.geomspace(case.longest / 100, case.longest, LANES, dtype="float32")
    loop = jax.jit(jax.vmap(lambda *u: case.by_hand(*u)[: 1 + history], (None, None, 0)))

    def ours():
        problem = case.loss(X, y) + cx.SquaredL2(RIDGE)
        problem = problem + cx.Box(-BOUND, BOUND) if case.bounded else problem
        limits = {"tol": 0, "max_steps": case.steps, "history": history}
        sols = cx.sweep(lambda a: (problem, case.method(a)), {"a": sizes}, **limits)
        return jax.device_get((sols.x, sols.history.value) if history else (sols.x,))

    return ours, lambda: jax.device_get(loop(X, y, sizes))


def run() -> Iterator[Row]:
    if not DATA.is_dir():
        return
    X, y = mushrooms()
    for name, case in CASES.items():
        objective = jax.vmap(_hinge if case.loss is cx.Hinge else _logistic, (None, None, 0))
        for history in (False, True):
            ours, theirs = contenders(case, X, y, history)
            mine, other = (objective(X, y, call()[0]) for call in (ours, theirs))
            yield Row(
                f"`{name}`, {LANES} lanes × {case.steps} steps on mushrooms, "
                f"{'with' if history else 'no'} history, float32",
                best_of(ours),
                "a hand-written `vmap` of `scan`",
                best_of(theirs),
                target=1.0,
                note=f"the final values differ by {np.median(abs(mine / other - 1)):.0e} in the median",
            )
