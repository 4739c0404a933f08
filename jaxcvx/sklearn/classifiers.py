"""Penalised logistic regression: binary for two classes, and multinomial for more."""

from __future__ import annotations

import copy
import inspect
import numbers
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.sparse
import scipy.special
import sklearn.linear_model
from sklearn.base import ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxcvx.core.function import Function
from jaxcvx.functions import Logistic, Loss, Softmax
from jaxcvx.methods.curvature.newton import Newton
from jaxcvx.selection.folds import Folds, sweep_folds
from jaxcvx.sklearn import base
from jaxcvx.sklearn.design import Features

_RATIOS = {"l1": 1.0, "l2": 0.0}
SMALL_HESSIAN = 2**24
"""Multiplications. Up to here Newton's method, which compiles soonest and ends on all digits, runs."""


class _Classifier(ClassifierMixin, base.LinearModel):
    penalty: Any
    class_weight: Any
    fit_intercept: Any

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of `classes_[1]`; for more than two classes, a score for each."""
        z = self._linear(X)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        z = self.decision_function(X)
        return self.classes_[(z > 0).astype(int) if z.ndim == 1 else z.argmax(axis=1)]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, accurate where that rounds to 0."""
        z = self.decision_function(X)
        if z.ndim == 1:
            return scipy.special.log_expit(np.c_[-z, z])
        return scipy.special.log_softmax(z, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array."""
        check_is_fitted(self)
        self.coef_ = self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_
        return self

    def _fixed_ratio(self, given: Any) -> float | None:
        """The l1_ratio that the older parameter `penalty` dictates, if any."""
        if self.penalty not in ("deprecated", "elasticnet", None, *_RATIOS):
            raise ValueError(
                f"penalty must be 'l1', 'l2', 'elasticnet' or None, got {self.penalty!r}."
            )
        if self.penalty == "elasticnet" and given is None:
            raise ValueError("penalty='elasticnet' needs the share of its l1 part.")
        return _RATIOS.get(self.penalty, 0.0 if given is None else None)

    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        """X, the position of each label in `classes_`, and the weights without and with the class's."""
        X, y = validate_data(self, X, y, **base.INPUT)
        check_classification_targets(y)
        weights = base.row_weights(sample_weight, len(y))
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"y has only one class, {classes[0]!r}; at least 2 classes are needed."
            )
        self.classes_ = classes
        with np.errstate(divide="ignore"):  # a class whose rows all have weight 0 stays at 0
            factors = compute_class_weight(
                self.class_weight, classes=classes, y=y, sample_weight=weights
            )
        combined = weights * np.where(weights > 0, factors[labels], 0)
        if not (np.all((combined >= 0) & np.isfinite(combined)) and combined.any()):
            raise ValueError(
                "class_weight must be finite, non-negative, and not zero on every row."
            )
        if np.ptp(labels[combined > 0]) == 0:
            raise ValueError("Only one class has any weight; at least 2 classes are needed.")
        return X, labels, weights, combined

    @property
    def _several(self) -> bool:
        return len(self.classes_) > 2

    def _loss(self, design: Features, labels: np.ndarray, padded_weights: Any) -> Loss:
        y, options = (
            design.per_row(labels),
            {"weights": padded_weights, "intercept": design.intercept},
        )
        if self._several:
            return Softmax(design.X, y, n_classes=len(self.classes_), **options)
        return Logistic(design.X, y, **options)

    def _model(self, design: Features, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """With an axis for the classes. Several intercepts are shifted to sum to 0."""
        coef, intercept = design.model(x, self._several)
        if self._several:
            return coef, intercept - intercept.mean(axis=-1, keepdims=True)
        return coef[..., None, :], intercept[..., None]

    def _fit_one(
        self,
        design: Features,
        labels: np.ndarray,
        weights: np.ndarray,
        C: float,
        ratio: float,
        start: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, the intercepts and the iterations."""
        loss = self._loss(design, labels, design.per_row(weights))
        x0 = start and design.point(*(u if self._several else u[0] for u in start))
        problem = loss + base.elastic_net(1 / (C * weights.sum()), ratio)
        small = design.X.shape[0] * np.prod(loss.shape) ** 2 <= SMALL_HESSIAN
        sol = self._solve(problem, x0, Newton(hessian="dense") if small and not ratio else None)
        coef, intercept = self._model(design, sol.x)
        if self._several and np.inf == C:
            coef = coef - coef.mean(axis=0)
        return coef, intercept, base.iterations(sol)


class LogisticRegression(_Classifier):
    """Minimises C·Σ weightᵢ·log-lossᵢ + l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖².

    The older `penalty` ("l1", "l2", "elasticnet" or None) works too. Fits `classes_`, `coef_`,
    `intercept_` and `n_iter_`. The intercept is never penalised. `solver`, `dual`,
    `intercept_scaling`, `random_state`, `verbose` and `n_jobs` have no effect.
    """

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty, self.C, self.l1_ratio = penalty, C, l1_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.tol, self.max_iter, self.warm_start = tol, max_iter, warm_start
        self.solver, self.dual, self.intercept_scaling = solver, dual, intercept_scaling
        self.random_state, self.verbose, self.n_jobs = random_state, verbose, n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X is an array, a sparse matrix or a data frame, and y holds labels of any kind."""
        C = np.inf if self.penalty is None else base.number(self.C, "C", bounds="right")
        if (ratio := self._fixed_ratio(self.l1_ratio)) is None:
            ratio = base.number(self.l1_ratio, "l1_ratio", 1, "both")
        X, labels, _, weights = self._validated(X, y, sample_weight)
        start = self._previous((len(self.classes_) if self._several else 1, X.shape[1]))
        with base.in_float64():
            design = Features(X, weights, self.fit_intercept, np.inf > C)
            coef, intercept, count = self._fit_one(design, labels, weights, C, ratio, start)
        self.coef_, self.intercept_ = coef.astype(X.dtype), intercept.astype(X.dtype)
        self.n_iter_ = np.array([count], np.int32)
        return self


class LogisticRegressionCV(_Classifier):
    """A `LogisticRegression` whose C and l1_ratio score best in one sweep over folds × ratios × Cs.

    `Cs` is a list, or a count of values from 1e-4 to 1e4. `scoring` is any of scikit-learn's, and by
    default accuracy. Fits `C_`, `l1_ratio_`, `Cs_`, `l1_ratios_`, `scores_` and `coefs_paths_` beside
    the attributes of `LogisticRegression`. They have the shapes that the installed scikit-learn gives
    them, unless `use_legacy_attributes` is True or False. `verbose` shows a bar.
    """

    __metadata_request__fit: ClassVar = {"groups": UNUSED}

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = None,
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool | None = None,
    ) -> None:
        self.Cs, self.l1_ratios, self.penalty = Cs, l1_ratios, penalty
        self.cv, self.scoring, self.refit, self.verbose = cv, scoring, refit, verbose
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.tol, self.max_iter, self.use_legacy_attributes = tol, max_iter, use_legacy_attributes
        self.solver, self.dual, self.intercept_scaling = solver, dual, intercept_scaling
        self.random_state, self.n_jobs = random_state, n_jobs

    @property
    def _ratios(self) -> Any:
        """The word "warn" is scikit-learn's default, here and for `scoring`."""
        return (
            None if isinstance(self.l1_ratios, str) and self.l1_ratios == "warn" else self.l1_ratios
        )

    def _scorer(self) -> Any:
        return get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)

    def _fold_scorer(self) -> Any:
        """A fold may lack a class, so the metric is told all of them, and which is the positive one."""
        scorer = copy.copy(self._scorer())
        takes = inspect.signature(getattr(scorer, "_score_func", lambda: None)).parameters
        known = {"labels": self.classes_} if "labels" in takes else {}
        known |= (
            {"pos_label": self.classes_[1]} if "pos_label" in takes and not self._several else {}
        )
        if known:
            scorer._kwargs = known | scorer._kwargs
        return scorer

    def get_metadata_routing(self) -> Any:
        """What `fit` and `score` pass on to the splitter and the scorer."""
        return base.router(self, self._scorer())

    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.Cs, numbers.Integral):
            Cs = np.logspace(-4, 4, check_scalar(self.Cs, "Cs", numbers.Integral, min_val=1))
        else:
            Cs = base.numbers_of(self.Cs, "Cs", bounds="right")
        if self.penalty is None:
            raise ValueError("penalty=None leaves nothing to search; use LogisticRegression.")
        if (ratio := self._fixed_ratio(self._ratios)) is not None:
            return Cs, np.array([ratio])
        return Cs, base.numbers_of(self.l1_ratios, "l1_ratios", 1, "both")

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> Self:
        """`groups` goes to the splitter `cv`. With metadata routing, `params` go where requested."""
        Cs, ratios = self._grid()
        X, labels, plain, weights = self._validated(X, y, sample_weight)
        y, scorer, place = self.classes_[labels], self._fold_scorer(), np.arange(len(labels))
        extra = base.routed(self, "fit", sample_weight, params | {"groups": groups})
        splits = check_cv(self.cv, y, classifier=True).split(X, y, **extra["splitter"])
        folds = [(place[train], place[test]) for train, test in splits]
        with base.in_float64():
            design = Features(X, weights, self.fit_intercept, Cs.max() < np.inf)
            loss = self._loss(design, labels, design.per_row(weights))

            def problem(own: Function, share: Any, ratio: Any, C: Any) -> Function:
                return own + base.elastic_net(1 / (C * share * weights.sum()), ratio, kind=ratios)

            grid, train = {"ratio": ratios, "C": Cs}, Folds.of(folds, loss).train
            sols = self._checked(sweep_folds(loss, problem, grid, train, **self._search_options()))
            sols = jax.tree.map(lambda u: np.moveaxis(u, 2, 0), sols)
            coefs, intercepts = self._model(design, sols.x)

            scores, trial = np.empty(sols.shape), LogisticRegression()
            trial.classes_, trial.n_features_in_ = self.classes_, X.shape[1]
            for k, (_, test) in enumerate(folds):
                held = X[test], y[test]
                own = {n: _rows(u, test, len(y)) for n, u in extra["scorer"].items()}
                own |= {"sample_weight": plain[test]} if "sample_weight" in own else {}
                for lane in np.ndindex(sols.shape[1:]):
                    model = copy.copy(trial)
                    model.coef_, model.intercept_ = coefs[k][lane], intercepts[k][lane]
                    scores[k][lane] = scorer(model, *held, **own)

            # Of equal scores the first C wins, and then the first ratio.
            totals = np.broadcast_to(scores.sum(axis=0), scores.shape) if self.refit else scores
            best = (
                np.nan_to_num(totals, nan=-np.inf).swapaxes(1, 2).reshape(len(folds), -1).argmax(1)
            )
            at_C, at_ratio = np.unravel_index(best, (len(Cs), len(ratios)))
            chosen = np.arange(len(folds)), at_ratio, at_C
            coef, intercept = coefs[chosen].mean(axis=0), intercepts[chosen].mean(axis=0)
            C, ratio = Cs[at_C].mean(), ratios[at_ratio].mean()
            if self.refit:
                # From zero, so that it is the very fit of a `LogisticRegression` with this C.
                C, ratio = Cs[at_C[0]], ratios[at_ratio[0]]
                coef, intercept, _ = self._fit_one(design, labels, weights, C, ratio, None)

        self.coef_, self.intercept_ = coef.astype(X.dtype), intercept.astype(X.dtype)
        paths = (
            np.concatenate([coefs, intercepts[..., None]], axis=-1) if design.intercept else coefs
        )
        self.Cs_, self.l1_ratios_ = Cs, np.array([None]) if self._ratios is None else ratios
        found: Any = float(C), float(ratio), scores, paths, base.iterations(sols)
        found = self._in_legacy_shapes(*found) if self._legacy() else found
        self.C_, self.l1_ratio_, self.scores_, self.coefs_paths_, self.n_iter_ = found
        return self

    def _legacy(self) -> bool:
        if self.use_legacy_attributes not in (None, "warn"):
            return bool(self.use_legacy_attributes)
        return bool(
            sklearn.linear_model.LogisticRegressionCV().get_params().get("use_legacy_attributes")
        )

    def _in_legacy_shapes(
        self, C: float, ratio: float, scores: Any, paths: Any, counts: Any
    ) -> Any:
        """An entry for each class, with the Cs before the ratios; without `l1_ratios`, no such axis."""
        classes = self.classes_ if self._several else self.classes_[1:]
        scores, paths, counts = (
            u[:, 0] if self._ratios is None else u.swapaxes(1, 2) for u in (scores, paths, counts)
        )
        return (
            np.full(len(classes), C),
            np.full(len(classes), None if self._ratios is None else ratio),
            dict.fromkeys(classes, scores),
            dict(zip(classes, np.moveaxis(paths, -2, 0), strict=True)),
            counts[None],
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """By `scoring`."""
        return self._scorer()(
            self, X, y, **base.routed(self, "score", sample_weight, params)["scorer"]
        )


def _rows(value: Any, index: np.ndarray, count: int) -> Any:
    """Those rows of a scorer's argument, if it has one for each sample."""
    array = np.asarray(value)
    return array[index] if array.shape[:1] == (count,) else value
