"""The user's own functions, differentiated by JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import arrays, tree
from jaxcvx.core.capabilities import Batch
from jaxcvx.core.closure import Closure
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, complaint, require, static
from jaxcvx.core.tree import Scalar, Tree


class UserFunction(Function):
    """Python code `fn(x, *args)` with the user's word on what kind of function it is."""

    fn: Any
    args: Any
    dtype: Any = static()

    intercept = None  # takes x as it comes, with or without an intercept

    def __init__(
        self,
        fn: Callable[..., Any],
        args: tuple[Any, ...],
        convex: bool,
        smooth: bool,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(complaint(f"fn must be callable, got {type(fn).__name__}."))
        self.fn = jax.tree_util.Partial(fn)
        self.args = jax.tree.map(_as_argument, args, is_leaf=arrays.is_array_like)
        self.dtype = arrays.declared_dtype(*jax.tree.leaves(args))
        self.convex = arrays.as_flag(convex, "convex")
        self.smooth = arrays.as_flag(smooth, "smooth")
        self.smoothness, self.strong_convexity = (
            None if value is None else arrays.as_number(value, name)
            for name, value in (("smoothness", smoothness), ("strong_convexity", strong_convexity))
        )

    def _checked(self, x: Tree, *args: Any) -> Any:
        """`fn`, with its result checked and in the dtype of x."""
        value = self.fn(x, *args)
        if not hasattr(value, "shape") and not isinstance(value, int | float):
            raise TypeError(f"{self.name}: fn must return one number, got {type(value).__name__}.")
        if jnp.shape(value) or jnp.iscomplexobj(value):
            raise ValueError(
                f"{self.name}: fn must return one real number, got {jax.typeof(value).str_short()}."
            )
        return tree.number(value, x)


def _as_argument(leaf: Any) -> Any:
    if arrays.is_array_like(leaf) or hasattr(leaf, "__array__"):
        return arrays.on_device(
            leaf if isinstance(leaf, jax.Array) else arrays.numeric(leaf, "args")
        )
    return leaf


class Autodiff(UserFunction):
    """x ↦ fn(x, *args), for any JAX function. A bare callable in a problem means the same.

    jaxcvx cannot see whether `fn` is convex: say `convex=True` to get a bound. A known Lipschitz
    constant of the gradient (`smoothness`) saves the line search.

    >>> f = cx.Autodiff(lambda x, d: jnp.sum((x - d) ** 2), [3.0, -1.0], convex=True)
    >>> cx.solve(f + cx.Box(0, 2), x0=[0.0, 0.0]).x.tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *args: Any,
        convex: bool = False,
        smooth: bool = True,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar | None = None,
    ) -> None:
        super().__init__(fn, args, convex, smooth, smoothness, strong_convexity)

    def __call__(self, x: Tree) -> jax.Array:
        return self._checked(x, *self.args)

    def hoisted(self, x: Tree) -> Function:
        if isinstance(self.fn, Closure):
            return self
        return self.replace(fn=Closure.of(self.__call__, x), args=())


class FiniteSum(UserFunction):
    """The mean of fn(x, row) over the leading axis of `data`, an array or a pytree of arrays.

    Incremental methods draw its rows. `smoothness` bounds the gradient's Lipschitz constant for
    every row; without it they estimate one.

    >>> f = cx.FiniteSum(lambda x, row: jnp.sum((x - row) ** 2), [[1.0], [2.0], [6.0]])
    >>> round(float(cx.solve(f, cx.SAGA(), x0=[0.0]).x[0]), 3)
    3.0
    """

    def __init__(
        self,
        fn: Callable[[Tree, Any], Any],
        data: Any,
        *,
        convex: bool = False,
        smooth: bool = True,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar | None = None,
    ) -> None:
        for leaf in jax.tree.leaves(data, is_leaf=arrays.is_array_like):
            values = arrays.numeric(leaf, "data")
            if arrays.is_float(values):
                require(arrays.all_finite, values, message="data contains NaN or infinity.")
        super().__init__(fn, (data,), convex, smooth, smoothness, strong_convexity)
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(self.args)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(self.args)]
            raise ValueError(
                f"FiniteSum: every array in data needs the same number of rows, at least one; "
                f"got shapes {shapes}."
            )

    @property
    def n_terms(self) -> int:
        return len(jax.tree.leaves(self.args)[0])

    def __call__(self, x: Tree) -> jax.Array:
        return jnp.mean(jax.vmap(self._checked, (None, 0))(x, *self.args))

    def hoisted(self, x: Tree) -> Function:
        if isinstance(self.fn, Closure):
            return self
        row = jax.tree.map(lambda u: jax.ShapeDtypeStruct(u.shape[1:], u.dtype), self.args[0])
        return self.replace(fn=Closure.of(self._checked, x, row))

    def batch(self, index: jax.Array | None) -> Batch:
        if index is None:
            return _FiniteSumBatch(self)
        return _FiniteSumBatch(self.replace(args=jax.tree.map(lambda u: u[index], self.args)))

    def term_smoothness(self) -> jax.Array | None:
        return self.smoothness


class _FiniteSumBatch(Module):
    """Rows of a `FiniteSum`. Nothing is known of their form, so a slope is a whole gradient."""

    rows: FiniteSum

    def __call__(self, x: Tree) -> jax.Array:
        return self.rows(x)

    @property
    def smoothness(self) -> Any:
        return self.rows.smoothness

    def slopes(self, x: Tree, step_size: Scalar | None = None) -> Tree:
        if step_size is not None:
            raise TypeError("The rows of a FiniteSum have no prox; use proximal=False.")
        return jax.vmap(jax.grad(self.rows._checked), (None, 0))(x, *self.rows.args)

    def gradient(self, slopes: Tree) -> Tree:
        return jax.tree.map(lambda u: jnp.sum(u, axis=0), slopes)


def as_function(problem: Any, name: str = "problem") -> Function:
    """A `Function` as it is, and a bare callable as `Autodiff`."""
    if isinstance(problem, Function):
        return problem
    if isinstance(problem, type) or not callable(problem):
        got = (
            f"the class {problem.__name__}" if isinstance(problem, type) else type(problem).__name__
        )
        raise TypeError(f"{name} must be a cx.Function or a callable, got {got}.")
    return Autodiff(problem)
