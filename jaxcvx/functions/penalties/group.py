"""The group lasso and the sparse-group lasso."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.module import complaint, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.penalties.entrywise import Entrywise, as_weight, check_broadcast, rows_of
from jaxcvx.functions.penalties.norm import Norm, mask_like, per_weight, shrink, times


class Grouped(Norm):
    """Σ weight_g·‖x_g‖₂ + Σ l1ᵢ·|xᵢ|, where l1 may be None.

    `groups` holds a label from 0 to `n_groups` − 1 for each row of x. `weight` is a number or one
    for each group, and `l1` is a number or broadcasts to x. The prox also takes a step size for
    each entry, if it is the same within each group.
    """

    weight: jax.Array
    groups: jax.Array = dataclasses.field()  # without the default of `Function`
    n_groups: int = static()
    l1: Any = None

    def zeros(self, dtype: Any) -> Tree:
        return jnp.zeros(self.groups.shape, dtype)

    def check_point(self, x: Tree) -> None:
        count = len(self.groups)
        if getattr(x, "shape", ())[:1] != (count,) and tree.size(x) != count:
            got = jax.tree.map(lambda leaf: list(leaf.shape), x)
            raise ValueError(
                f"{self.name}: groups has {count} labels, but x has shape {got}; give one label "
                "for each entry, or for each row."
            )
        if self.l1 is not None:
            check_broadcast(self.name, "l1", self.l1.shape, x)

    def _rows(self, x: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """x as a matrix with one row for each label, and the way back."""
        self.check_point(x)
        flat, restore = tree.ravel(x)
        return flat.reshape(len(self.groups), -1), lambda rows: restore(rows.ravel())

    def _as_rows(self, part: Any, x: Tree) -> jax.Array:
        """A number, or something with an entry for each entry of x, to go with `_rows`."""
        part = jnp.asarray(part) if isinstance(part, int | float | jax.Array) else tree.flat(part)
        if not part.ndim:
            return part
        shape = getattr(x, "shape", (tree.size(x),))
        return jnp.broadcast_to(part, shape).reshape(len(self.groups), -1)

    def _sums(self, rows: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(jnp.sum(rows, axis=1), self.groups, self.n_groups)

    def _norms(self, rows: jax.Array) -> jax.Array:
        return tree.safe_sqrt(self._sums(rows * rows))

    def _spread(self, values: jax.Array) -> jax.Array:
        """From one value for each group to a column with one for each row."""
        return values[self.groups, None] if values.ndim else values

    def __call__(self, x: Tree) -> jax.Array:
        rows, _ = self._rows(x)
        value = jnp.sum(self.weight * self._norms(rows))
        return value if self.l1 is None else value + jnp.sum(self._as_rows(self.l1, x) * abs(rows))

    def subgradient(self, x: Tree) -> Tree:
        rows, restore = self._rows(x)
        slope = rows * self._spread(tree.ratio(self.weight, self._norms(rows)))
        return restore(
            slope + (0 if self.l1 is None else self._as_rows(self.l1, x) * jnp.sign(rows))
        )

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        rows, restore = self._rows(x)
        step = self._as_rows(step_size, x)
        if self.l1 is not None:
            rows = shrink(rows, step * self._as_rows(self.l1, x))
        norms, threshold = self._spread(self._norms(rows)), step * self._spread(self.weight)
        return restore(jnp.where(norms < threshold, 0, rows * (1 - tree.ratio(threshold, norms))))

    def dual_norms(self, v: Tree) -> jax.Array:
        """The dual norm of each group. A group of x may be zero where that of the gradient is ≤ 1."""
        size = abs(self._rows(v)[0])
        if self.l1 is None:
            unit = lax.stop_gradient(jnp.max(size))  # the squares of a tiny v would vanish
            return per_weight(unit * self._norms(tree.ratio(size, unit)), self.weight)
        size, l1, weight = lax.stop_gradient((size, self._as_rows(self.l1, v), self.weight))

        def attained(u: jax.Array) -> jax.Array:
            return per_weight(self._sums(u * size), weight * self._norms(u) + self._sums(l1 * u))

        def improve(carry: Any) -> Any:
            # Dinkelbach's iteration for the largest ⟨v, u⟩ / f(u). It is Newton's method on
            # ‖shrink(v / level, l1)‖ = weight, and rises to the root.
            level = carry[0]
            u = jnp.maximum(tree.ratio(size, self._spread(level)) - l1, 0)
            return jnp.maximum(level, attained(u)), level

        start = attained(size)
        return lax.while_loop(
            lambda carry: any_lane(jnp.any(carry[0] > carry[1])), improve, (start, 0 * start - 1)
        )[0]

    def dual_norm(self, v: Tree) -> jax.Array:
        return jnp.max(self.dual_norms(v))

    def unpenalised(self, x: Tree) -> Tree | None:
        if not self.weight.ndim and (self.l1 is None or not self.l1.ndim):
            return None
        total = self._spread(self.weight) + (0 if self.l1 is None else self._as_rows(self.l1, x))
        return mask_like(x, jnp.broadcast_to(total == 0, self._rows(x)[0].shape))

    def on_rows(self, index: jax.Array, shape: tuple[int, ...]) -> Function:
        # A group's new label is the place of its first row among those chosen.
        old, count = self.groups[index], len(index)
        places = jnp.arange(count, dtype=old.dtype)
        labels = jnp.full(self.n_groups, count, old.dtype).at[old].min(places)[old]
        weight = self.weight[old] if self.weight.ndim else self.weight
        return Grouped(weight, labels, count, rows_of(self.l1, index, shape))

    def merge(self, other: Function) -> Function | None:
        if not isinstance(other, Entrywise) or other.l2 is not None or other.lower is not None:
            return None
        l1 = other.l1 if self.l1 is None else self.l1 + other.l1
        return Grouped(self.weight, self.groups, self.n_groups, l1)

    def scaled(self, factor: Scalar) -> Function:
        weight, l1 = jax.tree.map(lambda w: times(factor, w), (self.weight, self.l1))
        return self.replace(weight=weight, l1=l1)


def _read_groups(weight: Any, groups: Any) -> tuple[jax.Array, jax.Array, int]:
    if groups is None:
        raise TypeError(complaint("groups is needed: one integer label for each coordinate."))
    if arrays.is_traced(groups):
        raise TypeError(complaint("groups shapes the program, so it cannot be traced or swept."))
    labels = arrays.numeric(groups, "groups")
    if (
        not labels.ndim
        or not labels.size
        or not np.all(np.isfinite(labels) & (labels == labels // 1))
    ):
        raise ValueError(complaint("groups must hold one integer label for each coordinate."))
    distinct, index = np.unique(labels.ravel(), return_inverse=True)
    weight = as_weight(weight)
    if weight.shape not in ((), distinct.shape):
        got = f"weight has shape {weight.shape}, but there are {len(distinct)} groups"
        raise ValueError(complaint(f"{got}; give one number, or one for each group."))
    return weight, arrays.on_device(index, np.int32), len(distinct)


class GroupL2(Grouped):
    """Σ weight_g·‖x_g‖₂ over groups that do not overlap.

    `groups` has an integer label for each entry of x, or for each row of a matrix x. The weight is
    a number, or one for each group in the order of the labels.

    >>> cx.GroupL2(2.5, [0, 0, 1]).prox([3.0, 4.0, 1.0], 1.0).tolist()
    [1.5, 2.0, 0.0]
    """

    def __init__(self, weight: Any = 1.0, groups: Any = None) -> None:
        super().__init__(*_read_groups(weight, groups))


class SparseGroupL1(Grouped):
    """The sparse-group lasso, `GroupL2(weight, groups) + L1(l1)`. That sum works just as well.

    >>> cx.SparseGroupL1(2.5, [0, 0, 0], l1=1.0).prox([4.0, 5.0, 0.5], 1.0).tolist()
    [1.5, 2.0, 0.0]
    """

    def __init__(self, weight: Any = 1.0, groups: Any = None, *, l1: Any = 1.0) -> None:
        super().__init__(*_read_groups(weight, groups), as_weight(l1, "l1"))
