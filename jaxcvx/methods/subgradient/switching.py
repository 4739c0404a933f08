"""The switching subgradient method's steps back to a constraint (Boyd and Park, §7)."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.methods.subgradient import constraints
from jaxcvx.methods.subgradient.constraints import Breach, Constrained
from jaxcvx.methods.subgradient.cuts import FeasibleCut


class Switch(Module):
    """What the switching method knows of the constraints at x."""

    feasible: jax.Array
    breach: Breach
    reach: jax.Array
    """The next step back goes `OVERSHOOT` times this length beyond the boundary."""

    @staticmethod
    def at(
        parts: Constrained, x: Tree, value: jax.Array, reach: Scalar, margin: Scalar | None
    ) -> tuple[jax.Array, Switch | None]:
        """The value, made infinite where x is infeasible, and the constraint to step back to."""
        if not parts.constraints:
            return value, None
        margin = 0 if margin is None else margin
        worst = constraints.farthest([constraints.breach(h, x, margin) for h in parts.constraints])
        feasible = constraints.satisfied(parts.constraints, x)
        reach = jnp.maximum(reach, jnp.nan_to_num(worst.distance, posinf=0))
        return jnp.where(feasible, value, jnp.inf), Switch(feasible, worst, reach)

    def step_size(self, margin: Scalar | None, norm: jax.Array) -> jax.Array:
        """The size of the step back. Without a margin, it overshoots by a share of the reach."""
        return self.breach.step_size(
            constraints.OVERSHOOT * self.reach if margin is None else 0, norm
        )

    def next_reach(self, length: jax.Array) -> jax.Array:
        """The length of a step on the objective; after a step back, a little less than before."""
        return jnp.where(self.feasible, length, constraints.FADE * self.reach)


def cut_at(x: Tree, value: jax.Array, gradient: Tree, switch: Switch | None) -> FeasibleCut:
    """The cut of the objective at a feasible x, and elsewhere that of the broken constraint."""
    if switch is None:
        return FeasibleCut.at(x, value, gradient)
    value, gradient = tree.where(switch.feasible, (value, gradient), switch.breach[:2])
    return FeasibleCut.at(x, value, gradient, switch.feasible)
