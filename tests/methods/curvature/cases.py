"""Problems and a recorder that the tests of the smooth methods share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from tests.catalogue import normal


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(normal(seed, len(values), len(values)))[0]
    matrix = basis * values @ basis.T
    return (matrix + matrix.T) / 2


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def regression(rows=60, columns=12):
    """Correlated columns in unequal units, and targets with an offset."""
    X = (normal(1, rows, columns) + normal(2, rows, 1)) * np.geomspace(0.3, 3, columns)
    return X, X[:, ::3] @ normal(3, columns)[::3] + 1 + 0.3 * normal(4, rows)


def states(problem, method, x0, calls):
    """The state at the start and after each call of `step`, along a leading axis."""

    def step(state, _):
        return method.step(problem, state), state

    return jax.lax.scan(step, method.init(problem, x0), length=calls + 1)[1]


@functools.partial(jax.jit, static_argnames="calls")
def _points(problem, method, x0, calls):
    trace = states(problem, method, x0, calls)
    return trace.x, getattr(trace, "accepted", None)


def iterates(problem, method, x0, calls):
    """The accepted points, the start first."""
    points, accepted = jax.device_get(_points(problem, method, x0, calls))
    return points if accepted is None else points[accepted]


def errors(points, solution, floor=1e-13):
    """The distances from the solution, for as long as they are above rounding."""
    distances = np.linalg.norm(points - solution, axis=1)
    assert distances[-1] < floor
    return distances[: np.argmax(distances < floor)]
