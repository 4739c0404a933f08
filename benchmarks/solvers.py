"""Ways to solve a `Path`. Each takes the path and gives a function from a tolerance to the points.

Whatever is done before that function is called is not timed. Peers use it to put the data in the
layout that they prefer and to cut out the folds; jaxcvx starts from the arrays as they are.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxcvx as cx
from benchmarks.workloads import Path

Solver = Callable[[Any], np.ndarray]
MANY = 100_000
"""An iteration limit that no peer reaches."""


@functools.cache  # the search for them is no part of a peer's time
def _scipy_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    own = [pool["filepath"] for pool in pools.info() if "scipy.libs" in pool["filepath"]]
    return pools.select(filepath=own)


def one_scipy_thread() -> Any:
    """A context. SciPy's idle BLAS threads otherwise slow scikit-learn's logistic fits fourfold."""
    return _scipy_pools().limit(limits=1)


def sweep(path: Path, tol: float | None, method: Any = None) -> cx.Solution:
    kind = cx.Logistic if path.logistic else cx.LeastSquares

    def build(lam: Any, rows: Any = None) -> Any:
        if path.group_size:
            labels = np.arange(path.X.shape[1]) // (path.group_size if path.y.ndim == 1 else 1)
            penalty = cx.GroupL2(lam, labels)
        elif path.l1_share in (0, 1):
            penalty = cx.L1(lam) if path.l1_share else cx.SquaredL2(lam)
        else:
            penalty = cx.L1(path.l1_share * lam) + cx.SquaredL2((1 - path.l1_share) * lam)
        return kind(path.X, path.y, weights=rows, intercept=path.intercept) + penalty, method

    folds = {"rows": path.masks()} if path.folds else {}
    return cx.sweep(build, {**folds, "lam": path.lams}, tol=tol)


def points(path: Path, solutions: cx.Solution) -> np.ndarray:
    x = jax.device_get(solutions.x)
    x = np.concatenate([x[0], x[1][..., None]], axis=-1) if path.intercept else x
    return x.reshape(path.folds or 1, len(path.lams), -1)


def ours(path: Path, method: Any = None) -> Solver:
    return lambda tol: points(path, sweep(path, tol, method))


def _by_fold(path: Path, layout: str, fit: Callable[..., Any]) -> Solver:
    def arranged(X: Any) -> Any:
        if scipy.sparse.issparse(X):
            return X.toarray() if layout == "dense" else X.tocsc() if layout == "F" else X
        return np.asfortranarray(X) if layout == "F" else X

    folds = [(arranged(path.X[mask]), path.y[mask]) for mask in path.masks()]

    def solve(tol: float) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.array([fit(X, y, tol) for X, y in folds])

    return solve


def _centred(path: Path, fit: Callable[..., Any]) -> Callable[..., Any]:
    """Least squares with an intercept, as these libraries' estimators do it."""

    def with_intercept(X: Any, y: np.ndarray, tol: float) -> np.ndarray:
        w = fit(X - (means := X.mean(0)), y - y.mean(), tol)
        return np.column_stack([w, y.mean() - w @ means])

    return with_intercept if path.intercept else fit


def scikit_learn(path: Path) -> dict[str, Solver]:
    from sklearn.linear_model import LogisticRegression, enet_path

    def descent(gram: bool) -> Solver:
        def fit(X: Any, y: np.ndarray, tol: float) -> np.ndarray:
            options = {"l1_ratio": path.l1_share, "precompute": gram, "max_iter": MANY}
            return enet_path(X, y, alphas=path.lams, tol=tol, **options)[1].T

        return _by_fold(path, "F", _centred(path, fit))

    def logistic(solver: str, layout: str) -> Solver:
        def fit(X: Any, y: np.ndarray, tol: float) -> list[np.ndarray]:
            model = LogisticRegression(solver=solver, tol=tol, max_iter=1000, warm_start=True)
            model.set_params(l1_ratio=path.l1_share, fit_intercept=path.intercept, random_state=0)
            fits = (model.set_params(C=1 / (lam * len(y))).fit(X, y) for lam in path.lams)
            with one_scipy_thread():
                return [np.append(m.coef_, m.intercept_ if path.intercept else []) for m in fits]

        return _by_fold(path, layout, fit)

    if path.group_size or (path.logistic and path.intercept and path.l1_share):
        return {}
    if not path.logistic:
        forms = (True, False) if path.X.shape[0] > path.X.shape[1] else (False,)
        return {"scikit-learn" + " (Gram)" * gram: descent(gram) for gram in forms}
    if path.l1_share:
        return {"scikit-learn (liblinear)": logistic("liblinear", "C")}
    ways = ("newton-cholesky", "C"), ("newton-cholesky", "dense"), ("lbfgs", "C")
    return {f"scikit-learn ({s}{', dense' * (m == 'dense')})": logistic(s, m) for s, m in ways}


def celer(path: Path) -> dict[str, Solver]:
    from celer import celer_path
    from celer.homotopy import mtl_path

    def tasks(X: Any, y: np.ndarray, tol: float) -> np.ndarray:
        found = mtl_path(X, np.asfortranarray(y), alphas=path.lams, tol=tol, max_iter=200)[1]
        return found.T.reshape(len(path.lams), -1)

    def fit(X: Any, y: np.ndarray, tol: float) -> np.ndarray:
        kind = "logreg" if path.logistic else "grouplasso" if path.group_size else "lasso"
        options = {"l1_ratio": path.l1_share, "groups": path.group_size or None, "max_iter": 200}
        alphas = path.lams * (len(y) if path.logistic else 1)
        return celer_path(X, y, kind, alphas=alphas, tol=tol, prune=True, **options)[1].T

    if path.logistic and (path.intercept or path.l1_share < 1):
        return {}
    return {"celer": _by_fold(path, "F", tasks if path.y.ndim == 2 else _centred(path, fit))}


def skglm(path: Path) -> dict[str, Solver]:
    from skglm import datafits, penalties, solvers
    from skglm.utils.data import grp_converter

    def parts(columns: int, lam: float) -> tuple[Any, Any, Any]:
        if path.group_size:
            members, starts = grp_converter(path.group_size, columns)
            penalty = penalties.WeightedGroupL2(lam, np.ones(len(starts) - 1), starts, members)
            return solvers.GroupBCD, datafits.QuadraticGroup(starts, members), penalty
        pure = path.l1_share == 1
        penalty = penalties.L1(lam) if pure else penalties.L1_plus_L2(lam, path.l1_share)
        if path.logistic:
            return solvers.ProxNewton, datafits.Logistic(), penalty
        return solvers.AndersonCD, datafits.Quadratic(), penalty

    def fit(X: Any, y: np.ndarray, tol: float) -> list[np.ndarray]:
        from skglm.utils.jit_compilation import compiled_clone

        kind, loss, penalty = parts(X.shape[1], path.lams[0])
        loss, penalty = compiled_clone(loss), compiled_clone(penalty)
        if hasattr(loss, "initialize_sparse") and scipy.sparse.issparse(X):
            loss.initialize_sparse(X.data, X.indptr, X.indices, y)
        elif hasattr(loss, "initialize"):
            loss.initialize(X, y)
        solver = kind(tol=tol, fit_intercept=path.intercept, max_iter=200)
        w, z, points = np.zeros(X.shape[1] + path.intercept), np.zeros(len(y)), []
        for penalty.alpha in path.lams:
            w = solver._solve(X, y, loss, penalty, w, z)[0]
            points.append(w.copy())
        return points

    return {"skglm": _by_fold(path, "F", fit)}


def specialists(path: Path) -> dict[str, Solver]:
    """The likely winner comes first, so that the others can be cut short."""
    if path.y.ndim == 2:
        return celer(path)
    wide = path.X.shape[0] < path.X.shape[1]
    order = (
        (skglm, celer, scikit_learn)
        if path.logistic and path.l1_share
        else (celer, skglm, scikit_learn)
        if wide
        else (scikit_learn, celer, skglm)
    )
    return {name: solver for peer in order for name, solver in peer(path).items()}


def jaxopt(path: Path) -> dict[str, Solver]:
    """Vmapped FISTA with the step 1/L, which it is given; for a smooth problem also L-BFGS."""
    import jaxopt

    dense = path.X.toarray() if scipy.sparse.issparse(path.X) else path.X
    data, start = (jnp.asarray(dense), jnp.asarray(path.y)), jnp.zeros(dense.shape[1])
    norm = scipy.sparse.linalg.svds(dense, 1, return_singular_vectors=False)[0]
    step = len(path.y) / norm**2 * (4 if path.logistic else 1)

    def loss(w: jax.Array, data: Any) -> jax.Array:
        z, y = data[0] @ w, data[1]
        return jnp.mean(jax.nn.softplus(-y * z) if path.logistic else (z - y) ** 2 / 2)

    def fista(lam: Any, tol: Any, data: Any) -> jax.Array:
        prox = jaxopt.prox.prox_lasso if path.l1_share else jaxopt.prox.prox_ridge
        solver = jaxopt.ProximalGradient(loss, prox, stepsize=step, maxiter=MANY, tol=tol)
        return solver.run(start, lam, data).params

    def lbfgs(lam: Any, tol: Any, data: Any) -> jax.Array:
        solver = jaxopt.LBFGS(lambda w, d: loss(w, d) + lam / 2 * w @ w, maxiter=MANY, tol=tol)
        return solver.run(start, data).params

    def batched(one: Callable[..., jax.Array]) -> Solver:
        run = jax.jit(jax.vmap(one, (0, None, None)))
        return lambda tol: np.asarray(run(path.lams, tol, data))[None]

    if path.l1_share:
        return {"vmapped jaxopt": batched(fista)}
    return {"vmapped jaxopt (L-BFGS)": batched(lbfgs), "vmapped jaxopt": batched(fista)}
