"""The total variation of a sequence."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import complaint, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.chain import prox_of_jumps
from jaxcvx.functions.penalties.entrywise import as_weight
from jaxcvx.functions.penalties.norm import Norm, Subspace, per_weight
from jaxcvx.functions.sets.set import SLACK


class TotalVariation(Norm):
    """Σ weightᵢ·|xᵢ₊₁ − xᵢ|. The weight is a number, or one for each difference. The prox is exact.

    A matrix needs `axis`, along which the differences are taken. The sum over both axes is the
    anisotropic total variation of an image.

    >>> cx.TotalVariation(1.0).prox([0.0, 1.0, 5.0], 1.0).tolist()
    [1.0, 1.0, 4.0]
    """

    weight: jax.Array
    axis: int | None = static()

    def __init__(self, weight: Any = 1.0, *, axis: int | None = None) -> None:
        self.weight = as_weight(weight)
        if self.weight.ndim > 1:
            got = f"got shape {self.weight.shape}"
            raise ValueError(complaint(f"weight must be a number or a vector, {got}."))
        if axis is not None and not hasattr(axis, "__index__"):
            raise TypeError(complaint(f"axis must be an integer, got {axis!r}."))
        self.axis = None if axis is None else operator.index(axis)

    def zeros(self, dtype: Any) -> Tree | None:
        known = self.weight.ndim and self.axis is None
        return jnp.zeros(len(self.weight) + 1, dtype) if known else None

    def check_point(self, x: Tree) -> None:
        shape, axis = getattr(x, "shape", (tree.size(x),)) or (1,), self.axis or 0
        if (self.axis is None and sum(n > 1 for n in shape) > 1) or not -len(shape) <= axis < len(
            shape
        ):
            raise ValueError(
                f"TotalVariation: x has shape {list(shape)}, but axis is {self.axis}; give the axis "
                "along which to take differences. For an image, add the terms for axis=0 and axis=1."
            )
        count = (tree.size(x) if self.axis is None else shape[axis]) - 1
        if self.weight.shape not in ((), (count,)):
            raise ValueError(
                f"TotalVariation: weight has {len(self.weight)} entries, but x has {count} "
                "differences; give one number, or one for each difference."
            )

    def _lines(self, x: Tree) -> tuple[jax.Array, jax.Array, Callable[[jax.Array], Tree]]:
        """x with one sequence in each row; the weight after each entry; and the way back."""
        self.check_point(x)
        flat, restore = tree.ravel(x)
        axis = self.axis or 0
        array = flat if self.axis is None else flat.reshape(getattr(x, "shape", -1))
        moved = jnp.moveaxis(array, axis, -1)
        lines = moved.reshape(-1, moved.shape[-1])
        weights = jnp.broadcast_to(self.weight, lines[:, 1:].shape)
        return (
            lines,
            jnp.pad(weights, ((0, 0), (0, 1))),
            lambda u: restore(jnp.moveaxis(u.reshape(moved.shape), -1, axis).ravel()),
        )

    def __call__(self, x: Tree) -> jax.Array:
        lines, weights, _ = self._lines(x)
        return jnp.sum(weights[:, :-1] * abs(jnp.diff(lines)))

    def subgradient(self, x: Tree) -> Tree:
        lines, weights, restore = self._lines(x)
        pulls = weights * jnp.sign(jnp.roll(lines, -1, axis=1) - lines)
        return restore(jnp.roll(pulls, 1, axis=1) - pulls)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        lines, weights, restore = self._lines(x)
        prices = step_size * weights.ravel()
        return restore(prox_of_jumps(lines.ravel(), prices, prices))

    def unpenalised(self, x: Tree) -> Subspace:
        """The sequences that are constant between zero weights."""
        ends = self._lines(x)[1].ravel() == 0
        run = jnp.cumsum(ends, dtype=jnp.int32) - ends.astype(jnp.int32)

        def means(v: Tree) -> Tree:
            lines, _, restore = self._lines(v)
            sums, counts = (
                jax.ops.segment_sum(u.ravel(), run, len(run)) for u in (lines, jnp.ones_like(lines))
            )
            return restore(sums[run] / counts[run])

        return Subspace(means, run[-1] + 1)

    def dual_norm(self, v: Tree) -> jax.Array:
        lines, weights, _ = self._lines(v)
        sums = abs(jnp.cumsum(lines, axis=1))
        rounding = SLACK * tree.eps(v) * jnp.sum(abs(lines), axis=1, keepdims=True)
        return jnp.max(per_weight(jnp.where((weights == 0) & (sums <= rounding), 0, sums), weights))
