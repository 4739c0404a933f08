"""`Function`: what every term of a problem can do, and what it declares about itself."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_point, cast, point_dtype
from jaxcvx.core.capabilities import Bounding, Combining, Decomposable, Shaped, Summed
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree

_POINT_OPERATIONS = (
    "__call__",
    "subgradient",
    "value_and_subgradient",
    "prox",
    "conjugate",
    "project",
    "lmo",
)


def algebra() -> Any:
    """The rules behind `+`, `*` and `@`. They are made of functions, so they live a layer above."""
    from jaxcvx.functions import rules

    return rules


def _in_one_dtype(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Let an operation take lists and NumPy arrays, and see itself in the dtype of its point."""

    @functools.wraps(operation)
    def wrapped(self: Function, x: Tree, *args: Any, **kwargs: Any) -> Any:
        x = as_point(x, point_dtype(x) or self.dtype)
        args, kwargs = cast((args, kwargs), tree.dtype(x))
        return operation(cast(self, tree.dtype(x)), x, *args, **kwargs)

    return wrapped


class _Declarations:
    """The defaults. They stand outside `Module`, where annotations would make them fields."""

    convex: Any = False
    nonconvex: Any = False
    smooth: Any = False
    smoothness: Any = None
    lipschitz: Any = None
    strong_convexity: Any = None
    floor: Any = None
    quadratic: Any = False
    linear: Any = False
    polyhedral: Any = False
    separable: Any = False
    groups: Any = None
    is_set: Any = False
    bounded: Any = False
    n_terms: Any = None
    intercept: Any = False
    shape: Any = None
    dtype: Any = None


class Function(Module, _Declarations, Bounding, Shaped, Decomposable, Summed, Combining):
    """A function of a pytree `x`. Subclass it, write `__call__`, and add what else is cheap.

    >>> class Exponential(cx.Function):
    ...     convex = True
    ...     smooth = True
    ...     def __call__(self, x):
    ...         return jnp.sum(jnp.exp(x))
    >>> sol = cx.solve(Exponential() + cx.Linear([-1.0]) + cx.Box(-2, 3), x0=[2.0])
    >>> bool(sol.certified), round(float(sol.value), 4)
    (True, 1.0)

    Declarations, as class attributes or properties:

    - `convex`, `smooth`: only a sum of convex terms gets a bound. `nonconvex`: known not to be.
    - `smoothness`, `lipschitz`: Lipschitz constants of the gradient and of f, or None.
    - `strong_convexity`: the modulus, or None.
    - `floor`: a number that f never goes below, or None.
    - `quadratic`, `linear`: the Hessian is constant; it is zero.
    - `polyhedral`: the largest of finitely many affine functions, so that cuts become exact.
    - `separable`: a sum over the entries of x, so `prox` takes one step size for each.
    - `groups`: for a sum over groups of the rows of x, each row's label, counted from 0. `prox` then
      takes one step size for each entry, as long as it is the same within a group.
    - `is_set`, `bounded`: an indicator function; one whose domain is compact.
    - `n_terms`: the number of terms of a finite sum, or None.
    - `intercept`: x is a pair (coefficients, intercept).
    - `shape`, `dtype`: the shape of x (of the coefficients, with an intercept) and the dtype of the
      data, or None where the function does not fix them.

    The inherited methods are what the library asks of a term. Their defaults are always right.
    """

    __array_ufunc__ = None  # makes NumPy hand `numpy_scalar * f` to `__rmul__`

    def __init_subclass__(cls) -> None:
        for name in _POINT_OPERATIONS:
            if name in vars(cls):
                setattr(cls, name, _in_one_dtype(vars(cls)[name]))
        super().__init_subclass__()

    def __call__(self, x: Tree) -> jax.Array:
        """The value; infinite outside the domain."""
        raise self._lacks("value")

    @_in_one_dtype
    def subgradient(self, x: Tree) -> Tree:
        """An element of the subdifferential. By default, what `jax.grad` gives."""
        return self.value_and_subgradient(x)[1]

    @_in_one_dtype
    def value_and_subgradient(self, x: Tree) -> tuple[jax.Array, Tree]:
        """Both at once, for functions that can share work between them."""
        if type(self).subgradient is not Function.subgradient:
            return self(x), self.subgradient(x)
        return jax.value_and_grad(self.__call__)(x)

    def prox(self, x: Tree, step_size: Scalar) -> Tree:
        """argmin over u of f(u) + ‖u − x‖² / (2·step_size)."""
        raise self._lacks("prox")

    def scaled_prox(self, x: jax.Array, step_sizes: jax.Array) -> jax.Array:
        """For a function that is not separable: `prox` with a step size for each entry of an array."""
        raise self._lacks("scaled_prox")

    def conjugate(self, v: Tree) -> jax.Array:
        """sup over x of ⟨v, x⟩ − f(x)."""
        raise self._lacks("conjugate")

    def project(self, x: Tree) -> Tree:
        """For a set: its nearest point."""
        raise self._lacks("project")

    def lmo(self, direction: Tree) -> Tree:
        """For a set: a point of it that minimises ⟨direction, ·⟩."""
        raise self._lacks("lmo")

    def supports(self, operation: str) -> bool:
        """Whether the function has an optional operation, such as "prox" or "conjugate"."""
        return getattr(type(self), operation, None) is not getattr(Function, operation, None)

    @property
    def name(self) -> str:
        """What error messages call this term."""
        return type(self).__name__

    def _lacks(self, operation: str) -> TypeError:
        return TypeError(f"{self.name} has no cheap {operation}.")

    def __add__(self, other: Any) -> Function:
        return algebra().add(self, other)

    def __radd__(self, other: Any) -> Function:
        return algebra().add(other, self)

    def __sub__(self, constant: Any) -> Function:
        if not isinstance(constant, numbers.Number | jax.Array):
            raise TypeError("Only a number can be subtracted: a difference is not convex.")
        return self + (-constant)  # type: ignore[operator]

    def __neg__(self) -> Function:
        return -1.0 * self

    def __mul__(self, factor: Any) -> Function:
        return algebra().scale(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Function:
        return self * (1 / divisor)

    def __matmul__(self, matrix: Any) -> Function:
        return algebra().Composed(self, matrix)
