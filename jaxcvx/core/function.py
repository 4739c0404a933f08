"""`Function`: what every term of a problem can do, and what it declares about itself."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_point, cast, point_dtype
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


class Minorant(NamedTuple):
    """Affine functions below f: f(u) ≥ offset(s) + s·⟨slope, u⟩ for all u, and each s in [0, 1].

    `offset` is −∞ at an s for which nothing is known. `size` is the magnitude of the numbers that
    the offset was computed from, which sets its rounding error.
    """

    slope: Tree
    offset: Callable[[Scalar], jax.Array]
    size: Scalar


class Evaluation(NamedTuple):
    """What a certificate learns of f at a point."""

    value: jax.Array
    gradient: Tree
    minorant: Minorant

    @staticmethod
    def by_tangent(x: Tree, value: jax.Array, slope: Tree, floor: Any, size: Scalar) -> Evaluation:
        """With the tangent at x as the minorant, and its blends with a `floor` if there is one."""
        offset = value - tree.dot(slope, x)

        def blend(s: Scalar) -> jax.Array:
            if floor is None:
                return jnp.where(s == 1, offset, -jnp.inf)
            return s * offset + (1 - s) * floor

        return Evaluation(value, slope, Minorant(slope, blend, size + tree.abs_dot(slope, x)))

    def times(self, factor: Scalar) -> Evaluation:
        """The same of factor·f."""
        slope, offset, size = self.minorant
        below = Minorant(
            tree.scale(factor, slope), lambda s: factor * offset(s), abs(factor) * size
        )
        return Evaluation(factor * self.value, tree.scale(factor, self.gradient), below)


class Batch(Protocol):
    """Some terms of a finite sum f = mean of fᵢ."""

    def __call__(self, x: Tree) -> jax.Array:
        """The mean of these terms."""

    @property
    def smoothness(self) -> Any:
        """That of their mean, or None."""

    def slopes(self, x: Tree, step_size: Scalar | None = None) -> Tree:
        """What to remember of each ∇fᵢ(x), with a leading axis over the terms.

        With a step size t, the gradient is taken at the prox of t·fᵢ and not at x.
        """

    def gradient(self, slopes: Tree) -> Tree:
        """The sum of the gradients that `slopes` stand for. It is linear in them."""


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


class Function(Module, _Declarations):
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

    # What certificates ask of a function. The defaults are right for any convex function.

    def cost(self, x: Tree) -> jax.Array:
        """The value with any constraint left out."""
        return tree.number(0, x) if self.is_set else self(x)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        """The largest constraint violation, absolute and relative to the numbers in it."""
        return tree.number(0, x), tree.number(0, x)

    def evaluate(self, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
        """The value at x, and a minorant that is as tight there as can be had.

        The slope should vanish on the entries marked in `free`, which nothing penalises; that is
        what `unpenalised` returns. `hint` is a method's own estimate of this term's dual variable.
        """
        value, slope = self.value_and_subgradient(x)
        return Evaluation.by_tangent(x, value, slope, self.floor, abs(value))

    def empty(self, x: Tree = None) -> Any:
        """Whether the domain is known to hold no point; of the shape of x, if that is given."""
        return False

    def dual_scale(self, v: Tree) -> Scalar:
        """The largest s in [0, 1] at which the conjugate is finite at s·v."""
        return 1.0

    def unpenalised(self, x: Tree) -> Tree | None:
        """A mask of the entries on which f does not depend, or None if there can be none."""
        return None

    # What the engine and the methods ask of a function.

    def diagonal(self, x: Tree) -> Tree | None:
        """The curvature along each entry up to a common factor, which shows the entries' units."""
        return None

    def as_loss(self) -> tuple[Scalar, Any] | None:
        """`(c, loss)`, if the function is c times the `Loss` of a linear model."""
        return None

    def on_coefficients(self) -> Function | None:
        """For a function of (coefficients, intercept) that ignores the intercept: the same without."""
        return None

    def on_rows(self, index: jax.Array, shape: tuple[int, ...]) -> Function | None:
        """For a separable or grouped function of an array of `shape`: the same of its rows at `index`
        alone, the others being 0. None if there is no form that is cheaper than the whole.
        """
        return None

    def interior(self, origin: Tree) -> Tree:
        """The default start: `origin`, or for a function that is infinite there, a point inside."""
        return origin

    def typical_value(self, x: Tree) -> Scalar | None:
        """The size of the values near x, for a function whose curvature overstates that."""
        return None

    def preferred_method(self) -> Any:
        """The method to run if this is the whole problem and none is named, or None."""
        return None

    def unscaled(self) -> tuple[Scalar, Any]:
        """`(c, f)` such that this function is c·f, and f is no multiple of another."""
        return 1, self

    def zeros(self, dtype: Any) -> Tree | None:
        """The origin, if the function knows the shape of x."""
        return None if self.shape is None else jnp.zeros(self.shape, dtype)

    def check_point(self, x: Tree) -> None:
        """Raise if x cannot be an argument."""
        if self.shape is not None and getattr(x, "shape", None) != self.shape:
            got = jax.tree.map(lambda leaf: list(leaf.shape), x)
            raise ValueError(f"{self.name} needs x of shape {list(self.shape)}, got {got}.")

    def hoisted(self, x: Tree) -> Function:
        """The same function with any Python code in it traced at the shapes of x."""
        return self

    def batch(self, index: jax.Array | None) -> Batch:
        """For a finite sum: its terms at `index`, or all of them."""
        raise self._lacks("terms")

    def term_smoothness(self) -> jax.Array | None:
        """For f = mean of fᵢ: the largest Lipschitz constant of any ∇fᵢ, if known."""
        return None

    def merge(self, other: Function) -> Function | None:
        """`self + other` as one function with a prox, if this function knows a closed form."""
        return None

    def scaled(self, factor: Scalar) -> Function | None:
        """`factor * self` as a function of the same kind, if there is one."""
        return None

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
