"""The gradient of a validation loss in the lasso's strength, against the solve and against jaxopt."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxcvx as cx
from benchmarks.harness import Row, best_of

ROWS, FEATURES = 2000, 1000
ACCURACY = 1e-5
"""The relative error of the hypergradient that jaxopt's tolerances are chosen for."""


def _data():
    """Columns with correlation 0.6^|i−j| and 5% true coefficients: rows to fit, and to validate."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS + 500, FEATURES))
    for j in range(1, FEATURES):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    signal = X @ (rng.normal(size=FEATURES) * (rng.random(FEATURES) < 0.05))
    y = signal + 0.3 * signal.std() * rng.normal(size=len(X))
    return X[:ROWS], y[:ROWS], X[ROWS:], y[ROWS:]


def _closed_form(x, lam, X, y, X_val, y_val):
    """On the support of x, which the optimality conditions must confirm."""
    on, signs = x != 0, np.sign(x[x != 0])
    gram = X[:, on].T @ X[:, on] / ROWS
    exact = np.linalg.solve(gram, X[:, on].T @ y / ROWS - lam * signs)
    assert np.all(exact * signs > 0)
    assert np.all(abs((y - X[:, on] @ exact) @ X[:, ~on]) / ROWS < lam)
    return (
        -(X_val[:, on] @ exact - y_val) @ X_val[:, on] @ np.linalg.solve(gram, signs) / len(y_val)
    )


def _validation(minimiser):
    return lambda lam, X, y, X_val, y_val: jnp.mean((X_val @ minimiser(lam, X, y) - y_val) ** 2) / 2


def _ours(lam, X, y, **options):
    return cx.solve(cx.LeastSquares(X, y) + cx.L1(lam), **options).x


def _jaxopt(lam, X, y, solve, tol, linear_tol):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import jaxopt

    def loss(x, data):
        return jnp.mean((data[0] @ x - data[1]) ** 2) / 2

    solver = jaxopt.ProximalGradient(
        loss,
        jaxopt.prox.prox_lasso,
        tol=tol,
        maxiter=10_000,
        implicit_diff_solve=functools.partial(getattr(jaxopt.linear_solve, solve), tol=linear_tol),
    )
    return solver.run(jnp.zeros(FEATURES), lam, (X, y)).params


def run() -> Iterator[Row]:
    data = _data()
    lam = 0.02 * float(abs(data[1] @ data[0]).max()) / ROWS
    arguments = lam, *map(jnp.asarray, data)
    wanted = _closed_form(np.asarray(_ours(*arguments[:3], tol=1e-12)), lam, *data)

    def error(gradient):
        return abs(float(gradient(*arguments)) / wanted - 1)

    def seconds(fn):
        fn(*arguments)
        return best_of(lambda: fn(*arguments), 5)

    def peer(solve):
        """Its time and error at the loosest pair of tolerances that is accurate enough."""
        for_tols = functools.partial(_jaxopt, solve=solve)

        @jax.jit
        def gradient(*arguments, **tols):
            return jax.grad(_validation(functools.partial(for_tols, **tols)))(*arguments)

        tols = {"tol": 1e-9, "linear_tol": 1e-9}
        for key in tols:
            trials = (tols | {key: 10.0**-k} for k in range(2, 10))
            good = (t for t in trials if error(functools.partial(gradient, **t)) <= ACCURACY)
            tols = next(good, tols)
        chosen = functools.partial(gradient, **tols)
        return seconds(chosen), f"{solve}, its relative error {error(chosen):.0e}"

    their_seconds, their_note = min(map(peer, ("solve_normal_cg", "solve_bicgstab")))

    for mode, wrap in ("under jit", jax.jit), ("eager", lambda fn: fn):
        name = f"lasso hypergradient, {ROWS}×{FEATURES}, {mode}"
        gradient = wrap(jax.grad(_validation(_ours)))
        ours, note = seconds(gradient), f"relative error {error(gradient):.0e}"
        yield Row(name, ours, "the solve alone", seconds(wrap(_validation(_ours))), 0.5, note=note)
        yield Row(name, ours, "jaxopt ProximalGradient, jit", their_seconds, 1.0, note=their_note)
