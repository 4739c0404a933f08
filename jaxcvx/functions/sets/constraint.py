"""Sets that are given by equations or inequalities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, complaint, modules, require
from jaxcvx.core.tree import Tree
from jaxcvx.functions.sets.set import Set, own_sizes
from jaxcvx.linear.krylov import arbitrary_vector


class Constraint(Set):
    """residuals(x) ≤ 0, or residuals(x) = 0 if `equality`.

    A subclass gives the residuals, and for each the size of the numbers that it is made from.
    `differentiable` says that they are smooth, and `affine` that they are affine.
    """

    equality = False
    differentiable = True
    affine = True

    def residuals(self, x: Tree) -> jax.Array:
        """One vector. JAX's derivatives of it are gradients or subgradients."""
        raise NotImplementedError

    def residual_sizes(self, x: Tree) -> jax.Array:
        """What each residual is small against."""
        raise NotImplementedError

    def _excesses(self, x: Tree) -> jax.Array:
        return abs(self.residuals(x)) if self.equality else self.residuals(x)

    def worst(self, x: Tree) -> tuple[jax.Array, Tree]:
        """The largest residual (in magnitude, for equations) and a subgradient of it."""
        excesses, pull_back = jax.vjp(self._excesses, x)
        if not excesses.size:
            return tree.number(-jnp.inf, x), tree.zeros_like(x)
        chosen = jax.nn.one_hot(jnp.argmax(excesses), len(excesses), dtype=excesses.dtype)
        return jnp.max(excesses), pull_back(chosen)[0]

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        over = jnp.maximum(self._excesses(x), 0)
        relative = tree.ratio(over, jnp.maximum(self.residual_sizes(x), over))
        return tree.max_abs(over), tree.max_abs(jnp.where(over == jnp.inf, 1, relative))


class _Code(Module):
    """A user's callable, with all that it returns as one vector."""

    fn: Any

    def __call__(self, x: Tree) -> jax.Array:
        leaves = jax.tree.leaves(self.fn(x))
        if not leaves or any(jnp.result_type(u).kind in "bc" for u in leaves):
            raise TypeError(
                "h must return real numbers: write a ≤ b as a − b, not as a comparison."
            )
        return jnp.concatenate([jnp.ravel(tree.number(leaf, x)) for leaf in leaves])

    def hoisted(self, x: Tree) -> _Code:
        return self if isinstance(self.fn, Closure) else _Code(Closure.of(self, x))


class _OfFunction(Constraint):
    """The residuals are h(x), for a `Function` or a callable h."""

    def __init__(self, h: Any, convex: bool, affine: bool, smooth: bool | None) -> None:
        if isinstance(h, type) or not callable(h):
            got = type(h).__name__
            raise TypeError(complaint(f"h must be a cx.Function or a callable, got {got}."))
        known = isinstance(h, Function)
        if known and h.is_set:
            raise TypeError(complaint(f"h is the set {h.name}; add it to the problem as it is."))
        with jax.ensure_compile_time_eval():
            floor = h.floor if known and h.convex else None
        if floor is not None:
            message = "h is positive everywhere, so the set is empty."
            require(lambda least: least <= 0, floor, message=message)
        self.h = h if known else _Code(jax.tree_util.Partial(h))
        self.convex, self.affine = as_flag(convex, "convex"), bool(affine)
        smooth = getattr(self.h, "smooth", True) if smooth is None else smooth
        self.differentiable = as_flag(smooth, "smooth")

    @property
    def shape(self) -> Any:
        return getattr(self.h, "shape", None)

    @property
    def dtype(self) -> Any:
        return getattr(self.h, "dtype", None)

    @property
    def intercept(self) -> bool:
        return bool(getattr(self.h, "intercept", False))

    def zeros(self, dtype: Any) -> Tree | None:
        return self.h.zeros(dtype) if isinstance(self.h, Function) else None

    def check_point(self, x: Tree) -> None:
        if isinstance(self.h, Function):
            self.h.check_point(x)

    def hoisted(self, x: Tree) -> Function:
        return self.replace(h=self.h.hoisted(x))

    def residuals(self, x: Tree) -> jax.Array:
        return (
            value_with_subgradient(self.h, x)[None] if isinstance(self.h, Function) else self.h(x)
        )

    def residual_sizes(self, x: Tree) -> jax.Array:
        # The terms of h's linearisation. Those along x may cancel; along arbitrary directions with
        # entries of the same sizes they do not, and no Jacobian is formed.
        values, slope = jax.linearize(self.residuals, x)
        flat, restore = tree.ravel(x)
        probe = arbitrary_vector(flat)
        probe *= len(flat) ** 0.5 / tree.norm(probe)
        along = slope(x)
        across = sum(abs(slope(restore(p * own_sizes(flat)))) for p in (probe, probe[::-1]))
        return jnp.nan_to_num(abs(values - along) + abs(along) + across, posinf=0)


def value_with_subgradient(f: Function, x: Tree) -> jax.Array:
    """f(x), for which JAX's derivative in x is `f.subgradient` also at a kink."""
    if f.smooth and not any(getattr(node, "host", False) for node in modules(f)):
        return f(x)
    fixed = jax.lax.stop_gradient(x)
    value, slope = f.value_and_subgradient(fixed)
    return value + tree.dot(slope, tree.sub(x, fixed))


class Inequality(_OfFunction):
    """h(x) ≤ 0 in every entry. h is a `Function`, or a callable that returns any arrays.

    A `Function` brings its own declarations. A callable counts as smooth and not convex unless you
    say otherwise, and only convex constraints get a bound.

    >>> disc = cx.Inequality(lambda x: x @ x - 1, convex=True)
    >>> float(disc([0.6, 0.0])), float(disc([2.0, 0.0]))
    (0.0, inf)
    """

    def __init__(
        self, h: Callable[..., Any], *, convex: bool | None = None, smooth: bool | None = None
    ) -> None:
        known = isinstance(h, Function)
        convex = (known and h.convex) if convex is None else convex  # type: ignore[attr-defined]
        super().__init__(h, convex, isinstance(h, Function) and h.linear, smooth)


class Equality(_OfFunction):
    """h(x) = 0 in every entry. Say `convex=True` only if h is affine.

    >>> circle = cx.Equality(lambda x: x @ x - 25)
    >>> float(circle([3.0, 4.0])), float(circle([0.0, 0.0]))
    (0.0, inf)
    """

    equality = True

    def __init__(
        self, h: Callable[..., Any], *, convex: bool | None = None, smooth: bool | None = None
    ) -> None:
        affine = isinstance(h, Function) and h.linear if convex is None else convex
        super().__init__(h, affine, affine, smooth)
