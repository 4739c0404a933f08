"""The plan x ≥ 0 with given sums of rows and columns that minimises q/2·‖x‖² − ⟨gain, x⟩.

Mehrotra's predictor-corrector, whose linear systems have one unknown for each column. It needs a
few dozen steps at any scale, where Newton's method on the dual needs hundreds for a sparse plan.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.lanes import any_lane

MOST_STEPS = 200
"""Sums that span all the digits of the dtype need about half as many."""
DAMPING = 1000
"""In eps. Where the plan falls into blocks, rounding would otherwise drive their potentials apart."""


def shortfall(plan: jax.Array, sums: Any) -> Any:
    return sums[0] - jnp.sum(plan, axis=1), sums[1] - jnp.sum(plan, axis=0)


def balancer(weights: jax.Array, invert: Callable[[jax.Array], Any]) -> Callable[[Any], jax.Array]:
    """The map from sums of rows and columns to the αᵢ + βⱼ for which weights·(αᵢ + βⱼ) has them.

    Eliminating α leaves a Laplacian, which `invert` turns into a solver.
    """
    per_row = tree.ratio(1, jnp.sum(weights, axis=1))
    shares = weights * per_row[:, None]
    links = jnp.fill_diagonal(weights.T @ shares, 0, inplace=False)
    heaviest = jnp.argmax(weights, axis=1)
    solve = invert(jnp.diag(jnp.sum(links, axis=0)) - links)

    def potentials(sums: Any) -> jax.Array:
        beta = solve(sums[1] - sums[0] @ shares)
        # Against each row's heaviest column, where a huge weight would magnify any cancellation.
        beta = beta[None] - beta[heaviest, None]
        return (per_row * (sums[0] - jnp.sum(weights * beta, axis=1)))[:, None] + beta

    return potentials


def best_plan(gain: jax.Array, q: float, sums: Any) -> tuple[jax.Array, jax.Array]:
    """The plan, and the multipliers of x ≥ 0. The plan is NaN if the method did not find it."""
    eps, unit = tree.eps(gain), tree.max_abs(sums)
    gain = gain - jnp.max(gain, axis=1, keepdims=True)
    gain = gain - jnp.max(gain, axis=0, keepdims=True)
    size = jnp.maximum(tree.max_abs(gain), q * unit)
    # A sum of 0 leaves no interior, so it is raised to where it is lost in rounding.
    rows, columns = (jnp.maximum(tree.ratio(s, unit, 1), eps / len(s)) for s in sums)
    columns *= jnp.sum(rows) / jnp.sum(columns)
    plan, slack = _follow_path(tree.ratio(gain, size), tree.ratio(q * unit, size), rows, columns)
    used = (plan > slack * jnp.outer(rows, columns)) & (sums[0][:, None] > 0) & (sums[1][None] > 0)
    found = jnp.vdot(plan, slack) <= eps**0.5 * jnp.sum(rows)
    plan = _rounded(unit * jnp.where(used, plan, 0 * gain), sums)
    return jnp.where(found, plan, jnp.nan), size * slack


def _follow_path(gain: jax.Array, q: jax.Array, rows: jax.Array, columns: jax.Array) -> Any:
    eps = tree.eps(gain)
    # Each product plan·slack goes to 0 in proportion to this, or a light row's slacks would explode.
    first = jnp.outer(rows, columns) / jnp.sum(rows)

    def invert(laplacian: jax.Array) -> Any:
        damping = eps * (8 * jnp.diag(laplacian) + DAMPING * columns)
        factors = jax.scipy.linalg.lu_factor(laplacian + jnp.diag(damping))
        return lambda target: jax.scipy.linalg.lu_solve(factors, target)

    def step(carry: Any) -> Any:
        (plan, slack), count, running = carry
        stiffness, short = slack + q * plan, shortfall(plan, (rows, columns))
        potentials = balancer(plan / stiffness, invert)

        def newton(change: jax.Array) -> Any:
            """The move that changes plan·slack by this much, and the longest step along it."""
            move, shift = change / stiffness, jnp.zeros_like(plan)
            for _ in range(2):  # the second pass refines the first
                more = potentials(shortfall(move, short))
                move, shift = move + plan / stiffness * more, shift + more
            moves = move, q * move - shift
            return moves, 1 / jnp.maximum(tree.max_of(lambda d, u: -d / u, moves, (plan, slack)), 1)

        moves, length = newton(-plan * slack)
        gap = jnp.vdot(plan, slack)
        centring = (jnp.vdot(*tree.move((plan, slack), length, moves)) / gap) ** 3
        aim = centring * gap * first / jnp.sum(first)
        moves, length = newton(aim - plan * slack - length * moves[0] * moves[1])
        new = tree.move((plan, slack), 0.99 * length, moves)
        running &= tree.all_finite(new)
        new = tree.where(running, new, (plan, slack))
        undecided = jnp.any((new[0] > eps * first) & (new[1] > eps))
        return new, count + 1, running & undecided & (count < MOST_STEPS)

    start = (first, q * first - gain + 1), np.int32(0), jnp.asarray(True)
    return lax.while_loop(lambda carry: any_lane(carry[2]), step, start)[0]


def _rounded(plan: jax.Array, sums: Any) -> jax.Array:
    """The plan with its sums put right, if they are off (Altschuler, Weed and Rigollet, 2017)."""
    less = plan * jnp.minimum(tree.ratio(sums[0], jnp.sum(plan, axis=1)), 1)[:, None]
    less *= jnp.minimum(tree.ratio(sums[1], jnp.sum(less, axis=0)), 1)[None]
    rows, columns = (jnp.maximum(s, 0) for s in shortfall(less, sums))
    off = tree.max_abs(shortfall(plan, sums)) > 16 * tree.eps(plan) * tree.max_abs(sums)
    return jnp.where(off, less + jnp.outer(rows, tree.ratio(columns, jnp.sum(columns))), plan)
