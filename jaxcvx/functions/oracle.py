"""The user's own function, known by its values and subgradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.closure import Closure
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.module import modules
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.autodiff import UserFunction


class Linearisation(NamedTuple):
    """f(u) ≥ value + ⟨subgradient, u − x⟩ − error, for all u."""

    value: jax.Array
    subgradient: Tree
    error: jax.Array


class Oracle(UserFunction):
    """A function for which `fn(x, *args)` returns (value, subgradient) or (value, subgradient, ε).

    With ε the promise is f(u) ≥ value + ⟨subgradient, u − x⟩ − ε for all u, and every bound is
    lowered to match. With `host=True`, `fn` gets NumPy arrays and may run any code without side
    effects, also under `jit` and `vmap`, where it is called once for each point. A value in a
    coarser dtype than that of x has its rounding added to ε.

    >>> def distance(x, d):
    ...     return np.abs(x - d).sum(), np.sign(x - d)
    >>> f = cx.Oracle(distance, [1.0, 2.0], host=True)
    >>> jax.jit(jax.vmap(f))(jnp.array([[0.0, 0.0], [1.0, 3.0]])).tolist()
    [3.0, 1.0]
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *args: Any,
        host: bool = False,
        convex: bool = True,
        smooth: bool = False,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar | None = None,
        lipschitz: Scalar | None = None,
    ) -> None:
        super().__init__(fn, args, convex, smooth, smoothness, strong_convexity)
        self.host = arrays.as_flag(host, "host")
        self.lipschitz = None if lipschitz is None else arrays.as_number(lipschitz, "lipschitz")

    def _ask(self, x: Tree) -> Linearisation:
        if not self.host:
            return _read(self.fn(x, *self.args), x, jnp)
        inputs = self.fn, x, self.args
        if not arrays.is_traced(inputs):
            return jax.tree.map(arrays.on_device, _on_host(*inputs))
        number = tree.number(0, x)
        like = jax.eval_shape(lambda: Linearisation(number, x, number))
        return jax.pure_callback(_on_host, like, *inputs, vmap_method="sequential")

    def __call__(self, x: Tree) -> jax.Array:
        if not self.host:
            return self._ask(x).value
        # JAX cannot see into the host's code, so `jax.grad` is handed the subgradient.
        fixed = lax.stop_gradient(x)
        value, subgradient, _ = self._ask(fixed)
        finite = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), subgradient)
        return value + tree.dot(finite, tree.sub(x, fixed))

    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        return self._ask(x)[:2]

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        value, slope, error = self._ask(x)
        return Evaluation.by_tangent(x, value - error, slope, None, abs(value))._replace(
            value=value
        )

    def hoisted(self, x: Tree) -> Function:
        if self.host or isinstance(self.fn, Closure):
            return self
        return self.replace(fn=Closure.of(self._ask, x), args=())


def _on_host(fn: Callable[..., Any], x: Tree, args: Any) -> Linearisation:
    x, args = jax.tree.map(np.array, x), jax.tree.map(np.asarray, args)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(x)):
        # A lane that diverged must not make the user's code raise, which would end every lane.
        return _read((np.nan, jax.tree.map(lambda u: np.full_like(u, np.nan), x)), x, np)
    return _read(fn(x, *args), x, np)


def _read(answer: Any, x: Tree, xp: Any) -> Linearisation:
    """What `fn` returned, checked and in the dtype of x."""
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise TypeError(
            "Oracle: fn must return (value, subgradient) or (value, subgradient, error), got "
            f"{type(answer).__name__}. For a function that returns only its value, use Autodiff."
        )
    value, subgradient, error = (*answer, 0)[:3]

    def checked(item: Any, name: str, shape: tuple[int, ...]) -> Any:
        array = arrays.numeric(item, f"Oracle: the {name}")
        if array.shape != shape:
            raise ValueError(f"Oracle: the {name} has shape {array.shape}, but {shape} is needed.")
        return xp.asarray(array, tree.dtype(x))

    leaves = jax.tree.leaves(x)
    structure: Any = jax.tree.structure(x)
    try:
        parts = structure.flatten_up_to(subgradient)
    except (TypeError, ValueError):
        raise ValueError(
            f"Oracle: the subgradient needs the structure of x, {structure}."
        ) from None
    parts = [checked(g, "subgradient", u.shape) for g, u in zip(parts, leaves, strict=True)]
    error = checked(error, "error", ())
    error = xp.where(error < 0, xp.zeros_like(error), error)  # a negative ε would raise the bound
    given, value = getattr(value, "dtype", tree.dtype(x)), checked(value, "value", ())
    if jnp.issubdtype(given, jnp.floating) and given.itemsize < tree.dtype(x).itemsize:
        # Work in a coarser precision than that of x is inexact by its own rounding.
        size = abs(value) + sum(abs(g * u).sum() for g, u in zip(parts, leaves, strict=True))
        error = xp.asarray(error + 2 * float(jnp.finfo(given).eps) * size, error.dtype)
    return Linearisation(value, structure.unflatten(parts), error)


def holds_oracle(f: Function) -> bool:
    """Whether some part of f is an `Oracle`, which may be inexact and has no second derivative."""
    return any(isinstance(node, Oracle) for node in modules(f))


def linearise(f: Function, x: Tree) -> Linearisation:
    """The value and a subgradient of any function, with the error of the oracles inside it."""
    if not holds_oracle(f):
        value, slope = f.value_and_subgradient(x)
        return Linearisation(value, slope, tree.number(0, x))
    value, _, (slope, offset, _) = f.evaluate(x)
    error = value - tree.dot(slope, x) - offset(tree.number(1, x))
    return Linearisation(value, slope, jnp.maximum(error, 0))
