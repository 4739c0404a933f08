"""What the library asks of a function, beyond its value, subgradient, prox and conjugate.

Every `Function` inherits the plain classes, with defaults that a term may improve on. The protocols
are what only a few functions can do; a function has one if it has its methods.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import jax

from jaxcvx.core import arrays, tree
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.tree import Scalar, Tree

if TYPE_CHECKING:
    from jaxcvx.core.function import Function


class Bounding:
    """What a certificate asks. The defaults are right for any convex function."""

    def cost(self: Any, x: Tree) -> jax.Array:
        """The value with any constraint left out."""
        return tree.number(0, x) if self.is_set else self(x)

    def violation(self, x: Tree) -> tuple[jax.Array, jax.Array]:
        """The largest constraint violation, absolute and relative to the numbers in it."""
        return tree.number(0, x), tree.number(0, x)

    def evaluate(self: Any, x: Tree, free: Tree | None = None, hint: Any = None) -> Evaluation:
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

    def diagonal(self, x: Tree) -> Tree | None:
        """The curvature along each entry up to a common factor, which shows the entries' units."""
        return None

    def typical_value(self, x: Tree) -> Scalar | None:
        """The size of the values near x, for a function whose curvature overstates that."""
        return None


class Shaped:
    """What `solve` asks in order to make a start, to check one, and to trace a user's code."""

    def zeros(self: Any, dtype: Any) -> Tree | None:
        """The origin, if the function knows the shape of x."""
        return None if self.shape is None else arrays.zeros(self.shape, dtype)

    def interior(self, origin: Tree) -> Tree:
        """The default start: `origin`, or for a function that is infinite there, a point inside."""
        return origin

    def check_point(self: Any, x: Tree) -> None:
        """Raise if x cannot be an argument."""
        if self.shape is not None and getattr(x, "shape", None) != self.shape:
            got = jax.tree.map(lambda leaf: list(leaf.shape), x)
            raise ValueError(f"{self.name} needs x of shape {list(self.shape)}, got {got}.")

    def hoisted(self: Any, x: Tree) -> Function:
        """The same function with any Python code in it traced at the shapes of x."""
        return self


class Decomposable:
    """What a method asks in order to see into a term. None means that there is no such form."""

    is_zero: Any = False
    """The part of a split that no term went to."""

    def unmapped(self: Any) -> tuple[Any, Callable[[Tree], Tree]]:
        """`(f, A)` such that this function is x ↦ f(A(x)), with as much as can be in the linear A."""
        return self, lambda x: x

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

    def unscaled(self) -> tuple[Scalar, Any]:
        """`(c, f)` such that this function is c·f, and f is no multiple of another."""
        return 1, self

    def preferred_method(self) -> Any:
        """The method to run if this is the whole problem and none is named, or None."""
        return None


class Summed:
    """What an incremental method asks of a function that has `n_terms`."""

    def batch(self: Any, index: jax.Array | None) -> Batch:
        """For a finite sum: its terms at `index`, or all of them."""
        raise self._lacks("terms")

    def term_smoothness(self) -> jax.Array | None:
        """For f = mean of fᵢ: the largest Lipschitz constant of any ∇fᵢ, if known."""
        return None


class Combining:
    """What `+` and `*` ask, so that their result keeps a prox."""

    def merge(self, other: Function) -> Function | None:
        """`self + other` as one function with a prox, if this function knows a closed form."""
        return None

    def scaled(self, factor: Scalar) -> Function | None:
        """`factor * self` as a function of the same kind, if there is one."""
        return None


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


@runtime_checkable
class Spectral(Protocol):
    """The largest eigenvalue of a matrix that is affine in x. `SpectralBundle` needs this."""

    def compress(self, P: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The constant matrix and that of each entry of x, both on the span of the columns of P."""


@runtime_checkable
class SemidefiniteDual(Protocol):
    """A `Spectral` function whose minimum is the optimum of a semidefinite program."""

    def primal_bound(self, V: jax.Array) -> jax.Array:
        """A lower bound on the minimum, from a feasible matrix near VVᵀ."""


@runtime_checkable
class DualFunction(Protocol):
    """A negated Lagrangian dual, from which subgradient and bundle methods recover a primal point."""

    def relaxed(self, multipliers: Tree) -> Any:
        """The value and a subgradient, with the primal point that minimises the Lagrangian."""


@runtime_checkable
class StructuredHessian(Protocol):
    """A function that solves its own Newton system faster than `Newton` would."""

    def newton_direction(self, x: jax.Array, free: jax.Array | None = None) -> jax.Array:
        """The Newton step on the entries marked in `free`."""
