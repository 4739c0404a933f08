"""Bounds and an L1 penalty, as a method with a dense metric has to see them.

A projection in the Euclidean metric can turn a scaled descent direction uphill. It cannot once the
entries that are about to meet a bound are scaled on their own (Bertsekas, Nonlinear Programming,
§3.4). An L1 penalty is linear inside an orthant, whose walls are then further bounds (Andrew and Gao,
Scalable Training of L1-Regularized Log-Linear Models, 2007).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.functions.penalties.entrywise import Entrywise
from jaxcvx.functions.rules.sum import as_sum, merge_terms, sum_of


def is_entrywise(term: Function) -> bool:
    """Whether the term is made of `Box`, `L1` and `SquaredL2`."""
    return isinstance(term.on_coefficients() or term, Entrywise)


def flattened(g: Any, x: Tree) -> Entrywise:
    """An entrywise term with one number for each entry of the flat x. An intercept stays free."""
    term: Any
    term, own = (g.on_coefficients(), x[0]) if g.on_coefficients() else (g, x)
    shape, spare = getattr(own, "shape", (tree.size(own),)), tree.size(x) - tree.size(own)

    def spread(part: Any, absent: float) -> Any:
        if part is None:
            return None
        return jnp.pad(jnp.broadcast_to(part, shape).ravel(), (0, spare), constant_values=absent)

    absent = {"l1": 0, "l2": 0, "lower": -jnp.inf, "upper": jnp.inf}
    return term.replace(**{name: spread(getattr(term, name), a) for name, a in absent.items()})


def smooth_plus_entrywise(problem: Function, method: str, *, allowed: bool = True) -> Parts:
    """f holds every smooth term, a ridge too. g holds bounds and L1 penalties, if `allowed`."""
    whole = as_sum(problem)
    rough = [term for term in whole.terms if not term.smooth]
    for term in rough:
        if not (allowed and is_entrywise(term)):
            takes = "smooth terms, Box and L1" if allowed else "smooth terms"
            raise SplitError(f"{method} cannot use the term {term.name}: it takes only {takes}.")
    return Parts(
        sum_of([t for t in whole.terms if t.smooth]), merge_terms(rough)[0], whole.constant
    )


class Cell(NamedTuple):
    """The box around x in which the objective is smooth, and its gradient there. All are flat.

    The bounds are None for a problem without any.
    """

    x: jax.Array
    gradient: jax.Array
    lower: Any = None
    upper: Any = None

    @staticmethod
    def of(g: Function, point: Tree, gradient: jax.Array) -> Cell:
        x = tree.flat(point)
        if g.is_zero:
            return Cell(x, gradient)
        term = flattened(g, point)
        weight, lower, upper = term.l1, term.lower, term.upper
        if lower is None:
            lower, upper = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
        if weight is None:
            return Cell(x, gradient, lower, upper)
        side = jnp.where(x == 0, jnp.where(abs(gradient) > weight, -jnp.sign(gradient), 0), x)
        lower = jnp.where((side >= 0) & (weight > 0), jnp.maximum(lower, 0), lower)
        upper = jnp.where((side <= 0) & (weight > 0), jnp.minimum(upper, 0), upper)
        return Cell(x, gradient + weight * jnp.sign(side), lower, upper)

    def clip(self, u: jax.Array) -> jax.Array:
        if self.lower is None:
            return u
        return jnp.where(u < self.lower, self.lower, jnp.where(u > self.upper, self.upper, u))

    def on_wall(self) -> jax.Array:
        return (self.x <= self.lower) | (self.x >= self.upper)

    def free(self, scale: Any) -> Any:
        """The entries that a gradient step of this size takes to no bound; None for all."""
        if self.lower is None:
            return None
        reach = scale * self.gradient
        down, up = self.x - self.lower, self.upper - self.x
        return ~(
            ((reach > 0) & (down <= reach)) | ((reach < 0) & (up <= -reach)) | (down + up == 0)
        )

    def steepest(self) -> jax.Array:
        """The gradient without the entries that push against a bound which x has reached."""
        if self.lower is None:
            return self.gradient
        held = jnp.where(self.gradient > 0, self.x <= self.lower, self.x >= self.upper)
        return jnp.where(held, 0, self.gradient)


def only(free: Any, v: jax.Array, otherwise: Any = 0) -> jax.Array:
    """v on the `free` entries."""
    return v if free is None else jnp.where(free, v, otherwise)
