"""The subgradient method on the saddle point of an augmented Lagrangian."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_flag, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.functions.oracle import linearise
from jaxcvx.methods.subgradient import constraints
from jaxcvx.methods.subgradient.constraints import Constrained
from jaxcvx.methods.subgradient.cuts import FeasibleCut, Mean, Proof
from jaxcvx.steps.adaptive import DistanceOverGradients
from jaxcvx.steps.fixed import as_rule
from jaxcvx.steps.rule import Iterate

PROBES = 8
"""The lengths of the constraints' gradients are estimated from this many random directions."""
STIFFNESS = 1.0
"""The default penalty, in units in which x and every gradient have length 1."""
RESTORING = 100
"""The most steps that a check spends on making the mean feasible."""


class SaddlePointState(Module):
    x: Tree
    multipliers: tuple[jax.Array, ...]
    """The multipliers of the constraints after these have been multiplied by `units`."""
    units: tuple[jax.Array, ...]
    penalty: tuple[jax.Array, ...]
    step_size: jax.Array
    evaluations: jax.Array
    memory: Any
    mean: Mean
    """The running mean of x, and of the weights that the constraints' subgradients had."""
    proof: Proof


class PrimalDualSubgradient(Method):
    """x ← Π(x − αₖ·(g + F′(x)ᵀ(λ + ρ·F(x)))) and λ ← λ + αₖ·F(x).

    F holds the residuals of the equations, and max(h, −λ/ρ) for each inequality h(x) ≤ 0; Π projects
    onto the other sets. `positive_part=True` takes max(h, 0) as Boyd and Park do, so λ never falls.
    The step rule sees the pair (x, λ). With steps of lengths γₖ that are square summable but not
    summable (`SquareSummableLength`), the value and the violation converge.

    Without a `step_size`, the constraints are rescaled to the objective and the rule is
    `DistanceOverGradients`. With one, the update is as written, and ρ (`penalty`) defaults to 1.
    `SquareSummableLength(1.0)` with `positive_part=True` takes the steps of Boyd and Park.

    The iterates are feasible only in the limit, so `solve` measures their weighted mean, moved back
    into the constraints; `average=False` measures the iterate itself. `Solution.dual` has one vector
    of multipliers for each constraint; for `Box @ A`, those of the upper bounds and then of the lower.
    `radius` is as for `Subgradient`.

    >>> lp = cx.Linear([-1.0, -1.0]) + cx.Polyhedron([[2, 1], [1, 2]], [3, 3]) + cx.Box(0, 5)
    >>> sol = cx.solve(lp, cx.PrimalDualSubgradient(), tol=1e-3)
    >>> sol.x.round(2).tolist(), sol.dual[0].round(2).tolist()
    ([1.0, 1.0], [0.33, 0.33])

    Boyd and Park, Subgradient Methods, §8.
    """

    descends = False
    check_every = 200

    def __init__(
        self,
        step_size: Any = None,
        penalty: Scalar | None = None,
        *,
        positive_part: bool = False,
        average: bool = True,
        radius: Scalar | None = None,
    ) -> None:
        self.step_size = as_rule(step_size, DistanceOverGradients())
        self.penalty = None if penalty is None else as_number(penalty, "penalty", positive=True)
        self.positive_part = as_flag(positive_part, "positive_part")
        self.average, self._rescales = as_flag(average, "average"), step_size is None
        self.radius = None if radius is None else as_number(radius, "radius", positive=True)

    def parts(self, problem: Function) -> Constrained:
        return constraints.split(problem, self.name, equations=True)

    def init(self, problem: Function, x0: Tree) -> SaddlePointState:
        parts = self.parts(problem)
        x, one = parts.project(x0), jnp.int32(1)
        zeros = tree.zeros_like(jax.eval_shape(lambda: _residuals(parts, x)))
        units, rho = jax.tree.map(jnp.ones_like, zeros), tree.number(1, x)
        if self._rescales:
            units, rho = jax.lax.stop_gradient(_natural_units(parts, x))
        penalty = tuple(rho if self.penalty is None else self.penalty / u**2 for u in units)
        at, cut, weights = self._saddle_operator(parts, one, x, zeros, units, penalty)
        memory = self.step_size.init(parts.f, at)
        if self.step_size.upcoming(memory) is not None:
            raise TypeError(f"{self.name} does not descend, so it cannot use a line search.")
        return SaddlePointState(
            x=x,
            multipliers=zeros,
            units=units,
            penalty=penalty,
            step_size=tree.number(0, x),
            evaluations=one,
            memory=memory,
            mean=Mean.of((x, weights)),
            proof=Proof.of(parts, cut, x, self.radius),
        )

    def step(self, problem: Function, state: SaddlePointState) -> SaddlePointState:
        parts, k = self.parts(problem), state.evaluations
        at, cut, weights = self._saddle_operator(
            parts, k, state.x, state.multipliers, state.units, state.penalty
        )
        alpha, memory = self.step_size.propose(state.memory, at)
        x, multipliers = tree.move(at.x, -alpha, at.gradient)
        return state.replace(
            x=parts.C.project(x),
            multipliers=tuple(
                lam if constraints.is_equation(term) else jnp.maximum(lam, 0)
                for term, lam in zip(parts.constraints, multipliers, strict=True)
            ),
            step_size=alpha,
            evaluations=k + 1,
            memory=memory,
            mean=state.mean.joined((state.x, weights), alpha * tree.number(k, x)),
            proof=state.proof.joined(cut, alpha, k),
        )

    def report(self, problem: Function, state: SaddlePointState) -> Report:
        parts, (x, dual) = self.parts(problem), state.mean.value
        if self.average:
            x = constraints.restore(parts.C, parts.constraints, parts.project(x), RESTORING)
        else:
            x = state.x
        bound, _ = state.proof.lower_bound(parts, x, self.radius, state.evaluations)
        return Report(x=x, lower_bound=bound, dual=dual)

    def _saddle_operator(
        self, parts: Constrained, k: jax.Array, x: Tree, multipliers: Any, units: Any, penalty: Any
    ) -> tuple[Iterate, FeasibleCut, tuple[jax.Array, ...]]:
        """The saddle operator at (x, λ), the Lagrangian's cut, and the multipliers in that cut."""
        value, gradient, error = linearise(parts.f, x)
        residuals, pull_back = jax.vjp(lambda u: _residuals(parts, u), x)
        ascent, weights, prices = [], [], tree.number(0, x)
        for term, r, lam, unit, rho in zip(
            parts.constraints, residuals, multipliers, units, penalty, strict=True
        ):
            F, y = unit * r, lam + rho * unit * r
            if not constraints.is_equation(term):
                if self.positive_part or not constraints.is_signed(term):
                    F, y = jnp.maximum(F, 0), jnp.where(r > 0, y, 0)
                else:
                    F, y = jnp.maximum(F, -lam / rho), jnp.maximum(y, 0)
            ascent.append(F)
            weights.append(unit * y)
            prices += jnp.dot(unit * y, jnp.where(y == 0, 0, r))
        slope = tree.add(gradient, pull_back(tuple(weights))[0])
        cut = FeasibleCut.at(x, value - error + prices, slope)
        # The objective's slope and the constraints' cancel, and their own sizes set the rounding.
        cut = cut._replace(size=cut.size + abs(value) + tree.abs_dot(gradient, x))
        field = slope, tuple(-F for F in ascent)
        return Iterate(k, (x, multipliers), value, field, parts.constant), cut, tuple(weights)


def _residuals(parts: Constrained, x: Tree) -> tuple[jax.Array, ...]:
    return tuple(constraints.residuals(term, x) for term in parts.constraints)


def _natural_units(parts: Constrained, x: Tree) -> tuple[tuple[jax.Array, ...], jax.Array]:
    """Factors for the residuals that make λ about as large as x, and the penalty for them."""
    flat, restore = tree.ravel(x)
    length = 1 + tree.norm(x)

    def slopes(noise: jax.Array) -> Any:
        # Not at x itself, which is often the origin, where a norm or a square is flat.
        near = parts.C.project(restore(flat + length * noise[0] / tree.norm(noise[0])))
        change = jax.jvp(lambda u: _residuals(parts, u), (near,), (restore(noise[1]),))[1]
        return tree.scaled_norm(parts.f.subgradient(near)), change

    def typical(samples: jax.Array) -> jax.Array:
        size = jnp.mean(jnp.nan_to_num(abs(samples), posinf=0), axis=0)
        return jnp.where(size > 0, size, 1)

    noise = jax.random.normal(jax.random.key(0), (PROBES, 2, len(flat)), flat.dtype)
    slope, rows = jax.tree.map(typical, jax.lax.map(slopes, noise))
    return tuple(slope / (length * row) for row in rows), STIFFNESS * length / slope
