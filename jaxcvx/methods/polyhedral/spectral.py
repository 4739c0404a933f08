"""The spectral bundle method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count
from jaxcvx.core.capabilities import SemidefiniteDual, Spectral
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, static
from jaxcvx.core.solution import Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.rules.sum import Zero, as_sum, sum_of
from jaxcvx.methods.polyhedral.cuts import Cut
from jaxcvx.methods.polyhedral.gauge import Gauge
from jaxcvx.methods.polyhedral.proximity import Proximity, lost_in_rounding
from jaxcvx.methods.polyhedral.spectraplex_qp import Packing, best_weights

DESCENT = 0.1
NEW_SHARE = 4
"""One in this many columns of the basis is replaced at each step."""


class SpectralParts(NamedTuple):
    """factor·f + linear, where f(y) = trace·λ_max(C − Σ yᵢAᵢ) + ⟨b, y⟩."""

    f: Any
    factor: Scalar
    linear: Function

    @property
    def trace(self) -> Scalar:
        return self.factor * self.f.trace

    def slope(self, y: jax.Array) -> jax.Array:
        return self.factor * self.f.b + self.linear.subgradient(y)

    def ask(self, y: jax.Array, count: int, start: Any = None) -> tuple[jax.Array, jax.Array, Cut]:
        """The leading eigenvectors, the error of the value that they give, and the first one's cut."""
        _, vectors, residual = self.f.eigenpairs(y, count, start)
        C, A = self.f.compress(vectors[:, :1])
        slope, offset = self.slope(y) - self.trace * A[:, 0, 0], self.trace * C[0, 0]
        size = abs(offset) + (abs(self.slope(y)) + abs(self.trace * A[:, 0, 0])) @ abs(y)
        return vectors, self.trace * residual, Cut(slope, offset, size, tree.norm(slope))


class SpectralState(Module):
    x: jax.Array
    value: jax.Array
    error: jax.Array
    basis: jax.Array
    rest: Cut
    """The aggregate of the directions that have left the basis."""
    aggregate: Cut
    factor: jax.Array
    """V with VVᵀ the part of the aggregate that lies in the basis."""
    step_size: jax.Array
    gauge: Gauge
    memory: Proximity


class SpectralBundle(Method):
    """The bundle method for a largest eigenvalue, f(y) = λ_max(C − Σ yᵢAᵢ) + ⟨b, y⟩.

    The model is the largest ⟨C − Σ yᵢAᵢ, W⟩ over W = α·W̄ + PVPᵀ with α ≥ 0, V ⪰ 0 and
    α + tr V = 1. P holds `rank` recent eigenvectors, and W̄ aggregates the older ones. So the model is
    curved, and exact on the span of P. Once `rank` exceeds the multiplicity of the eigenvalue at the
    solution, convergence is typically linear. It takes `MaxEigenvalue` or `problems.max_cut`, with at
    most linear terms beside it. `Solution.dual` is V, where VVᵀ estimates the primal matrix.

    >>> f = cx.MaxEigenvalue([[2.0, 1.0], [1.0, 0.0]], [[[1.0, 0.0], [0.0, -1.0]]])
    >>> sol = cx.solve(f, cx.SpectralBundle())
    >>> round(float(sol.value), 5), sol.x.round(2).tolist()
    (2.0, [-1.0])

    Helmberg and Rendl, A Spectral Bundle Method for Semidefinite Programming (2000); Belloni,
    Introduction to Bundle Methods, §12.5.
    """

    rank: int = static()

    check_every = 5
    patience = 40
    default_max_steps = 400  # a step is costly, and little is gained after the first few hundred

    def __init__(self, rank: int = 24) -> None:
        self.rank = as_count(rank, "rank")

    def parts(self, problem: Function) -> SpectralParts:
        terms = as_sum(problem).terms
        curved = [term for term in terms if not term.linear]
        factor, f = curved[0].unscaled() if len(curved) == 1 else (1, None)
        if not isinstance(f, Spectral):
            raise SplitError(
                f"{self.name} needs one largest eigenvalue, with at most linear terms beside it, "
                f"and got {as_sum(problem).name}."
            )
        return SpectralParts(f, factor, sum_of([term for term in terms if term.linear]))

    def init(self, problem: Function, x0: Tree) -> SpectralState:
        parts = self.parts(problem)
        basis, error, cut = parts.ask(x0, min(self.rank, parts.f.order))
        value = cut.offset + cut.slope @ x0
        # The first cut is all that is known of the origin; it lies below f there.
        gauge = Gauge.of(x0, value, cut.slope, cut.offset, cut.slope)
        return SpectralState(
            x=x0,
            value=value,
            error=error,
            basis=basis,
            rest=cut,
            aggregate=cut,
            factor=basis,
            step_size=gauge.first_step,
            gauge=gauge,
            memory=Proximity.start(),
        )

    def step(self, problem: Function, state: SpectralState) -> SpectralState:
        parts, x, t, P = self.parts(problem), state.x, state.step_size, state.basis
        rank, eps = P.shape[1], tree.eps(x)
        packing, (C, A), b = Packing(rank), parts.f.compress(P), parts.slope(x)
        identity = jnp.eye(rank, dtype=x.dtype)
        slopes = b[:, None, None] * identity[None] - parts.trace * A
        rows = packing.of_blocks(slopes, state.rest.slope)
        offsets = packing.of_blocks(parts.trace * C, state.rest.offset)

        # Lanczos underestimates, so the model may know a higher value at the centre.
        heights = packing.unpack(offsets + x @ rows)
        value = jnp.maximum(state.value, jnp.linalg.eigvalsh(heights)[-1])
        errors = packing.pack(value * jnp.eye(rank + 1, dtype=x.dtype) - heights)
        size = jnp.maximum(state.aggregate.size, abs(value))
        W = best_weights(packing, t * (rows.T @ rows), errors, eps * size)
        w = packing.pack(W)
        y = x - t * (rows @ w)
        predicted = errors @ w + (y - x) @ (y - x) / t

        shares, axes = jnp.linalg.eigh(W[:rank, :rank])
        shares, turned, fresh = jnp.maximum(shares, 0), P @ axes, max(rank // NEW_SHARE, 1)
        top = jnp.linalg.eigh(packing.unpack(offsets + y @ rows)[:rank, :rank])[1][:, -1]
        vectors, error, cut = parts.ask(y, fresh, P @ top[:, None])
        leaving = (axes[:, :fresh] * shares[None, :fresh]) @ axes[:, :fresh].T
        old = packing.of_blocks(leaving, W[rank, rank]) / (jnp.trace(leaving) + W[rank, rank])
        # A basis of the whole space is exact as it is.
        basis = P if rank == len(P) else jnp.linalg.qr(jnp.hstack([turned[:, fresh:], vectors]))[0]

        new_value = cut.offset + cut.slope @ y
        decrease, cut_error = value - new_value, value - cut.offset - cut.slope @ x
        serious = (decrease > 0) & (decrease >= DESCENT * predicted)
        unresolved = lost_in_rounding(predicted, y - x, t, cut.norm, eps * size)
        new_t, memory = state.memory.update(t, serious, predicted, decrease, cut_error, unresolved)
        x, value, error = tree.where(serious, (y, new_value, error), (x, value, state.error))
        return SpectralState(
            x=x,
            value=value,
            error=error,
            basis=basis,
            rest=cut._replace(slope=rows @ old, offset=offsets @ old),
            aggregate=cut._replace(slope=rows @ w, offset=offsets @ w),
            factor=turned * jnp.sqrt(shares)[None],
            step_size=jnp.fmin(new_t, jnp.fmax(t, state.gauge.longest_step(state.x, cut.norm))),
            gauge=state.gauge.with_slope(cut.slope),
            memory=memory,
        )

    def report(self, problem: Function, state: SpectralState) -> Report:
        f, factor, linear = self.parts(problem)
        with jax.default_matmul_precision("highest"):
            evaluation = sum_of(as_sum(problem).terms).evaluate(state.x)
        # Lanczos only estimates its error, whereas `evaluate` proves the value.
        value, gauge = jnp.maximum(state.value + state.error, evaluation.value), state.gauge
        proves = isinstance(f, SemidefiniteDual) and linear.is_zero
        return Report(
            lower_bound=factor * f.primal_bound(state.factor) if proves else None,
            residual=gauge.residual(Zero(), state.x, value, state.aggregate, state.step_size),
            dual=state.factor * f.trace**0.5,
            status=choose_status((gauge.looks_unbounded(state.value), Status.UNBOUNDED)),
            evaluation=evaluation,
        )
