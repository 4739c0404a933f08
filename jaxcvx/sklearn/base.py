"""What the estimators share: the checks of their input, and a penalised linear model's solves."""

from __future__ import annotations

import contextlib
import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_scalar
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxcvx.core.function import Function
from jaxcvx.core.solution import ConvergenceWarning, Solution, Status
from jaxcvx.engine.solve import solve
from jaxcvx.functions import L1, NonNegative, SquaredL2

STEPS_PER_ITERATION = 10
"""`max_iter` and `n_iter_` count this many of the solver's steps."""
_CALLS = {"splitter": "split", "scorer": "score"}
LEAST_TOL = 1e-13
INPUT: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For this thread alone. The estimators give their own warning, of scikit-learn's class."""
    with (
        jax.enable_x64(True),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        yield


def number(value: Any, name: str, high: float = np.inf, bounds: Any = "left") -> float:
    """A parameter between 0 and `high`."""
    check_scalar(value, name, numbers.Real, min_val=0, max_val=high, include_boundaries=bounds)
    if np.isnan(value):
        raise ValueError(f"{name} is NaN.")
    return float(value)


def numbers_of(values: Any, name: str, high: float = np.inf, bounds: Any = "left") -> np.ndarray:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a list of numbers that is not empty, got {values!r}.")
    return np.array([number(u, f"{name}[{i}]", high, bounds) for i, u in enumerate(values)])


def row_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Number):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} rows.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must be non-negative, and not all zero.")
    return weights


def routed(estimator: Any, method: str, sample_weight: Any, params: dict[str, Any]) -> Any:
    """The arguments for the splitter and the scorer, by metadata routing if that is turned on."""
    given = {k: v for k, v in {"sample_weight": sample_weight, **params}.items() if v is not None}
    if sklearn.get_config()["enable_metadata_routing"]:
        found = process_routing(estimator, method, **given)
        return {name: dict(found.get(name, {}).get(call, {})) for name, call in _CALLS.items()}
    if unknown := given.keys() - {"sample_weight", "groups"}:
        raise ValueError(f"{min(unknown)}= needs sklearn.set_config(enable_metadata_routing=True).")
    keys = {"splitter": "groups", "scorer": "sample_weight"}
    return {name: {key: given[key]} if key in given else {} for name, key in keys.items()}


def router(estimator: Any, scorer: Any = None) -> MetadataRouter:
    found = MetadataRouter(owner=estimator).add_self_request(estimator)
    found.add(
        splitter=estimator.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
    )
    calls = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
    return found if scorer is None else found.add(scorer=scorer, method_mapping=calls)


def elastic_net(strength: Any, l1_ratio: Any, positive: bool = False, kind: Any = None) -> Function:
    """strength·(l1_ratio·‖x‖₁ + (1 − l1_ratio)/2·‖x‖²). `kind` has a sweep's ratios."""
    kind = np.asarray(l1_ratio if kind is None else kind)
    terms: list[Function] = [L1(strength * l1_ratio)] if (kind > 0).any() else []
    terms += [SquaredL2(strength * (1 - l1_ratio))] if (kind < 1).any() else []
    return sum(terms[1:] + [NonNegative()] * bool(positive), terms[0])


class LinearModel(BaseEstimator):
    """`tol` is relative. The fitted model is solved to a gap of tol², which puts its coefficients
    within about tol; the folds of a search are solved to a gap of tol.
    """

    tol: Any
    max_iter: Any
    coef_: Any
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _limits(self, power: int) -> dict[str, Any]:
        iterations = check_scalar(self.max_iter, "max_iter", numbers.Integral, min_val=0)
        tol = max(min(number(self.tol, "tol"), 1) ** power, LEAST_TOL)
        return {"tol": tol, "max_steps": STEPS_PER_ITERATION * int(iterations)}

    def _solve(self, problem: Function, x0: Any, method: Any = None) -> Solution:
        return self._checked(solve(problem, method, x0, **self._limits(2)))

    def _search_options(self) -> dict[str, Any]:
        return {"progress": bool(getattr(self, "verbose", False)), **self._limits(1)}

    def _checked(self, sols: Solution) -> Solution:
        sols, name, tol = jax.device_get(sols), type(self).__name__, self._limits(1)["tol"]
        status = np.asarray(sols.status)
        if (status > Status.STALLED).any():
            raise ValueError(f"{name} failed ({sols.tally()}); are X and y too large for float64?")
        error = np.where(np.isfinite(sols.gap), sols.gap, sols.residual * abs(sols.value))
        if (short := ~sols.converged & ~(error <= tol * abs(sols.value))).any():
            warnings.warn(
                f"{name} did not reach tol={self.tol} in {short.sum()} of {short.size} solves "
                f"({sols.tally()}). Raise max_iter or tol, or regularise more.",
                sklearn.exceptions.ConvergenceWarning,
                stacklevel=4,
            )
        return sols

    def _previous(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Any] | None:
        """The last fit, if `warm_start` asks for it and it has this shape."""
        if not getattr(self, "warm_start", False) or not hasattr(self, "coef_"):
            return None
        coef = self.coef_.toarray() if hasattr(self.coef_, "toarray") else np.asarray(self.coef_)
        if np.atleast_2d(coef).shape != shape:
            return None
        return coef.reshape(shape), np.broadcast_to(self.intercept_, shape[:1])

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        z = validate_data(self, X, reset=False, **INPUT) @ self.coef_.T
        return (z.toarray() if hasattr(z, "toarray") else z) + self.intercept_


def iterations(sols: Solution) -> np.ndarray:
    return np.maximum(-(-np.asarray(sols.steps) // STEPS_PER_ITERATION), 1)
