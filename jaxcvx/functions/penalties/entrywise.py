"""`L1`, `SquaredL2`, `Box` and every sum of them: one closed form, entry by entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import require, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.rules.ridge import WithRidge
from jaxcvx.functions.sets.set import SLACK, indicator, own_sizes


def as_weight(weight: Any, name: str = "weight") -> jax.Array:
    """A penalty's weight, checked."""
    array = arrays.as_array(weight, name, dtype=arrays.default_dtype())
    got = f", got {weight}" if not array.ndim and not arrays.is_traced(array) else ""
    require(lambda w: w >= 0, array, message=f"{name} must be non-negative{got}.")
    return array


def check_broadcast(name: str, argument: str, extent: tuple[int, ...], x: Tree) -> None:
    """Raise unless an array of shape `extent` gives one number for each entry of x."""
    shape = getattr(x, "shape", (tree.size(x),))
    pairs = zip(extent[::-1], shape[::-1], strict=False)
    if len(extent) > len(shape) or any(m not in (1, n) for m, n in pairs):
        raise ValueError(
            f"{name}: {argument} has shape {list(extent)}, but x has shape {list(shape)}; give one "
            "number, or one for each entry."
        )


def rows_of(part: Any, index: jax.Array, shape: tuple[int, ...]) -> Any:
    """Some rows of an optional array that broadcasts to `shape`."""
    return part if part is None or not part.ndim else jnp.broadcast_to(part, shape)[index]


def _combine(rule: Callable[..., Any], a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else rule(a, b)


class Entrywise(Function):
    """Σ l1ᵢ·|xᵢ| + l2ᵢ/2·xᵢ² on lower ≤ x ≤ upper. A part that is absent is None.

    Each part is a number or an array that broadcasts to x. For a pytree x, an array has one entry
    for each entry of x, in the order of the leaves.
    """

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    bounded: bool = static(default=False)

    convex = True
    separable = True

    @property
    def smooth(self) -> bool:
        return self.l1 is None and not self._constrains

    quadratic = smooth

    @property
    def is_set(self) -> bool:
        return self.l1 is None and self.l2 is None

    floor = 0.0

    @property
    def smoothness(self) -> Any:
        return jnp.max(self.l2) if self.smooth else None

    @property
    def strong_convexity(self) -> Any:
        return None if self.l2 is None else jnp.min(self.l2)

    @property
    def _constrains(self) -> bool:
        return self.lower is not None

    @property
    def _extent(self) -> tuple[int, ...]:
        parts = self.l1, self.l2, self.lower, self.upper
        return jnp.broadcast_shapes(*(part.shape for part in parts if part is not None))

    def zeros(self, dtype: Any) -> Tree | None:
        return jnp.zeros(self._extent, dtype) if self._extent else None

    def check_point(self, x: Tree) -> None:
        names = "weight", "weight", "lower", "upper"
        for argument, part in zip(names, (self.l1, self.l2, self.lower, self.upper), strict=True):
            if part is not None:
                check_broadcast(self.name, argument, part.shape, x)

    def _entries(self, x: Tree) -> tuple[Any, Callable[[jax.Array], Tree], Entrywise]:
        """x as one array, the way back, and the parts in the shape of that array."""
        self.check_point(x)
        array, restore = (x, lambda u: u) if isinstance(x, jax.Array) else tree.ravel(x)
        parts = {k: getattr(self, k) for k in ("l1", "l2", "lower", "upper")}
        wide = jax.tree.map(lambda part: jnp.broadcast_to(part, array.shape), parts)
        return array, restore, self.replace(**wide)

    def _costs(self, u: jax.Array) -> Any:
        absolute = 0 if self.l1 is None else self.l1 * abs(u)
        return absolute + (jnp.zeros_like(u) if self.l2 is None else self.l2 / 2 * u * u)

    def _shrink(self, u: jax.Array, step_size: Any) -> jax.Array:
        if self.l1 is None:
            return u
        threshold = step_size * self.l1
        # Not clip: at a threshold of 0 its tie would halve the derivative.
        return jnp.where(abs(u) >= threshold, u - jnp.sign(u) * threshold, 0 * abs(u))

    def _clip(self, u: jax.Array) -> jax.Array:
        if not self._constrains:
            return u
        return jnp.where(u < self.lower, self.lower, jnp.where(u > self.upper, self.upper, u))

    def cost(self, x: Tree) -> jax.Array:
        u, _, parts = self._entries(x)
        return jnp.sum(parts._costs(u))

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        if not self._constrains:
            return super().violation(x)
        u, _, parts = self._entries(x)
        nearest = parts._clip(u)
        shares = tree.ratio(u - nearest, jnp.maximum(own_sizes(u), abs(nearest)))
        return tree.max_abs(u - nearest), tree.max_abs(shares)

    def __call__(self, x: Tree) -> jax.Array:
        return self.cost(x) + (indicator(self.violation(x)[1]) if self._constrains else 0)

    def subgradient(self, x: Tree) -> Tree:
        u, restore, parts = self._entries(x)
        kink = 0 if parts.l1 is None else parts.l1 * jnp.sign(u)
        return restore(kink + (jnp.zeros_like(u) if parts.l2 is None else parts.l2 * u))

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        u, restore, parts = self._entries(x)
        step = step_size if isinstance(step_size, int | jax.Array) else tree.flat(step_size)
        u = parts._shrink(u, step)
        return restore(parts._clip(u if parts.l2 is None else u / (1 + step * parts.l2)))

    def supports(self, operation: str) -> bool:
        return self.is_set if operation in ("project", "lmo") else super().supports(operation)

    def project(self, x: Tree) -> Tree:
        return self.prox(x, 1) if self.is_set else super().project(x)

    def lmo(self, direction: Tree) -> Tree:
        if not self.is_set:
            return super().lmo(direction)
        d, restore, box = self._entries(direction)
        return restore(jnp.where(d > 0, box.lower, jnp.where(d < 0, box.upper, box._clip(0 * d))))

    def _open_sides(self, v: jax.Array) -> Any:
        """Where ⟨v, u⟩ meets neither a bound nor a square as u grows in the direction of v."""
        unbounded = jnp.ones(v.shape, bool)
        if self._constrains:
            unbounded = jnp.where(v > 0, self.upper == jnp.inf, self.lower == -jnp.inf)
        return unbounded if self.l2 is None else unbounded & (self.l2 == 0)

    def conjugate(self, v: Tree) -> jax.Array:
        v, _, parts = self._entries(v)
        excess, open_sides = parts._shrink(v, 1), parts._open_sides(v)
        allowed = 0 if parts.l1 is None else SLACK * tree.eps(v) * parts.l1
        far = jnp.where((excess == 0) | open_sides, 0, jnp.copysign(jnp.inf, excess))
        peak = parts._clip(far if parts.l2 is None else tree.ratio(excess, parts.l2, far))
        values = jnp.where(
            open_sides & (abs(excess) > allowed), jnp.inf, v * peak - parts._costs(peak)
        )
        return jnp.sum(values)

    def dual_scale(self, v: Tree) -> Scalar:
        v, _, parts = self._entries(v)
        room = tree.ratio(0 if parts.l1 is None else parts.l1, abs(v), 1)
        return jnp.min(jnp.where(parts._open_sides(v), room, 1), initial=1)

    def unpenalised(self, x: Tree) -> Tree | None:
        if not self._extent:
            return None
        u, _, parts = self._entries(x)
        free = parts._open_sides(jnp.ones_like(u)) & parts._open_sides(-jnp.ones_like(u))
        free = free if parts.l1 is None else free & (parts.l1 == 0)
        return jax.tree.map(lambda leaf: leaf > 0, tree.ravel(x)[1](free.ravel().astype(u.dtype)))

    def on_rows(self, index: jax.Array, shape: tuple[int, ...]) -> Function:
        return self.replace(
            **{k: rows_of(getattr(self, k), index, shape) for k in ("l1", "l2", "lower", "upper")}
        )

    def merge(self, other: Function) -> Function | None:
        if isinstance(other, Entrywise):
            return Entrywise(
                _combine(jnp.add, self.l1, other.l1),
                _combine(jnp.add, self.l2, other.l2),
                _combine(jnp.maximum, self.lower, other.lower),
                _combine(jnp.minimum, self.upper, other.upper),
                self.bounded or other.bounded,
            )
        plain_ridge = self.smooth and not self._extent
        if plain_ridge and other.convex and other.supports("prox") and not other.smooth:
            return WithRidge(other, self.l2)
        return None

    def scaled(self, factor: Scalar) -> Function:
        with jax.ensure_compile_time_eval():
            l1, l2 = jax.tree.map(lambda w: jnp.asarray(factor, w.dtype) * w, (self.l1, self.l2))
        return self.replace(l1=l1, l2=l2)

    def empty(self, x: Tree = None) -> Any:
        return jnp.any(self.lower > self.upper) if self._constrains else False


class L1(Entrywise):
    """Σ weightᵢ·|xᵢ|. The weight is a number, or one for each coordinate.

    >>> cx.L1(1.0).prox([3.0, -0.5], 1.0).tolist()
    [2.0, 0.0]
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(l1=as_weight(weight))

    @property
    def weight(self) -> jax.Array:
        return self.l1


class SquaredL2(Entrywise):
    """Σ weightᵢ/2·xᵢ². The weight is a number, or one for each coordinate.

    >>> float(cx.SquaredL2(2.0)([3.0, 4.0]))
    25.0
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(l2=as_weight(weight))

    @property
    def weight(self) -> jax.Array:
        return self.l2
