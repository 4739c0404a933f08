"""Small operations on derivatives, and the way to say that one is in doubt."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxcvx.core.arrays import is_float
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.solution import DerivativeWarning
from jaxcvx.core.tree import Tree


def detached(values: Tree) -> Tree:
    """The same values with no derivative. Under an eager `grad` they are concrete again."""

    def detach(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer) and is_float(leaf)
        return lax.stop_gradient(leaf) if traced else leaf

    return jax.tree.map(detach, values)


def jvp_of_perturbed(fn: Callable[[Tree], Tree], primal: Tree, tangent: Tree) -> tuple[Tree, Tree]:
    """`jax.jvp` that spends nothing on the leaves, such as the data, whose tangent is a known 0."""
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    tangents = structure.flatten_up_to(tangent)
    moving = [i for i, u in enumerate(tangents) if not isinstance(u, SymbolicZero)]

    def of_moving(*values: Any) -> Tree:
        new = dict(zip(moving, values, strict=True))
        return fn(structure.unflatten([new.get(i, u) for i, u in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])


@jax.custom_jvp
def moving_with(value: Tree, guide: Tree, defined: Any) -> Tree:
    """`value` with the derivatives of `guide`, which are NaN unless `defined`.

    A cotangent of exactly 0 stays 0, so a failed lane that the user masks out harms no other.
    """
    return value


@moving_with.defjvp
def _moving_with_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    defined = primals[2]

    def masked(change: jax.Array) -> jax.Array:
        # Solving with the identity is the public way to give a linear map its own transpose.
        return lax.custom_linear_solve(
            lambda u: u,
            change,
            lambda _, u: jnp.where(defined, u, jnp.nan),
            lambda _, u: jnp.where(defined | (u == 0), u, jnp.nan),
        )

    return moving_with(*primals), jax.tree.map(masked, tangents[1])


def warnings_are_shown() -> bool:
    """False while `DerivativeWarning` is filtered to "ignore"."""
    for action, message, category, module, _ in warnings.filters:
        if issubclass(DerivativeWarning, category) and (
            action != "ignore" or not (message or module)
        ):
            return action != "ignore"
    return True


def warn_if(condition: jax.Array, message: str, values: Tree) -> Tree:
    """`values`, with a `DerivativeWarning` when they are computed if `condition` holds in any lane."""

    def on_host() -> np.bool_:
        warnings.warn(message, DerivativeWarning, stacklevel=1)
        return np.True_

    def tell() -> jax.Array:
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), bool))

    # The result depends on the callback, which therefore runs exactly when the result is used.
    told = lax.cond(any_lane(condition), tell, lambda: jnp.asarray(True))
    return jax.tree.map(lambda u: jnp.where(told, u, jnp.nan), values)
