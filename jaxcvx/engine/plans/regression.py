"""A problem seen as a smooth loss of a linear model plus a penalty that working sets can split."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.certificate import Sides
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.rules.intercept import OnCoefficients
from jaxcvx.functions.rules.scaled import Scaled
from jaxcvx.linear import Dense, Sparse
from jaxcvx.linear.operator import along_rows


class Regression(NamedTuple):
    """factor·loss + penalty. A point is one array: the coefficients, and then any intercept."""

    factor: Scalar
    loss: Loss
    penalty: Function

    @staticmethod
    def match(problem: Function) -> Regression | None:
        f, g, constraints = Sides.of(problem)
        factor: Scalar = 1.0
        while isinstance(f, Scaled):
            factor, f = factor * f.factor, f.function
        if constraints or not (
            isinstance(f, Loss) and f.smooth and isinstance(f.X, Dense | Sparse)
        ):
            return None
        if f.intercept != isinstance(g, OnCoefficients):
            return None
        g = g.function if isinstance(g, OnCoefficients) else g
        splits = g.separable or (g.groups is not None and len(g.groups) == f.shape[0])
        return Regression(factor, f, g) if splits and g.convex else None

    @staticmethod
    def of(problem: Function) -> Regression:
        """For a problem that is known to match."""
        return Regression.match(problem)  # type: ignore[return-value]

    @property
    def features(self) -> int:
        return self.loss.shape[0]

    @property
    def size(self) -> int:
        """The rows of a point."""
        return self.features + self.loss.intercept

    def pack(self, x: Tree) -> jax.Array:
        return jnp.concatenate([x[0], x[1][None]]) if self.loss.intercept else x

    def unpack(self, point: jax.Array) -> Tree:
        return (point[:-1], point[-1]) if self.loss.intercept else point

    def penalty_on(self, index: jax.Array | None) -> Function:
        """The penalty of a point's rows at `index`, of which the intercept's is last; or of all."""
        if index is None and not self.loss.intercept:
            return self.penalty
        index = jnp.arange(self.size, dtype=jnp.int32) if index is None else index
        rows, shape = jnp.minimum(index, self.features - 1), self.loss.shape
        part = self.penalty.on_rows(rows, shape) or _Embedded(self.penalty, index, shape)
        return _LastRowFree(part) if self.loss.intercept else part


class _Embedded(Function):
    """A separable or grouped function of some rows, through the whole array with zeros elsewhere."""

    function: Function
    index: jax.Array
    whole: tuple[int, ...] = static()

    @property
    def groups(self) -> Any:
        """Each group is labelled by the place of its first row among those chosen."""
        if (labels := self.function.groups) is None:
            return None
        old, count = jnp.asarray(labels).at[self.index].get(mode="clip"), len(self.index)
        places = jnp.arange(count, dtype=old.dtype)
        return jnp.full(len(labels), count, old.dtype).at[old].min(places)[old]

    def _placed(self, rows: jax.Array, fill: float = 0) -> jax.Array:
        return jnp.full(self.whole, fill, rows.dtype).at[self.index].set(rows, mode="drop")

    def __call__(self, x: Tree) -> jax.Array:
        return self.function.cost(self._placed(x))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        steps = self._placed(jnp.broadcast_to(step_size, x.shape), 0)
        if (labels := self.function.groups) is not None:  # the rows left out get their group's
            steps = jax.ops.segment_max(steps, labels, len(labels))[labels]
        steps = jnp.where(steps > 0, steps, 1)
        return self.function.prox(self._placed(x), steps).at[self.index].get(mode="clip")


class _LastRowFree(Function):
    """A penalty that leaves the last row alone. A mask fuses with its neighbours, as no slice does."""

    function: Any

    @property
    def groups(self) -> Any:
        labels = self.function.groups
        return None if labels is None else labels.at[-1].set(len(labels) - 1)

    @property
    def quadratic(self) -> bool:
        return self.function.quadratic

    def supports(self, operation: str) -> bool:
        return self.function.supports(operation)

    def _last(self, x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(along_rows(jnp.arange(len(x)) == len(x) - 1, x), x.shape)

    def _others(self, x: jax.Array) -> jax.Array:
        return jnp.where(self._last(x), 0, x)

    def __call__(self, x: Tree) -> jax.Array:
        return self.function.cost(self._others(x))

    def subgradient(self, x: Tree) -> Tree:
        return self._others(self.function.subgradient(self._others(x)))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        return jnp.where(self._last(x), x, self.function.prox(self._others(x), step_size))

    def conjugate(self, v: Tree) -> jax.Array:
        return self.function.conjugate(self._others(v))

    def dual_scale(self, v: Tree) -> Scalar:
        return self.function.dual_scale(self._others(v))

    def unpenalised(self, x: Tree) -> Tree:
        free = self.function.unpenalised(x)
        return self._last(x) if free is None else self._last(x) | free


def pooled(penalty: Function, curvatures: jax.Array) -> jax.Array:
    """Positive curvatures, made the same within each group as the prox needs its steps."""
    if (labels := penalty.groups) is None:
        return curvatures
    rows = curvatures.reshape(len(labels), -1).mean(axis=1)
    sums, counts = (
        jax.ops.segment_sum(u, labels, len(labels)) for u in (rows, jnp.ones_like(rows))
    )
    return jnp.broadcast_to(
        along_rows(tree.ratio(sums, counts)[labels], curvatures), curvatures.shape
    )
