"""Curvature methods: time against the JAX optimisers, and evaluations against SciPy."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxcvx as cx
from benchmarks import mgh
from benchmarks.harness import Row, best_of, time_to_accuracy, timed

MOST_EVALUATIONS = 5000
LANES = 1024
COUNTERPARTS = {
    "LBFGS": ["L-BFGS-B"],
    "TrustRegion": ["trust-ncg"],
    "GaussNewton": ["lm", "trf"],
}


def run() -> Iterator[Row]:
    for part in (evaluations, small_problems, large_problem, curve_fits):
        yield from part()


# Evaluations on the problems of Moré, Garbow and Hillstrom.


def _target(problem: mgh.Problem) -> float:
    """Half the sum of squares that counts as solved. The minima are published to six digits."""
    return (problem.least * (1 + 1e-5) or 1e-12) / 2


@functools.cache
def _each_problem() -> list[tuple[mgh.Problem, Any, int]]:
    found = []
    for size in sorted({len(p.start) for p in mgh.PROBLEMS}):
        residuals = jax.jit(mgh.of_size(size))
        for number, problem in enumerate(p for p in mgh.PROBLEMS if len(p.start) == size):
            found.append((problem, residuals, number))
    return found


@functools.partial(jax.jit, static_argnames="residuals")
def _our_count(method: cx.Method, residuals: Any, number: Any, start: Any, target: Any) -> Any:
    fit = cx.NonlinearLeastSquares(residuals, number)
    state = jax.lax.while_loop(
        lambda state: (state.smooth_value > target) & (state.evaluations < MOST_EVALUATIONS),
        lambda state: method.step(fit, state),
        method.init(fit, start),
    )
    return state.evaluations, state.smooth_value <= target


def our_counts(name: str) -> dict[str, float]:
    """For each problem, the evaluations until the method accepts a point that meets the target."""
    counts, method = {}, getattr(cx, name)()
    for problem, residuals, number in _each_problem():
        count, solved = _our_count(method, residuals, number, problem.start, _target(problem))
        counts[problem.name] = int(count) if solved else math.inf
    return counts


@functools.cache
def _derivatives(residuals: Any) -> Any:
    def value(x: Any, number: Any) -> Any:
        return jnp.sum(residuals(x, number) ** 2) / 2

    return [jax.jit(d) for d in (jax.grad(value), jax.hessian(value), jax.jacfwd(residuals))]


def scipy_counts(name: str) -> dict[str, float]:
    """The same for SciPy, with exact derivatives and its own stopping tests switched off."""
    return {p.name: _scipy_count(name, p, *rest) for p, *rest in _each_problem()}


def _scipy_count(name: str, problem: mgh.Problem, residuals: Any, number: int) -> float:
    values: dict[bytes, float] = {}

    def counted(x: np.ndarray) -> np.ndarray:
        r = np.asarray(residuals(x, number))
        values[x.tobytes()] = r @ r / 2
        if r @ r / 2 <= _target(problem) or len(values) >= MOST_EVALUATIONS:
            raise StopIteration
        return r

    gradient, hessian, jacobian = (
        lambda x, d=d: np.array(d(x, number)) for d in _derivatives(residuals)
    )
    start = problem.start
    with contextlib.suppress(StopIteration), warnings.catch_warnings(action="ignore"):
        if name in ("lm", "trf"):
            tight = dict.fromkeys(("ftol", "xtol", "gtol"), 2.3e-16)
            scipy.optimize.least_squares(
                counted, start, jacobian, method=name, max_nfev=10**5, **tight
            )
        else:
            newton = name == "trust-ncg"
            scipy.optimize.minimize(
                lambda x: np.sum(counted(x) ** 2) / 2,
                start,
                jac=gradient,
                hess=hessian if newton else None,
                method=name,
                options={"gtol": 0, "maxiter": 10**5} | ({} if newton else {"ftol": 0}),
            )
    return len(values) if min(values.values()) <= _target(problem) else math.inf


def evaluations() -> Iterator[Row]:
    """The geometric mean over the problems that both solve, and how many each leaves unsolved."""
    for name, peers in COUNTERPARTS.items():
        ours = our_counts(name)
        for peer in peers:
            counts = np.array([list(side.values()) for side in (ours, scipy_counts(peer))])
            solved = np.isfinite(counts)
            means = np.exp(np.log(counts[:, solved.all(axis=0)]).mean(axis=1))
            label, peer = f"{name}, {len(ours)} MGH problems", f"SciPy {peer}"
            note = "solved {} against {}".format(*solved.sum(axis=1))
            yield Row(label, means[0], peer, means[1], 1 / 1.3, "evaluations", note)
            shares = 1 / solved.mean(axis=1)
            yield Row(label, shares[0], peer, shares[1], 1, "tried per solved", note)


# Time. A solver maps (fn, x0, data, tol) to x, where fn(x, data) is the value or the residuals.

Solver = Callable[[Any, Any, Any, Any], Any]
MOST_STEPS = 1000


def our_lbfgs(fn: Any, x0: Any, data: Any, tol: Any) -> Any:
    return cx.solve(cx.Autodiff(fn, data), cx.LBFGS(), x0, tol=tol, max_steps=MOST_STEPS).x


def our_gauss_newton(fn: Any, x0: Any, data: Any, tol: Any) -> Any:
    return cx.solve(cx.NonlinearLeastSquares(fn, data), cx.GaussNewton(), x0, tol=tol).x


def optax_lbfgs(fn: Any, x0: Any, data: Any, tol: Any) -> Any:
    optimiser, f = optax.lbfgs(), lambda x: fn(x, data)
    evaluate = optax.value_and_grad_from_state(f)

    def step(carry: Any) -> Any:
        x, state = carry
        value, gradient = evaluate(x, state=state)
        move, state = optimiser.update(gradient, state, x, value=value, grad=gradient, value_fn=f)
        return x + move, state

    def unfinished(carry: Any) -> Any:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < MOST_STEPS) & (jnp.linalg.norm(gradient) > tol))

    return jax.lax.while_loop(unfinished, step, (x0, optimiser.init(x0)))[0]


def jaxopt_lbfgs(fn: Any, x0: Any, data: Any, tol: Any) -> Any:
    import jaxopt

    return jaxopt.LBFGS(fn, tol=tol, maxiter=MOST_STEPS).run(x0, data).params


def optimistix_solver(name: str, entry: str = "minimise", normal: bool = False) -> Solver:
    """`normal` has it factor JᵀJ, as we do, in the place of its default QR factorisation of J."""
    import lineax
    import optimistix

    def solve(fn: Any, x0: Any, data: Any, tol: Any) -> Any:
        options = {"linear_solver": lineax.Normal(lineax.Cholesky())} if normal else {}
        solver = getattr(optimistix, name)(rtol=tol, atol=tol, **options)
        return getattr(optimistix, entry)(
            fn, solver, x0, data, max_steps=MOST_STEPS, throw=False
        ).value

    return solve


class Workload(NamedTuple):
    """`objectives` gives each lane's value in NumPy. `data` has a lane axis if `lanes`."""

    name: str
    fn: Any
    x0: np.ndarray
    data: Any
    objectives: Callable[[np.ndarray], np.ndarray]
    lanes: bool = True

    def compiled(self, solver: Solver) -> Callable[[float], np.ndarray]:
        one = functools.partial(solver, self.fn)
        program = jax.jit(jax.vmap(one, (None, 0, None)) if self.lanes else one)
        return lambda tol: np.asarray(program(self.x0, self.data, tol))


def race(workload: Workload, ours: Solver, peers: dict[str, Solver]) -> Iterator[Row]:
    """Time to accuracy. The best known values are ours at the default tol; a peer may pass them."""
    solve = workload.compiled(ours)
    first, x = timed(lambda: solve(1e-6))
    best = workload.objectives(x)
    mine = time_to_accuracy(solve, workload.objectives, best)
    default = best_of(lambda: solve(1e-6))
    for name, peer in peers.items():
        theirs = time_to_accuracy(workload.compiled(peer), workload.objectives, best)
        note = f"tol {mine.tol:g} against {theirs.tol:g}; ours at the default tol {default:.3g} s"
        yield Row(
            workload.name,
            mine.seconds,
            name,
            theirs.seconds,
            1,
            note=f"{note}, first {first:.2g} s",
        )


def _minimisers() -> dict[str, Solver]:
    return {"optax": optax_lbfgs, "jaxopt": jaxopt_lbfgs, "optimistix": optimistix_solver("LBFGS")}


def _logistic(xp: Any, x: Any, A: Any) -> Any:
    margins = xp.matmul(A, x[..., None])[..., 0]
    return xp.mean(xp.logaddexp(0, -margins), axis=-1) + 0.005 * xp.sum(x**2, axis=-1)


def logistic_fits() -> Workload:
    """Ridge logistic regressions of 100 rows and 20 correlated columns, with the labels folded in."""
    rng, lags = np.random.default_rng(0), abs(np.arange(20)[:, None] - np.arange(20))
    X = rng.normal(size=(LANES, 100, 20)) @ np.linalg.cholesky(0.6**lags).T
    A = X * np.sign(X @ rng.normal(size=(LANES, 20, 1)) + 2 * rng.normal(size=(LANES, 100, 1)))
    fn, name = functools.partial(_logistic, jnp), "LBFGS, 1,024 logistic fits of 100×20"
    return Workload(name, fn, np.zeros(20), A, lambda x: _logistic(np, x, A))


def _rosenbrock(xp: Any, x: Any, centre: Any) -> Any:
    odd, even = x[..., ::2], x[..., 1::2]
    return 1 + xp.sum(100 * (even - odd**2) ** 2 + (centre - odd) ** 2, axis=-1)


def valleys() -> Workload:
    """Extended Rosenbrock functions, whose evaluation is cheap beside the optimiser's own work."""
    centres = np.random.default_rng(0).uniform(0.5, 1.5, (LANES, 5))
    fn, name = (
        functools.partial(_rosenbrock, jnp),
        "LBFGS, 1,024 Rosenbrock valleys in 10 variables",
    )
    return Workload(name, fn, np.tile([-1.2, 1], 5), centres, lambda x: _rosenbrock(np, x, centres))


def _denoising(xp: Any, x: Any, signal: Any) -> Any:
    return xp.sum((x - signal) ** 2) / 2 + xp.sum(xp.sqrt(xp.diff(x) ** 2 + 0.01))


def long_signal() -> Workload:
    """Denoising by a smoothed total variation."""
    rng, size = np.random.default_rng(0), 10**6
    signal = np.repeat(rng.normal(size=size // 100), 100) + 0.5 * rng.normal(size=size)
    fn, name = functools.partial(_denoising, jnp), "LBFGS, denoising in 10⁶ variables"
    return Workload(name, fn, np.zeros(size), signal, lambda x: _denoising(np, x, signal), False)


def _peak(xp: Any, p: Any, y: Any) -> Any:
    t = np.linspace(-3, 3, 64)
    height, centre, width, level = (p[..., k, None] for k in range(4))
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + level - y


def peaks() -> Workload:
    """A Gaussian peak on a constant level, through 64 noisy points."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.5, -0.5], [3, 1, 1.2, 0.5], (LANES, 4))
    y = _peak(np, truth, 0.05 * rng.normal(size=(LANES, 64)))
    fn, name = functools.partial(_peak, jnp), "GaussNewton, 1,024 fits of a peak to 64 points"
    start = np.array([1.0, 0, 1, 0])
    return Workload(name, fn, start, y, lambda p: np.sum(_peak(np, p, y) ** 2, axis=-1) / 2)


def small_problems() -> Iterator[Row]:
    for workload in (logistic_fits, valleys):
        yield from race(workload(), our_lbfgs, _minimisers())


def large_problem() -> Iterator[Row]:
    yield from race(long_signal(), our_lbfgs, _minimisers())


def _fitters() -> dict[str, Solver]:
    return {
        f"optimistix {name}{', Cholesky' * normal}": optimistix_solver(
            name, "least_squares", normal
        )
        for name in ("LevenbergMarquardt", "Dogleg")
        for normal in (False, True)
    }


def curve_fits() -> Iterator[Row]:
    yield from race(peaks(), our_gauss_newton, _fitters())
