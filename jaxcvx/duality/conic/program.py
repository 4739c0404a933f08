"""The standard form.

    minimise  ½vᵀPv + ½Σ ridgeⱼ·vⱼ² + qᵀv + offset + f(v) + g(v) + Σₖ hₖ((Av)ₖ)

v is the user's x, flattened, followed by any auxiliary variables. g is Σ l1ⱼ·|vⱼ| on
lower ≤ v ≤ upper, or one function with a prox. The hₖ are in `rows.py`. At a solution, with
multipliers y for the rows and w for the variables,

    Pv + ridge·v + q + ∇f(v) + Aᵀy + w = 0,    yₖ ∈ ∂hₖ((Av)ₖ),    w ∈ ∂g(v).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.module import Module, static
from jaxcvx.duality.centring import shift_intercept
from jaxcvx.duality.conic.blocks import Blocks
from jaxcvx.duality.conic.rows import Interval, Layout, Opaque, RowRun


class ConicProgram(Module):
    """A problem in the standard form. A part that is absent is None."""

    q: jax.Array
    offset: jax.Array
    P: Blocks | None
    ridge: jax.Array | None
    modulus: Any
    """The least eigenvalue of P is known to be at least this."""
    f: Function | None
    lower: jax.Array | None
    upper: jax.Array | None
    l1: jax.Array | None
    g: Opaque | None
    A: Blocks
    runs: tuple[RowRun, ...]
    means: jax.Array | None
    """What was taken off the columns of a loss. The intercept in v is that of the centred loss."""
    layout: Layout = static()

    @property
    def is_explicit(self) -> bool:
        """Whether no part is known only by its prox."""
        return self.g is None and not any(isinstance(run, Opaque) for run in self.runs)

    @property
    def is_polyhedral(self) -> bool:
        """Whether all constraints are linear."""
        return self.g is None and all(isinstance(run, Interval) for run in self.runs)

    @property
    def is_quadratic(self) -> bool:
        """Whether the cost has a quadratic part."""
        return self.P is not None or self.ridge is not None

    @property
    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """`lower` and `upper` as arrays."""
        if self.lower is None or self.upper is None:
            return jnp.full_like(self.q, -jnp.inf), jnp.full_like(self.q, jnp.inf)
        return self.lower, self.upper

    def embed(self, x: Any) -> jax.Array:
        """The v with this x, and 0 in the auxiliary variables."""
        return self._padded(shift_intercept(x, self.means, 1))

    def restore(self, v: jax.Array) -> Any:
        """The user's x."""
        return shift_intercept(self.layout.restore(v), self.means, -1)

    def _padded(self, x: Any) -> jax.Array:
        return jnp.pad(tree.flat(x), (0, len(self.q) - self.layout.size))

    def curve(self, v: jax.Array) -> jax.Array:
        """Pv + ridge·v."""
        image = jnp.zeros_like(v) if self.P is None else self.P.matvec(v)
        return image if self.ridge is None else image + self.ridge * v

    def smooth(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value and the gradient of f."""
        if self.f is None:
            return tree.number(0, v), jnp.zeros_like(v)
        value, gradient = self.f.value_and_subgradient(self.layout.restore(v))
        return value, self._padded(gradient)

    def gradient(self, v: jax.Array, y: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian, without g."""
        return self.curve(v) + self.q + self.smooth(v)[1] + self.A.rmatvec(y)

    def cost(self, v: jax.Array) -> jax.Array:
        """The smooth part of the objective, which is all but g and the hₖ."""
        return jnp.vdot(v, self.curve(v) / 2 + self.q) + self.offset + self.smooth(v)[0]

    def row_costs(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Σ h(z) with constraints left out, and how far each row lies outside its set."""
        misfits = self.each_run(lambda run, u: run.misfit(u, 0 * u, jnp.ones_like(u)), z)
        return sum((m.cost for m in misfits), 0 * self.offset), self.joined(
            abs(m.excess) for m in misfits
        )

    def prox(self, v: jax.Array, step_sizes: jax.Array) -> jax.Array:
        """The prox of g, with one step size for each variable."""
        if self.g is not None:
            return v.at[: self.g.size].set(self.g.prox(v[: self.g.size], step_sizes))
        if self.l1 is not None:
            v = v - jnp.clip(v, -step_sizes * self.l1, step_sizes * self.l1)
        return v if self.lower is None else jnp.clip(v, self.lower, self.upper)

    def each_run(self, act: Callable[..., Any], *vectors: jax.Array) -> list[Any]:
        """`act(run, *its part of each vector)` for every run of rows."""
        results, start = [], 0
        for run in self.runs:
            results.append(act(run, *(u[start : start + run.size] for u in vectors)))
            start += run.size
        return results

    def over_rows(self, act: Callable[..., jax.Array], *vectors: jax.Array) -> jax.Array:
        """The results of `each_run`, as one vector."""
        return self.joined(self.each_run(act, *vectors))

    def joined(self, parts: Any) -> jax.Array:
        """Concatenate vectors, of which there may be none."""
        return jnp.concatenate(list(parts) or [self.q[:0]])

    def pool(self, sizes: jax.Array) -> jax.Array:
        """One size for each row, with the largest for all rows that can only be scaled together."""
        return self.over_rows(lambda run, u: run.pool(u), sizes)

    def multiplier(self, z: jax.Array, weights: jax.Array) -> jax.Array:
        return self.over_rows(lambda run, u, w: run.multiplier(u, w), z, weights)
