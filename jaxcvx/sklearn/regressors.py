"""Penalised least squares."""

from __future__ import annotations

import numbers
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import validate_data

from jaxcvx.core.function import Function
from jaxcvx.functions import LeastSquares
from jaxcvx.sklearn import base
from jaxcvx.sklearn.design import Design


class _Regressor(RegressorMixin, base.LinearModel):
    fit_intercept: Any
    positive: Any

    def predict(self, X: Any) -> np.ndarray:
        """X·coef_ + intercept_."""
        return self._linear(X)

    def _validated(self, X: Any, y: Any, sample_weight: Any, several: bool) -> tuple[Any, ...]:
        """X, y, the weights, and the mean of y that an intercept takes up."""
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=several, **base.INPUT)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        weights = base.row_weights(sample_weight, len(y))
        return X, y, weights, weights @ y / weights.sum() * bool(self.fit_intercept)

    def _loss(self, design: Design, y: np.ndarray, padded_weights: Any) -> Function:
        options: dict[str, Any] = {"weights": padded_weights, "intercept": design.intercept}
        return LeastSquares(design.X, design.per_row(y), **options)


class ElasticNet(MultiOutputMixin, _Regressor):
    """Minimises mean (y − Xw − b)²/2 + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²).

    Fits `coef_`, `intercept_`, `dual_gap_` and `n_iter_`; for several targets, one of each a target.
    `precompute`, `copy_X`, `random_state` and `selection` have no effect.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.max_iter, self.tol, self.warm_start, self.positive = (
            max_iter,
            tol,
            warm_start,
            positive,
        )
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is an array, a sparse matrix or a data frame, and y has one column or several."""
        alpha, ratio = (
            base.number(self.alpha, "alpha"),
            base.number(self.l1_ratio, "l1_ratio", 1, "both"),
        )
        X, y, weights, mean = self._validated(X, y, sample_weight, several=True)
        targets, mean = (y - mean).reshape(len(y), -1).T, np.atleast_1d(mean)
        previous = self._previous((len(targets), X.shape[1]))
        with base.in_float64():
            design, sols = Design(X, weights, self.fit_intercept, alpha > 0), []
            for k, target in enumerate(targets):
                loss = self._loss(design, target, design.per_row(weights))
                x0 = previous and design.point(previous[0][k], previous[1][k] - mean[k])
                sols.append(self._solve(base.penalised(loss, alpha, ratio, self.positive), x0))
        coef, intercept = map(np.array, zip(*(design.model(s.x, False) for s in sols), strict=True))
        kept = 0 if len(targets) == 1 else slice(None)
        self.coef_ = coef[kept].astype(X.dtype)
        self.intercept_ = (intercept + mean).astype(X.dtype)[0 if y.ndim == 1 else slice(None)]
        self.dual_gap_ = np.array([sol.gap for sol in sols])[kept]
        self.n_iter_ = [int(base.iterations(sol)) for sol in sols][kept]
        return self

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))


class Lasso(ElasticNet):
    """Minimises mean (y − Xw − b)²/2 + alpha·‖w‖₁: an `ElasticNet` with `l1_ratio=1`.

    >>> Lasso(alpha=0.5, fit_intercept=False).fit([[1, 0], [0, 2]], [3, 4]).coef_.round(4).tolist()
    [2.0, 1.75]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        super().__init__(alpha, l1_ratio=1.0, fit_intercept=fit_intercept, positive=positive)
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection


class LassoCV(_Regressor):
    """A `Lasso` whose alpha has the least squared error in one sweep over strengths × folds.

    `alphas` is a list, or a count of strengths from the least that gives w = 0 down to `eps` times
    that. Fits `alpha_`, `alphas_` and `mse_path_` beside the attributes of `Lasso`. `verbose` shows a
    bar. `precompute`, `copy_X`, `n_jobs`, `random_state` and `selection` have no effect.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: bool | int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps, self.alphas, self.cv, self.verbose = eps, alphas, cv, verbose
        self.fit_intercept, self.positive = fit_intercept, positive
        self.max_iter, self.tol = max_iter, tol
        self.precompute, self.copy_X, self.n_jobs = precompute, copy_X, n_jobs
        self.random_state, self.selection = random_state, selection

    def _strengths(self, correlations: np.ndarray) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(base.numbers_of(self.alphas, "alphas"))[::-1]
        count = check_scalar(self.alphas, "alphas", numbers.Integral, min_val=1)
        ratio, least = base.number(self.eps, "eps", bounds="neither"), np.finfo(float).resolution
        top = np.max(correlations if self.positive else abs(correlations))
        return np.geomspace(top, top * ratio, count) if top > least else np.full(count, least)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """`groups` goes to the splitter `cv`."""
        X, y, weights, mean = self._validated(X, y, sample_weight, several=False)
        y = y - mean
        alphas = self._strengths(X.T @ (weights * y) / weights.sum())
        folds = list(check_cv(self.cv).split(X, y, groups))
        with base.in_float64():
            design = Design(X, weights, self.fit_intercept, alphas.min() > 0)

            def problem(alpha: Any, rows: Any) -> Function:
                return base.penalised(self._loss(design, y, rows), alpha, 1.0, self.positive)

            grid = {"alpha": alphas, "rows": design.per_row(base.fold_weights(folds, weights))}
            coefs, intercepts = design.model(self._sweep(problem, grid).x, False)
            errors = np.empty((len(alphas), len(folds)))
            for k, (_, test) in enumerate(folds):
                residuals = X[test] @ coefs[:, k].T + intercepts[:, k] - y[test, None]
                errors[:, k] = np.average(residuals**2, axis=0, weights=weights[test])
            best = np.argmin(errors.mean(axis=1))
            x0 = design.point(coefs[best].mean(axis=0), intercepts[best].mean())
            sol = self._solve(problem(alphas[best], design.per_row(weights)), x0)
        coef, intercept = design.model(sol.x, False)
        self.alphas_, self.alpha_, self.mse_path_ = alphas, alphas[best], np.squeeze(errors)
        self.coef_, self.intercept_ = coef.astype(X.dtype), X.dtype.type(intercept + mean)
        self.dual_gap_, self.n_iter_ = float(sol.gap), int(base.iterations(sol))
        return self
