"""An estimator's data in the form that is solved: centred, and padded to one of a few shapes.

Each new shape costs seconds of compilation. With padding, the folds of a search and most small data
sets share one program. The added rows have weight 0 and the added columns are 0, so no answer changes.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from jaxcvx.engine.padding import COLUMNS, ROWS, padded_size
from jaxcvx.linear import as_operator

LEAST_ROWS, LEAST_COLUMNS = 512, 32
"""Below these sizes the arithmetic takes no time."""
SMALL = 2**18
"""A sparse matrix with no more entries is made dense, because its pattern would shape the program."""


class Features:
    """X for the losses, and the way between its coefficients and the estimator's."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, pad_columns: bool) -> None:
        (self.count, self.features), self.intercept = X.shape, bool(intercept)
        self.means = np.zeros(self.features)
        if scipy.sparse.issparse(X) and self.count * self.features > SMALL:
            self.X = as_operator(X.astype(np.float64, copy=False), "X")
            return
        columns = (
            padded_size(max(self.features, LEAST_COLUMNS), COLUMNS)
            if pad_columns
            else self.features
        )
        padded = np.zeros((padded_size(max(self.count, LEAST_ROWS), ROWS), columns))
        real = padded[: self.count, : self.features]
        real[...] = X.toarray() if scipy.sparse.issparse(X) else X
        if intercept:
            constant = np.ptp(real, axis=0) == 0  # these must become 0 exactly
            self.means = np.where(constant, real[0], weights @ real / weights.sum())
            real -= self.means
        self.X = as_operator(padded, "X")

    def per_row(self, values: np.ndarray) -> np.ndarray:
        """With zeros for the added rows, along the last axis."""
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, self.X.shape[0] - self.count)])

    def point(self, coef: np.ndarray, intercept: Any) -> Any:
        """From coefficients of shape (features,) or (classes, features) to an x."""
        x = np.pad(coef, [(0, 0)] * (coef.ndim - 1) + [(0, self.X.shape[1] - self.features)])
        x = x.T.astype(np.float64)
        return (x, np.asarray(intercept + coef @ self.means)) if self.intercept else x

    def model(self, x: Any, classes: bool) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `point`, for any axes of lanes in front."""
        coef = np.array(x[0] if self.intercept else x)
        coef = (np.swapaxes(coef, -1, -2) if classes else coef)[..., : self.features]
        if not self.intercept:
            return coef, np.zeros(coef.shape[:-1])
        return coef, np.asarray(x[1]) - coef @ self.means
