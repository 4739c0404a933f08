"""What `cross_validate` returns."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxcvx.core import arrays
from jaxcvx.core.extras import optional
from jaxcvx.core.module import Module, static
from jaxcvx.core.solution import Solution, Status
from jaxcvx.linear import as_operator
from jaxcvx.linear.operator import along_rows


def standard_error(scores: Any) -> Any:
    """That of the mean over the last axis."""
    count = scores.shape[-1]
    return scores.std(axis=-1, ddof=min(1, count - 1)) / count**0.5


class CrossValidation(Module):
    """The scores of a cross-validation, and the model that it chose. It is a pytree.

    - `strengths`, `scores`: `scores[i, j]` is for strength i on the rows that fold j holds out, and
      NaN where that fit failed. Any further axes lie between the two.
    - `solution`: the fit to all rows at the chosen `strength`, in the user's units. Its `grid` has the
      chosen value of each axis.
    - `lanes`: every fit. The last place on the last axis has the fits to all rows.
    - `names`: those of the columns, if X was a data frame.
    """

    strengths: jax.Array
    scores: jax.Array
    solution: Solution
    lanes: Solution
    names: tuple[Any, ...] | None = static()
    _intercept: bool = static()
    _offset: bool = static()

    @property
    def strength(self) -> jax.Array:
        """The chosen one."""
        return self.solution.grid["strength"]

    def predict(self, X: Any, offset: Any = None) -> jax.Array:
        """Xx + intercept + offset, of the refit. For a classifier these are scores, not labels."""
        if self._offset and offset is None:
            raise ValueError("The loss has an offset, so predict needs offset=; 0 leaves it out.")
        if self.names and hasattr(X, "columns") and tuple(X.columns) != self.names:
            if missing := [name for name in self.names if name not in X.columns]:
                raise ValueError(
                    f"X lacks the column {missing[0]!r}, which the model was fitted on."
                )
            X = X[list(self.names)]
        w, b = self.solution.x if self._intercept else (self.solution.x, None)
        X = arrays.cast(as_operator(X, "X"), w.dtype)
        if X.shape[1] != len(w):
            raise ValueError(f"X has {X.shape[1]} columns, but the model was fitted on {len(w)}.")
        with arrays.full_precision():
            z = X.matvec(w) if b is None else X.matvec(w) + b[None]
        if offset is None:
            return z
        return z + along_rows(arrays.as_array(offset, "offset", dtype=z.dtype), z)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each point of the grid.

        It has the mean score, its standard error, whether the point was chosen, and the fit to all
        rows, with a column for each feature; for several outputs, for each feature and output.
        """
        pandas, fits = optional("pandas", "to_frame", "pandas"), jax.device_get(self.lanes[..., -1])
        scores, count = np.asarray(self.scores), fits.value.size
        columns = {name: np.ravel(u) for name, u in fits.grid.items() if name != "fold"}
        chosen = np.all([u == self.solution.grid[name] for name, u in columns.items()], axis=0)
        columns |= {
            "score": scores.mean(axis=-1).ravel(),
            "standard_error": standard_error(scores).ravel(),
            "chosen": chosen,
            "converged": np.asarray(self.lanes.converged).all(axis=-1).ravel(),
        }
        w, axes = fits.x[0] if self._intercept else fits.x, len(fits.shape)
        names = list(self.names or (f"x{j}" for j in range(w.shape[axes])))
        if self._intercept:
            w = np.concatenate([np.expand_dims(fits.x[1], axes), w], axes)
            names = ["intercept", *(f"x_{name}" if name == "intercept" else name for name in names)]
        if w.ndim > axes + 1:
            names = [f"{name}[{k}]" for name in names for k in range(w.shape[-1])]
        names = [f"x_{name}" if name in columns else name for name in names]
        coefficients = pandas.DataFrame(w.reshape(count, -1), columns=names)
        return pandas.concat([pandas.DataFrame(columns), coefficients], axis=1)

    def __repr__(self) -> str:
        if arrays.is_traced(self) or getattr(self.solution.value, "shape", None) != ():
            return super().__repr__()
        best, grid = jax.device_get((self.solution, self.lanes.grid))
        point = {name: value for name, value in best.grid.items() if name != "fold"}
        here = np.all([grid[name][..., -1] == value for name, value in point.items()], axis=0)
        scores, w = np.asarray(self.scores)[here][0], best.x[0] if self._intercept else best.x
        edge = len(self.strengths) > 1 and point["strength"] == np.min(self.strengths)
        return (
            f"CrossValidation({', '.join(f'{name}={value:.4g}' for name, value in point.items())}"
            f"{' (the weakest tried)' * bool(edge)}: score {scores.mean():.4g} ± "
            f"{standard_error(scores):.2g} on {len(scores)} folds, {np.count_nonzero(w)} of {w.size} "
            f"coefficients non-zero, refit {Status(int(best.status)).name}; fits: {self.lanes.tally()})"
        )
