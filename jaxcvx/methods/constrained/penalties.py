"""The augmented Lagrangian as a function of x, and the differentiable exact penalty."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_number
from jaxcvx.core.function import Function
from jaxcvx.core.module import complaint
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.functions.rules.wrapper import Wrapper
from jaxcvx.methods.constrained.local_model import program_at

KNEE = 4.0
"""Beyond this exponent the exponential penalty goes on as a parabola, and cannot overflow."""


def one_sided(program: ConicProgram) -> tuple[jax.Array, jax.Array]:
    """For each row: +1 or −1 if it is a hard inequality from above or below, else 0; its bound."""

    def of_run(run: Any) -> jax.Array:
        if not isinstance(run, Interval):
            return jnp.zeros((2, run.size), program.q.dtype)
        top, bottom = jnp.isfinite(run.upper), jnp.isfinite(run.lower)
        alone = (top != bottom) & (jnp.minimum(*run.slopes) == jnp.inf)
        bound = jnp.where(alone, jnp.where(top, run.upper, run.lower), 0)
        return jnp.stack([jnp.where(alone, jnp.where(top, 1, -jnp.ones_like(bound)), 0), bound])

    both = jnp.concatenate([program.q[:0].reshape(2, 0), *program.each_run(of_run)], axis=1)
    return both[0], both[1]


class Augmented(Function):
    """v ↦ cost(v) + min over z of h(z) + ⟨y, c(v) − z⟩ + ½‖c(v) − z‖²_weights.

    Where `rates` is given, an inequality c ≤ 0 adds y·(exp(rate·c) − 1)/rate instead.
    """

    problem: Function
    like: ConicProgram
    y: jax.Array
    weights: jax.Array
    rates: jax.Array | None

    smooth = True

    def at(self, v: jax.Array) -> tuple[ConicProgram, jax.Array, jax.Array]:
        """The program at v, the penalty there, and its derivative in the rows: the next y."""
        program, y, weights = program_at(self.problem, self.like, v, True), self.y, self.weights
        z = program.A.matvec(v)
        new = program.multiplier(z + y / weights, weights)
        cost = program.row_costs(z + (y - new) / weights)[0]
        terms = (new - y) * (new + y) / (2 * weights)
        if self.rates is not None:
            sign, bound = one_sided(program)
            t = self.rates * sign * (z - bound)
            peak, over = jnp.exp(jnp.minimum(t, KNEE)), jnp.maximum(t - KNEE, 0)
            rise = jnp.expm1(jnp.minimum(t, KNEE)) + peak * over * (1 + over / 2)
            terms = jnp.where(sign == 0, terms, abs(y) * rise / self.rates)
            new = jnp.where(sign == 0, new, y * peak * (1 + over))
        return program, cost + jnp.sum(terms), new

    def __call__(self, v: Tree) -> jax.Array:
        return self.value_and_subgradient(v)[0]

    def value_and_subgradient(self, v: Tree) -> tuple[jax.Array, Tree]:
        program, penalty, y = self.at(v)
        return program.cost(v) + penalty, program.gradient(v, y)


class ExactPenalty(Wrapper):
    """Fletcher's f(x) + λ(x)ᵀh(x) + penalty/2·‖h(x)‖², where λ(x) minimises ‖∇f(x) + ∇h(x)·λ‖.

    `problem` is a smooth f plus equalities h(x) = 0 with independent gradients. The result is smooth
    and has no constraint, and for a large enough `penalty` each strict local solution of the problem
    is a local minimum of it.

    >>> on_circle = cx.Linear([3.0, 4.0]) + cx.Equality(lambda x: x @ x - 25)
    >>> cx.solve(cx.ExactPenalty(on_circle, 1.0), x0=[-4.0, -2.0]).x.round(3).tolist()
    [-3.0, -4.0]

    Bertsekas, Nonlinear Programming, §5.3.3.
    """

    smooth = True
    convex = nonconvex = quadratic = linear = is_set = False
    smoothness = lipschitz = floor = None
    name = "ExactPenalty"

    def __init__(self, problem: Any, penalty: Scalar = 10.0) -> None:
        self.function = whole = as_sum(problem)
        self.penalty = as_number(penalty, "penalty", positive=True)
        for term in whole.terms:
            if not (term.smooth or getattr(term, "equality", False)):
                raise TypeError(complaint(f"{term.name} is neither smooth nor an equality."))
        if whole.smooth:
            raise ValueError(complaint("problem holds no equality, so it needs no penalty."))

    def __call__(self, x: Tree) -> jax.Array:
        whole = as_sum(self.function)
        v, restore = tree.ravel(x)

        def residuals(u: jax.Array) -> jax.Array:
            rules: Any = [term for term in whole.terms if not term.smooth]
            return jnp.concatenate([rule.residuals(restore(u)) for rule in rules])

        value, gradient = sum_of([t for t in whole.terms if t.smooth]).value_and_subgradient(x)
        h, J = residuals(v), jax.jacobian(residuals)(v)
        multipliers = -jnp.linalg.solve(J @ J.T, J @ tree.flat(gradient))
        return (
            value + jnp.vdot(h, multipliers + self.penalty / 2 * h) + tree.number(whole.constant, v)
        )
