"""The master of the dynamic bundle method, in which most multipliers stay at their bounds.

Belloni and Sagastizábal, Dynamic Bundle Methods (2009).
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.methods.polyhedral.explicit_sets import flattened
from jaxcvx.methods.polyhedral.master import ExactPart, Master, solve_master
from jaxcvx.methods.polyhedral.outer import OuterState

IN_USE = 0.9
"""The priority of an entry off its bounds. Only the worst violations, at 1, come before it, so
that a working set that is too small still changes."""
NEWEST = 0.1
"""The weight of a violation by the latest subproblem solution, beside one by the aggregate."""


def unblocked_share(g: Function, x: tree.Tree, slope: jax.Array) -> jax.Array:
    """The share of the slope's squared norm that does not press x against a bound."""
    u, box = tree.flat(x), flattened(g, x)
    free = jnp.where(jnp.where(slope > 0, u > box.lower, u < box.upper), slope, 0)
    return tree.ratio(tree.scaled_norm(free), tree.scaled_norm(slope), 1) ** 2


def solve_on_working_set(
    master: Master, state: OuterState, g: Function, t: jax.Array, size: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The trial point, the weights and the rows' values, with all but `size` entries held.

    In a Lagrangian dual the aggregate slope is the slack of the constraints at the recovered primal
    point. So the entries that it pushes off their bounds are the violated constraints.
    """
    centre, weights, box = master.centre, state.cuts.weights.ravel(), flattened(g, state.x)
    newest = ((state.cuts.idle == 0) & (state.cuts.weights == 0)).ravel().astype(centre.dtype)

    def push(mixture: jax.Array) -> jax.Array:
        move = abs(box.prox(centre - t * (mixture @ master.rows), t) - centre)
        return tree.ratio(move, jnp.max(move))

    inside = (box.lower < centre) & (centre < box.upper)
    priority = push(weights) + NEWEST * push(newest)
    priority = jnp.where(inside, priority + IN_USE, priority)
    chosen = jnp.sort(lax.top_k(priority.astype(jnp.float32), size)[1])
    exact = ExactPart.of(jax.tree.map(lambda part: part[chosen], box), lambda u: u)
    small = master._replace(rows=master.rows[:, chosen], centre=centre[chosen], exact=exact)
    answer = solve_master(small, weights, t)
    return centre.at[chosen].set(answer.x), answer.weights, answer.values
