"""What all losses of a linear model share. A new loss only gives the formulas for one row."""

from __future__ import annotations

from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, sharding, tree
from jaxcvx.core.capabilities import Batch
from jaxcvx.core.evaluation import Evaluation, Minorant
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import Module, complaint, require
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.losses.conjugate import conjugate_above
from jaxcvx.functions.losses.dual_point import project_dual
from jaxcvx.functions.rules.intercept import check_pair
from jaxcvx.linear import as_operator
from jaxcvx.linear.krylov import largest_eigenvalue
from jaxcvx.linear.operator import along_rows, common_part, sum_rows

MOST_ROUNDING = 256
"""Times the loss's own numbers. What a projected dual point rounds by beyond this only lowers the
bound: were it to count as the problem's rounding, a projection that blows up would excuse any gap."""


ABOUT_THE_FORMULA = (
    "floor",
    "quadratic",
    "of_residual",
    "max_curvature",
    "row_slope",
    "row_curvature",
    "row_conjugate",
    "row_prox",
    "balanced",
)
"""What a subclass with its own `row_value` does not inherit, since it may no longer be true."""


class Loss(Function):
    """Σ wᵢ·ℓ(zᵢ, yᵢ) / Σ wᵢ, where z = X·coefficients + intercept + offset, and ℓ is convex in z.

    `cx.RowLoss` makes one from a formula. Subclass `Loss` to give closed forms. The `row_` methods
    work on whole arrays, with the targets in `self.y`, and only `row_value` is needed.

    >>> class Tilted(cx.Loss):
    ...     smooth = True
    ...     def row_value(self, z):
    ...         return z * z / 2 - z * self.y
    >>> sol = cx.solve(Tilted([[1], [1]], [2, 4]) + cx.L1(1.0))
    >>> round(float(sol.value), 6), bool(sol.certified)
    (-2.0, True)

    Declarations, beside those of `Function`:

    - `smooth`: ℓ has a continuous derivative. `max_curvature`: the largest ℓ″, or None.
    - `floor`: a number that the loss never goes below, or None.
    - `classifies`: y holds labels, so that folds are stratified.
    - `of_residual`: ℓ depends on z − y alone, and is about (z − y)²/2 near 0.
    """

    convex = True
    max_curvature = cast("float | None", None)  # an annotation would make it a field
    strictly_convex = False
    of_residual = False
    classifies = False

    def __init_subclass__(cls) -> None:
        if "row_value" in vars(cls):
            for name in set(ABOUT_THE_FORMULA) - vars(cls).keys():
                setattr(cls, name, getattr(Loss, name))
        super().__init_subclass__()

    def __init__(
        self, X: Any, y: Any, *, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        if len(getattr(X, "shape", ())) == 1 or (isinstance(X, list) and X and np.isscalar(X[0])):
            remedy = "use X.reshape(-1, 1) for one feature, or X.reshape(1, -1) for one row"
            raise ValueError(
                complaint(f"X has one dimension, and needs rows and columns; {remedy}.")
            )
        self.X = as_operator(X, "X", padded=True)
        if hasattr(X, "to_numpy") and hasattr(X, "columns"):
            self._host_columns = tuple(X.columns)
        rows, columns = self.X.shape
        if not rows or not columns:
            raise ValueError(complaint(f"X has no {'columns' if rows else 'rows'}."))
        y = self.X.per_row(y, "y")
        if y.shape[:1] != (rows,):
            raise ValueError(complaint(f"X has {rows} rows, but y has shape {y.shape}."))
        with sharding.now(y):
            self.y = self.read_targets(y)
        weights = self.X.real_rows() if weights is None else weights
        if weights is not None:
            weights = _relative_weights(self.X.per_row(weights, "weights", fill=0), rows)
        self.weights = weights
        self.intercept = arrays.as_flag(intercept, "intercept")
        if offset is not None:
            offset = arrays.numeric(offset, "offset")
            offset = (
                self.X.per_row(offset, "offset") if offset.ndim else jnp.broadcast_to(offset, rows)
            )
            if offset.shape[0] != rows:
                raise ValueError(
                    complaint(f"X has {rows} rows, but offset has shape {offset.shape}.")
                )
            offset = arrays.as_array(offset, "offset")
        self.offset = offset

    # One row.

    def read_targets(self, y: Any) -> jax.Array:
        """`y`, checked and in the form that the row formulas take."""
        return arrays.as_array(y, "y", shape=y.shape[:1])

    def targets(self) -> jax.Array:
        """`y` as the user gave it."""
        return self.y

    def row_value(self, z: jax.Array) -> jax.Array:
        """ℓ(z, y)."""
        raise NotImplementedError(f"{self.name} must define row_value(z).")

    def row_slope(self, z: jax.Array) -> jax.Array:
        """A subgradient of ℓ in z. By default, what `jax.grad` gives."""
        return jax.grad(lambda u: jnp.sum(self.row_value(u)))(z)

    def row_curvature(self, z: jax.Array) -> jax.Array:
        """ℓ″ in z."""
        return jax.jvp(self.row_slope, (z,), (jnp.ones_like(z),))[1]

    def row_conjugate(self, slope: jax.Array) -> jax.Array:
        """The conjugate of ℓ in z. Where a subclass has none, a bound on it is found by a search."""
        raise self._lacks("conjugate of a row")

    def _conjugates(self, slopes: jax.Array, z: jax.Array) -> jax.Array:
        """At least the conjugates at `slopes`, which are near those at z."""
        if type(self).row_conjugate is not Loss.row_conjugate:
            return self.row_conjugate(slopes)
        if self.outputs:  # the search is in one dimension
            at_z = jnp.sum(slopes * z, axis=1) - self.row_value(z).reshape(len(z), -1).sum(axis=1)
            return jnp.where(jnp.all(slopes == self.row_slope(z), axis=1), at_z, jnp.inf)
        bends = self.row_curvature(z)
        return conjugate_above(self.row_value, self.row_slope, self.mean, z, bends, slopes)

    def row_prox(self, z: jax.Array, step_size: jax.Array) -> jax.Array:
        """The prox of ℓ in z. By default, bisection between z and one gradient step from it."""

        def halve(_: Any, ends: Any) -> Any:
            middle = (ends[0] + ends[1]) / 2
            above = middle + step_size * self.row_slope(middle) > z
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        far = z - step_size * self.row_slope(z)
        ends = jnp.minimum(z, far), jnp.maximum(z, far)
        low, high = lax.fori_loop(0, jnp.finfo(z.dtype).nmant + 2, halve, ends)
        return (low + high) / 2

    def balanced(self, slopes: jax.Array) -> jax.Array:
        """Nearby slopes with weighted mean 0, as an intercept needs.

        The heavier sign shrinks towards 0, so they stay in the domain of the conjugate.
        """
        up, down = (jnp.sum(self.weigh(jnp.maximum(u, 0)), axis=0) for u in (slopes, -slopes))
        level = jnp.minimum(up, down)
        return slopes * jnp.where(slopes > 0, tree.ratio(level, up), tree.ratio(level, down))

    # The linear model.

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.X.shape[1], *self.outputs

    @property
    def dtype(self) -> Any:
        return self.X.dtype

    @property
    def n_terms(self) -> int:
        return self.X.shape[0]

    def predict(self, x: Tree) -> jax.Array:
        """z, for the rows of X."""
        return self.plus_offset(self.push_forward(x))

    def plus_offset(self, z: jax.Array) -> jax.Array:
        return z if self.offset is None else z + along_rows(self.offset, z)

    def less_offset(self, z: jax.Array) -> jax.Array:
        return z if self.offset is None else z - along_rows(self.offset, z)

    def push_forward(self, x: Tree) -> jax.Array:
        """The part of z that is linear in x."""
        return self.X.matvec(x[0]) + x[1][None] if self.intercept else self.X.matvec(x)

    def pull_back(self, rows: jax.Array) -> Tree:
        """The transpose of `push_forward`."""
        coefficients = self.X.rmatvec(rows)
        return (coefficients, sum_rows(rows)) if self.intercept else coefficients

    def there_and_back(self, x: Tree, slope: Any) -> tuple[jax.Array, Tree]:
        """z, and the pull-back of the weighted `slope(loss, z)`: one pass over streamed data."""

        def shifted(part: Loss, z: jax.Array) -> jax.Array:
            return part.plus_offset(z + x[1][None] if self.intercept else z)

        def rowwise(z: jax.Array, data: dict[str, Any]) -> jax.Array:
            part = self.replace(**data)
            return part.weigh(slope(part, shifted(part, z)))

        z, back = self.X.there_and_back(x[0] if self.intercept else x, rowwise, self.row_data)
        if self.intercept:
            return shifted(self, z), (back, sum_rows(rowwise(z, self.row_data)))
        return shifted(self, z), back

    @property
    def row_data(self) -> dict[str, Any]:
        """The fields beside X that have an entry for each row."""
        return {"y": self.y, "weights": self.weights, "offset": self.offset}

    def on_some_rows(self, index: jax.Array) -> Self:
        data = jax.tree.map(lambda u: u[index], self.row_data)
        return self.replace(X=self.X.rows(index), **data)

    def level(self) -> jax.Array | None:
        """A number to take off the targets and the intercept alike, where the loss allows that."""
        if not (self.intercept and self.of_residual):
            return None
        return common_part(self.less_offset(self.y), self.weights)

    def null_predictions(self, dtype: Any) -> jax.Array:
        """z where the coefficients are 0, and the intercept is `level` or 0."""
        z, level = jnp.zeros((self.n_terms, *self.outputs), dtype), self.level()
        # Without the barrier the compiler would evaluate the loss on each row itself, slowly.
        return lax.optimization_barrier(self.plus_offset(z if level is None else z + level[None]))

    def weigh(self, rows: jax.Array) -> jax.Array:
        """Each row times its share of the total weight."""
        share = 1 / self.n_terms
        if self.weights is None:
            return rows * share
        if self.max_curvature is None:  # a row that is left out may overflow, and 0·∞ is NaN
            rows = jnp.where(along_rows(self.weights == 0, rows), 0, rows)
        return rows * along_rows(share * self.weights, rows)

    def mean(self, rows: jax.Array) -> jax.Array:
        # This changes no number. It keeps XLA on a CPU from merging the row formulas into the sum,
        # where each of their constants would be written out as a whole array.
        bits, rows = jnp.finfo(rows.dtype), jnp.sum(rows, tuple(range(1, rows.ndim)))
        return jnp.sum(lax.reduce_precision(self.weigh(rows), bits.nexp, bits.nmant))

    def sensitivity(self, x: Tree, z: jax.Array, slopes: jax.Array) -> jax.Array:
        """Times eps, what rounding z does to the loss. An intercept shows how much has cancelled."""
        return self.mean(
            abs(slopes) * (jnp.maximum(abs(z), abs(x[1])[None]) if self.intercept else abs(z))
        )

    def zeros(self, dtype: Any) -> Tree:
        coefficients = arrays.zeros(self.shape, dtype)
        return (coefficients, arrays.zeros(self.outputs, dtype)) if self.intercept else coefficients

    def check_point(self, x: Tree) -> None:
        if self.intercept:
            check_pair(x, self.name)
            if (got := getattr(x[1], "shape", None)) != self.outputs:
                raise ValueError(
                    f"{self.name} needs an intercept of shape {self.outputs}, got {got}."
                )
        if self.offset is not None and self.offset.shape[1:] not in ((), self.outputs):
            shape = self.n_terms, *self.outputs
            raise ValueError(f"{self.name}: offset has shape {self.offset.shape}, not {shape}.")
        super().check_point(x[0] if self.intercept else x)

    # As a function of x.

    def __call__(self, x: Tree) -> jax.Array:
        self.check_point(x)
        return self.mean(self.row_value(self.predict(x)))

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        self.check_point(x)
        z, gradient = self.there_and_back(x, type(self).row_slope)
        return self.mean(self.row_value(z)), gradient

    @property
    def smoothness(self) -> Any:
        if self.max_curvature is None:
            return None
        like = self.zeros(self.X.work_dtype)
        plain = self.replace(offset=None)
        gram = largest_eigenvalue(lambda x: plain.there_and_back(x, lambda _, z: z)[1], like)
        return self.max_curvature * gram

    def as_loss(self) -> tuple[Scalar, Any] | None:
        return 1.0, self

    def diagonal(self, x: Tree) -> Tree | None:
        X, weights = self.X, self.weights
        norms = X.squared_norms(0) if weights is None else X.weighted_squares(weights)
        if norms is None:
            return None
        like = x[0] if self.intercept else x
        mean_squares = jnp.broadcast_to(along_rows(norms / self.n_terms, like), like.shape)
        return (mean_squares, jnp.ones_like(x[1])) if self.intercept else mean_squares

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        """`hint` is one slope for each row, in the place of ℓ′(z)."""
        if self.intercept and self.of_residual:
            # Taken off the targets first, a large intercept cancels with no rounding.
            self, x = self.replace(y=self.y - x[1][None]), (x[0], jnp.zeros_like(x[1]))
        return self.evaluate_at(x, *self.there_and_back(x, type(self).row_slope), free, hint)

    def evaluate_at(
        self,
        x: Tree,
        z: jax.Array,
        gradient: Tree,
        free: Tree | None,
        hint: Any = None,
        value: Any = None,
    ) -> Evaluation:
        """`evaluate`, where the predictions and the gradient at x are known."""
        value, own = self.mean(self.row_value(z)) if value is None else value, self.row_slope(z)
        slopes = own if hint is None else hint
        most = MOST_ROUNDING * (abs(value) + self.sensitivity(x, z, slopes))
        charge: Scalar
        if free is None:
            slope, charge = gradient if slopes is own else self.pull_back(self.weigh(slopes)), 0
        else:
            pulled = gradient if slopes is own else None
            slopes, slope, charge = project_dual(self, x, z, slopes, free, pulled)
        size, beyond = abs(value) + self.sensitivity(x, z, slopes) + charge, tree.number(0, x)
        if self.offset is not None:
            size += self.mean(abs(slopes * along_rows(self.offset, z)))
        if free is not None:
            size, beyond = jnp.fmin(size, most), 2 * tree.eps(x) * jnp.maximum(size - most, 0)

        def by_conjugate(u: jax.Array) -> jax.Array:
            shift = 0 if self.offset is None else self.mean(u * along_rows(self.offset, z))
            return shift - self.mean(self._conjugates(u, z)) - beyond

        def offset(s: Scalar) -> jax.Array:
            if slopes is not own or self.quadratic:
                return by_conjugate(s * slopes)
            # At the loss's own slopes Fenchel's inequality is an equation, which needs no pass.
            tangent = value - tree.dot(gradient, x)
            shrunk = lax.cond(
                any_lane(s != 1), lambda: by_conjugate(s * self.row_slope(z)), lambda: tangent
            )
            return jnp.where(s == 1, tangent, shrunk)

        return Evaluation(value, gradient, Minorant(slope, offset, size))

    # As a finite sum.

    def batch(self, index: jax.Array | None) -> Batch:
        return _Rows(self if index is None else self.on_some_rows(index))

    def row_norms(self) -> jax.Array:
        """The squared norm of each row, the intercept's 1 included."""
        if (norms := self.X.squared_norms(1)) is None:
            raise TypeError(f"{self.name}: a matrix-free X has no rows to draw; pass the matrix.")
        return norms + float(self.intercept)

    def term_smoothness(self) -> jax.Array | None:
        if self.max_curvature is None:
            return None
        return self.max_curvature * self.n_terms * jnp.max(self.weigh(self.row_norms()))


class _Rows(Module):
    """Rows of a loss. The gradient of a row is a multiple of the row, so a slope is one number."""

    loss: Loss

    def __call__(self, x: Tree) -> jax.Array:
        return self.loss(x)

    @property
    def smoothness(self) -> Any:
        return self.loss.smoothness

    def slopes(self, x: Tree, step_size: Scalar | None = None) -> jax.Array:
        loss = self.loss
        z = loss.predict(x)
        weights = 1 if loss.weights is None else along_rows(loss.weights, z)
        if step_size is None:
            return weights * loss.row_slope(z)
        reach = step_size * along_rows(loss.row_norms(), z)
        return tree.ratio(z - loss.row_prox(z, weights * reach), reach)

    def gradient(self, slopes: jax.Array) -> Tree:
        return self.loss.pull_back(slopes)


def _relative_weights(weights: Any, rows: int) -> jax.Array:
    """The weights, checked and scaled to mean 1."""
    weights = arrays.as_array(weights, "weights", shape=(rows,))
    require(lambda w: w >= 0, weights, message="weights must be non-negative.")
    require(lambda w: w.sum() > 0, weights, message="weights are all zero, which leaves no rows.")
    weights = sharding.inspectable(weights)
    with sharding.now(weights):
        return arrays.on_device(weights / weights.mean())
