"""The primal-dual hybrid gradient method, restarted, with Halpern's anchor."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.errors import ROUNDING
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.standard_form import check_terms, lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.linear.krylov import largest_eigenvalue
from jaxcvx.methods.constrained import primal_dual
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, Rays, read_duals

PERIOD = 100
"""The steps between two tests for a restart, each of which costs about ten steps."""
SUFFICIENT, NECESSARY, LONG = 0.2, 0.5, 0.36
"""The method restarts when its error has fallen by the factor `SUFFICIENT`, when it has fallen by
`NECESSARY` and rises again, or when the steps since the last restart are the share `LONG` of all."""
FAR = 100
"""A point this many times the largest right-hand side may be following a ray."""


class PrimalDual(NamedTuple):
    v: jax.Array
    y: jax.Array


class StepSizes(NamedTuple):
    tau: jax.Array
    sigma: jax.Array
    over_sigma: jax.Array


class Epoch(Module):
    """What stays fixed between two tests for a restart.

    `weight` is the primal weight √(σ/τ), and `drift` is a decaying sum of its past corrections.
    """

    anchor: PrimalDual
    step_sizes: StepSizes
    q: jax.Array
    """The linear cost, or 0 while only a feasible point is sought."""
    start: jax.Array
    first_error: jax.Array
    last_error: jax.Array
    weight: jax.Array
    drift: jax.Array
    smoothness: jax.Array
    rays: Rays


class PDHGState(PrimalDualState):
    """`v` and `y` are the last output of the PDHG map, and `z` is its next input."""

    z: PrimalDual
    k: jax.Array
    epoch: Epoch
    norm: jax.Array


class PDHG(Method):
    """For f(x) + g(x) + Σ hᵢ(Aᵢx) with f smooth and proxes for the rest. The map T is

        x⁺ = prox_τg(x − τ·(∇f(x) + Aᵀy)),    y⁺ = prox_σh*(y + σ·A(2x⁺ − x)),

    and z = (x, y) moves to (k+1)/(k+2)·(2T(z) − z) + z⁰/(k+2), where the anchor z⁰ and k are reset
    at each restart. ‖z − T(z)‖ falls like 1/k, and linearly on a linear program. Rows and columns
    are equilibrated, and the primal weight √(σ/τ) adapts at each restart; `primal_weight` is a
    factor on its first value. `dual` starts the multipliers from an earlier `Solution.dual`. A step
    takes one product with A and one with Aᵀ. It reaches 1e-4 far sooner than 1e-6, and can fail on
    a badly conditioned program.

    >>> program = cx.Linear([-1.0, -2.0]) + cx.Polyhedron([[1, 1]], [4]) + cx.Box(0, 3)
    >>> sol = cx.solve(program, cx.PDHG())
    >>> sol.x.round(4).tolist(), sol.dual[0].round(4).tolist()
    ([1.0, 3.0], [1.0])

    Chambolle and Pock, A First-Order Primal-Dual Algorithm for Convex Problems (2011); Lu, Peng and
    Yang, cuPDLPx (2025); Applegate et al., Infeasibility Detection with PDHG (2021).
    """

    check_every = PERIOD
    default_max_steps = 200_000

    def __init__(self, primal_weight: Any = 1.0, *, dual: Any = None) -> None:
        self.primal_weight = as_number(primal_weight, "primal_weight", positive=True)
        self.dual = read_duals(dual)

    def parts(self, problem: Function) -> Function:
        return check_terms(problem, self.name, proxes=True, curved=False)

    def init(self, problem: Function, x0: Tree) -> PDHGState:
        form = lower(problem, x0, proxes=True)
        x, v, y, program, units, rays = primal_dual.start(
            form, x0, self.dual, slack=1.05, sums=True
        )
        d, e, A = units.columns, units.rows, program.A
        squared = largest_eigenvalue(lambda u: d * A.rmatvec(e * e * A.matvec(d * u)), v, 48)
        norm = jnp.where(squared > 0, jnp.sqrt(squared) / 0.998, 1)

        weight = self.primal_weight * units.price / units.length
        smoothness, inf = primal_dual.smoothness(program, d, v), tree.number(jnp.inf, v)
        sizes = _step_sizes(units, norm, weight, smoothness)
        z, zero = PrimalDual(v, y), jnp.int32(0)
        epoch = Epoch(z, sizes, program.q, zero, inf, inf, weight, 0 * weight, smoothness, rays)
        return PDHGState(x, v, y, program, units, rays, z, zero, epoch, norm)

    def step(self, problem: Function, state: PDHGState) -> PDHGState:
        return _tested_if_due(_halpern(state), True)

    def several_steps(self, problem: Function, state: PDHGState, count: jax.Array) -> PDHGState:
        state = lax.fori_loop(jnp.int32(0), count, lambda _, s: _halpern(s), state.replace(x=None))
        return _tested_if_due(state, count > 0)

    def report(self, problem: Function, state: PDHGState) -> Report:
        form = lower(problem, state.x, proxes=True)
        level = primal_dual.violation_level(state.program)
        return primal_dual.report(problem, form, state.replace(rays=state.epoch.rays), level)


def _halpern(state: PDHGState) -> PDHGState:
    epoch, k = state.epoch, state.k + 1
    new = _map(state.program, epoch, state.z)
    pull = 1 / (k - epoch.start + 1).astype(new.v.dtype)
    z = tree.move(tree.scale(1 - pull, tree.sub(tree.scale(2, new), state.z)), pull, epoch.anchor)
    if state.program.f is not None:
        epoch = _follow_curvature(state, new)
    return state.replace(v=new.v, y=new.y, z=z, k=k, epoch=epoch)


def _tested_if_due(state: PDHGState, moved: Any) -> PDHGState:
    due = moved & (state.k % PERIOD == 0)
    z, epoch = lax.cond(due, lambda: _test(state), lambda: (state.z, state.epoch))
    return state.replace(x=state.program.restore(state.v), z=z, epoch=epoch)


def _step_sizes(units: Units, norm: Any, weight: Any, smoothness: Any) -> StepSizes:
    """Full reflection needs 1/τ − σ‖A‖² ≥ L, twice what the plain method does."""
    sigma = units.rows**2 * (weight / norm)
    return StepSizes(units.columns**2 / (norm * weight + smoothness), sigma, 1 / sigma)


def _map(program: ConicProgram, epoch: Epoch, z: PrimalDual) -> PrimalDual:
    tau, sigma, over_sigma = epoch.step_sizes
    slope = epoch.q + program.A.rmatvec(z.y)
    v = program.prox(z.v - tau * (slope + program.curve(z.v) + program.smooth(z.v)[1]), tau)
    return PrimalDual(
        v, program.multiplier(z.y * over_sigma + program.A.matvec(2 * v - z.v), sigma)
    )


def _follow_curvature(state: PDHGState, new: PrimalDual) -> Epoch:
    """Shorten the step where f bends more than was thought."""
    epoch, units = state.epoch, state.units
    seen = primal_dual.secant(state.program, units.columns, state.z.v, new.v)
    smoothness = jnp.where(seen > 1.01 * epoch.smoothness, 2 * seen, epoch.smoothness)
    sizes = _step_sizes(units, state.norm, epoch.weight, smoothness)
    return epoch.replace(smoothness=smoothness, step_sizes=sizes)


def _error(program: ConicProgram, epoch: Epoch, move: PrimalDual) -> jax.Array:
    """The length of a move, in the norm in which T is firmly nonexpansive."""
    squares = tree.sum_of(lambda u, size: u * u / size, move, PrimalDual(*epoch.step_sizes[:2]))
    return tree.safe_sqrt(squares - 2 * jnp.vdot(move.y, program.A.matvec(move.v)))


def _test(state: PDHGState) -> tuple[PrimalDual, Epoch]:
    """Look for rays, and restart from T(z) with another primal weight if it is time."""
    program, units, epoch, z, k = state.program, state.units, state.epoch, state.z, state.k
    new = _map(program, epoch, z)
    move, way = tree.sub(new, z), tree.sub(new, epoch.anchor)
    both = jax.tree.map(lambda *u: jnp.stack(u), move, way)
    rays = lax.scan(lambda old, ray: (old.after(program, units, *ray), None), epoch.rays, both)[0]
    error = _error(program, epoch, move)
    restart = (
        (error <= SUFFICIENT * epoch.first_error)
        | ((error <= NECESSARY * epoch.first_error) & (error > epoch.last_error))
        | ((k - epoch.start).astype(error.dtype) >= LONG * k.astype(error.dtype))
    )

    primal, dual = tree.norm(way.v / units.columns), tree.norm(way.y / units.rows)
    noise = 64 * tree.eps(error)
    lengths = tree.norm(new.v / units.columns), tree.norm(new.y / units.rows)
    moved = primal > noise * lengths[0], dual > noise * lengths[1]
    miss = jnp.log(tree.ratio(dual, primal * epoch.weight, 1))
    # If one side stands still, the other has further to go and gets the longer step.
    miss = jnp.where(
        moved[0] & moved[1], miss, moved[1].astype(miss.dtype) - moved[0].astype(miss.dtype)
    )
    drift = 0.3 * epoch.drift + miss
    weight = epoch.weight * jnp.exp(0.99 * miss + 0.01 * drift)
    natural, span = units.price / units.length, tree.eps(error) ** 0.5
    # An extreme weight loses the shorter step in rounding. The sizes of y and v balance that loss.
    spent = error <= ROUNDING * tree.eps(error) * _error(program, epoch, new)
    even = tree.ratio(lengths[1], lengths[0])
    weight = jnp.where(spent, jnp.sqrt(epoch.weight * jnp.where(even > 0, even, natural)), weight)
    weight = jnp.clip(weight, span * natural / units.growth(new.v), natural / span)
    # Along a ray the weight falls for ever. Once it is below the curvature that only stops y, and
    # the ray never settles.
    astray = tree.max_abs(new.v / units.columns) > FAR * units.longest
    weight = jnp.maximum(weight, jnp.where(astray, 0.1 * epoch.smoothness / state.norm, 0))

    afresh = rays.seeking & ~epoch.rays.seeking
    new, weight = tree.where(afresh, (tree.zeros_like(new), natural), (new, weight))
    sizes = _step_sizes(units, state.norm, weight, epoch.smoothness)
    q = jnp.where(rays.seeking, 0, program.q)
    fresh = Epoch(new, sizes, q, k, error, error, weight, drift, epoch.smoothness, rays)
    first = _error(program, fresh, tree.sub(_map(program, fresh, new), new))
    fresh = fresh.replace(first_error=first, last_error=first)
    same = epoch.replace(last_error=error, rays=rays)
    return tree.where(restart | spent | afresh, (new, fresh), (z, same))
