"""The limited-memory BFGS method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count
from jaxcvx.core.module import static
from jaxcvx.duality.split import Parts
from jaxcvx.methods.curvature.cell import only
from jaxcvx.methods.curvature.descent import Arrival, DescentMethod, downhill, unit_scale
from jaxcvx.steps.searches.wolfe import Wolfe

LONGEST_SELECTED = 256
"""A longer row is written in place. Under `vmap` that takes a copy and a scatter, and a select less."""


class Pairs(NamedTuple):
    """The last moves and changes of the gradient, as the rows of a ring.

    R holds ⟨sᵢ, yⱼ⟩ where pair i is no younger than pair j. Its inverse gains and loses a pair in
    one row and one column, so nothing is ever reordered. An empty slot is 0 in `inverse`,
    and all slots count as empty once the pairs have given a direction that was not `sound`.
    """

    S: jax.Array
    Y: jax.Array
    inverse: jax.Array
    curvatures: jax.Array
    scale: jax.Array
    slot: jax.Array
    sound: jax.Array
    slopes: jax.Array
    """⟨sᵢ, ∇f(x)⟩, kept for a problem without bounds."""


class LBFGS(DescentMethod):
    """x ← x − t·H·∇f(x), where H is γ·I after BFGS updates by the last `memory` steps.

    γ = ⟨s, y⟩/⟨y, y⟩ for the last move s and change y of the gradient. A step costs about
    4·memory·n multiplications, and the rate is linear on a strongly convex function. With `Box` or
    `L1` in the sum, H acts on the entries that are clear of their bounds and of 0, and the search
    runs along the projection arc. The default search is `Wolfe()`. On a nonconvex function,
    `converged` means a stationary point.

    >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> cx.solve(rosenbrock, cx.LBFGS(), [-1.2, 1.0]).x.round(4).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §2.2 and §3.4; Byrd, Nocedal and Schnabel, Representations of
    Quasi-Newton Matrices and Their Use in Limited Memory Methods (1994).
    """

    memory: int = static()

    scratch = ("model",)

    def __init__(self, step_size: Any = None, memory: int = 10) -> None:
        super().__init__(step_size, Wolfe())
        self.memory = as_count(memory, "memory")

    def model(self, parts: Parts, at: Arrival) -> Pairs:
        m, (x, *_) = self.memory, at.cell
        rows, square = jnp.zeros((m, x.size), x.dtype), jnp.zeros((m, m), x.dtype)
        scale = unit_scale(x, at.cell.steepest())
        return Pairs(
            rows, rows, square, square[0], scale, jnp.int32(0), jnp.asarray(True), square[0]
        )

    def set_out(self, parts: Parts, model: Pairs, at: Arrival) -> tuple[jax.Array, Pairs]:
        return -model.scale * at.cell.steepest(), model

    def turn(self, parts: Parts, model: Pairs, at: Arrival) -> tuple[jax.Array, Pairs]:
        pairs = _remember(model, at)
        S, Y, inverse, curvatures, scale, *_ = pairs
        free = at.cell.free(scale)
        gradient = only(free, at.cell.gradient)

        # The two loops of the usual recursion, each as one triangular product.
        alpha = inverse @ (pairs.slopes if free is None else S @ gradient)
        r = scale * (gradient - alpha @ Y)
        scaled = r + ((curvatures * alpha - Y @ r) @ inverse) @ S

        direction, sound = downhill(-only(free, scaled, scale * at.cell.gradient), at.cell, scale)
        return direction, pairs._replace(sound=sound)


def _stored(rows: jax.Array, slot: jax.Array, row: jax.Array) -> jax.Array:
    if row.size > LONGEST_SELECTED:
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0)
    return jnp.where((jnp.arange(len(rows), dtype=slot.dtype) == slot)[:, None], row, rows)


def _remember(pairs: Pairs, at: Arrival) -> Pairs:
    """Put a pair in the place of the oldest. Without positive curvature it leaves that slot empty."""
    slot, (y, curvature, scale, usable) = pairs.slot, at.secant()
    S, Y = _stored(pairs.S, slot, at.s), _stored(pairs.Y, slot, y)
    # Without bounds ⟨sᵢ, y⟩ is the change of the slopes, which saves a pass through S.
    slopes = S @ at.gradient if at.cell.lower is None else None
    products = S @ y if slopes is None else slopes - pairs.slopes

    # Masks go on the vectors, so that the matrix is read twice and written once.
    here = jnp.arange(len(S), dtype=slot.dtype) == slot
    others = jnp.where(pairs.sound, pairs.inverse @ jnp.where(here, 0, products), 0)
    column = jnp.where(usable, tree.ratio(jnp.where(here, 1, -others), curvature), 0)
    kept = jnp.where(here[:, None] | ~pairs.sound, 0, pairs.inverse)
    return pairs._replace(
        S=S,
        Y=Y,
        inverse=jnp.where(here, column[:, None], kept),
        curvatures=jnp.where(here & usable, curvature, pairs.curvatures),
        slopes=pairs.slopes if slopes is None else slopes,
        scale=jnp.where(usable, scale, pairs.scale),
        slot=jnp.where(usable, (slot + 1) % len(S), slot),
    )
