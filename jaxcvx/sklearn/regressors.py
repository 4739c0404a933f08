"""Penalised least squares."""

from __future__ import annotations

import numbers
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_scalar
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import validate_data

from jaxcvx.core.function import Function
from jaxcvx.functions import LeastSquares, Loss
from jaxcvx.selection import cross_validate
from jaxcvx.sklearn import base
from jaxcvx.sklearn.design import Features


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

    def _loss(self, design: Features, y: np.ndarray, padded_weights: Any) -> Loss:
        options: dict[str, Any] = {"weights": padded_weights, "intercept": design.intercept}
        return LeastSquares(design.X, design.per_row(y), **options)


class ElasticNet(MultiOutputMixin, _Regressor):
    """Minimises mean (y − Xw − b)²/2 + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²).

    Fits `coef_`, `intercept_`, `dual_gap_` and `n_iter_`; for several targets, one of each a target.
    `precompute`, `copy_X`, `random_state` and `selection` have no effect.
    """

    __metadata_request__fit: ClassVar = {"check_input": UNUSED}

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """X is an array, a sparse matrix or a data frame, and y has one column or several.

        The input is always checked.
        """
        alpha, ratio = (
            base.number(self.alpha, "alpha"),
            base.number(self.l1_ratio, "l1_ratio", 1, "both"),
        )
        X, y, weights, mean = self._validated(X, y, sample_weight, several=True)
        targets, mean = (y - mean).reshape(len(y), -1).T, np.atleast_1d(mean)
        previous = self._previous((len(targets), X.shape[1]))
        with base.in_float64():
            design, sols = Features(X, weights, self.fit_intercept, alpha > 0), []
            for k, target in enumerate(targets):
                loss = self._loss(design, target, design.per_row(weights))
                x0 = previous and design.point(previous[0][k], previous[1][k] - mean[k])
                sols.append(self._solve(loss + base.elastic_net(alpha, ratio, self.positive), x0))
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


class ElasticNetCV(_Regressor):
    """An `ElasticNet` whose alpha and l1_ratio have the least squared error in one `cross_validate`.

    `l1_ratio` is a number or a list. `alphas` is a list, or for each ratio a count of strengths from
    the least that gives w = 0 down to `eps` times that. Fits `alpha_`, `l1_ratio_`, `alphas_` and
    `mse_path_` beside the attributes of `ElasticNet`. `verbose` shows a bar. `precompute`, `copy_X`,
    `n_jobs`, `random_state` and `selection` have no effect.
    """

    __metadata_request__fit: ClassVar = {"groups": UNUSED}

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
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
        self.l1_ratio, self.fit_intercept, self.positive = l1_ratio, fit_intercept, positive
        self.max_iter, self.tol = max_iter, tol
        self.precompute, self.copy_X, self.n_jobs = precompute, copy_X, n_jobs
        self.random_state, self.selection = random_state, selection

    def _strengths(self, correlations: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, bool]:
        """The alphas; and whether each ratio has its own, which are these over the ratio."""
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(base.numbers_of(self.alphas, "alphas"))[::-1], False
        if not ratios.all():
            raise ValueError("l1_ratio=0 has no automatic grid; give alphas as a list.")
        count = check_scalar(self.alphas, "alphas", numbers.Integral, min_val=1)
        eps, least = base.number(self.eps, "eps", bounds="neither"), np.finfo(float).resolution
        top = np.max(correlations if self.positive else abs(correlations))
        return np.geomspace(top, top * eps, count) if top > least else np.full(count, least), True

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> Self:
        """`groups=`, or with metadata routing any requested parameter, goes to the splitter `cv`."""
        ratios = base.numbers_of(np.atleast_1d(self.l1_ratio), "l1_ratio", 1, "both")
        X, given, weights, mean = self._validated(X, y, sample_weight, several=False)
        y, extra = (
            given - mean,
            base.routed(self, "fit", sample_weight, params | {"groups": groups}),
        )
        alphas, own = self._strengths(X.T @ (weights * y) / weights.sum(), ratios)
        folds = list(check_cv(self.cv).split(X, given, **extra["splitter"]))
        place = np.arange(len(y))  # the padded rows are in no fold
        with base.in_float64():
            design = Features(X, weights, self.fit_intercept, alphas.min() > 0)
            loss = self._loss(design, y, design.per_row(weights))

            def penalty(mix: Any) -> Function:
                return base.elastic_net(1 / mix if own else 1.0, mix, self.positive, ratios)

            found = cross_validate(
                loss,
                penalty,
                alphas,
                folds=[(place[train], place[test]) for train, test in folds],
                grid={"mix": ratios},
                **self._search_options(),
            )
            self._checked(found.lanes)
            ratio = float(found.solution.grid["mix"])
            sol = self._solve(loss + found.strength * penalty(ratio), found.solution.x)
        coef, intercept = design.model(sol.x, False)
        self.alpha_, self.l1_ratio_ = float(found.strength) / (ratio if own else 1), ratio
        self.alphas_ = (alphas / ratios[:, None])[0 if len(ratios) == 1 else ...] if own else alphas
        self.mse_path_ = np.squeeze(2 * np.asarray(found.scores).swapaxes(0, 1))
        self.coef_, self.intercept_ = coef.astype(X.dtype), X.dtype.type(intercept + mean)
        self.dual_gap_, self.n_iter_ = float(sol.gap), int(base.iterations(sol))
        return self

    def get_metadata_routing(self) -> Any:
        """What `fit` passes on to the splitter."""
        return base.router(self)


class LassoCV(ElasticNetCV):
    """An `ElasticNetCV` with `l1_ratio=1`."""

    l1_ratio = 1.0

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
