"""Sets whose inequalities a method can read: bounds on the entries of x, and residuals."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.functions.penalties.entrywise import Entrywise


@runtime_checkable
class ExplicitSet(Protocol):
    """The set residuals(x) ≤ 0, or residuals(x) = 0 if `equality`."""

    equality: bool
    affine: bool

    def residuals(self, x: tree.Tree) -> jax.Array: ...


def has_bounds(g: Function) -> bool:
    return isinstance(g, Entrywise) and g.lower is not None


def flattened(g: Function, x: tree.Tree) -> Entrywise:
    """Entrywise g with one number of each kind for each entry of the flattened x."""
    shape = x.shape if isinstance(x, jax.Array) else (tree.size(x),)
    return jax.tree.map(lambda part: jnp.broadcast_to(part, shape).ravel(), g)
