"""The proximal point method, with a quadratic or an entropic distance."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_count, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, complaint, require
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.certificate import Sides
from jaxcvx.duality.split import Parts, SplitError, cost_plus_set, refuse
from jaxcvx.functions.rules.sum import Sum, as_sum
from jaxcvx.functions.sets.balls import Simplex
from jaxcvx.functions.sets.box import NonNegative
from jaxcvx.methods.constrained import inner as nested
from jaxcvx.methods.gradient.nesterov import Nesterov

REDUCTION = 1e-4
"""An inner solve ends when its residual has fallen by this factor."""


class ProximalState(Module):
    x: Tree
    step_size: jax.Array
    longest: jax.Array
    """No step grows beyond this."""
    evaluations: jax.Array


class ProximalPoint(Method):
    """x ← argmin over u of f(u) + D(u, x)/c.

    D is ½‖u − x‖², or with `distance="entropy"` Σ u·log(u/x) − u + x, for a smooth cost on a
    `Simplex` or on `NonNegative`. With exact steps the error after k of them is at most
    D(x*, x0)/Σc, for any c; a polyhedral problem is solved in finitely many quadratic steps.

    A problem with a prox uses it. Otherwise a quadratic step is up to `inner_steps` of the method
    `inner` (by default `Nesterov`), and an entropic one as many exponentiated gradient steps. c
    starts at `step_size` and is multiplied by `growth` each step. With no `step_size`, it starts at
    the problem's scale and doubles.

    >>> cx.solve(cx.L1(1.0), cx.ProximalPoint(0.75), [2.0], tol=0, max_steps=2).x.tolist()
    [0.5]

    Bertsekas, Convex Optimization Algorithms, §6.5 and §6.6, and Nonlinear Programming, §3.6.2.
    """

    check_every = 1
    default_max_steps = 1000

    def __init__(
        self,
        step_size: Any = None,
        inner: Method | None = None,
        *,
        distance: str = "quadratic",
        growth: Any = None,
        inner_steps: int = 1000,
    ) -> None:
        given = step_size is not None
        self.step_size = as_number(step_size, "step_size", positive=True) if given else None
        self.growth = as_number((1 if given else 2) if growth is None else growth, "growth")
        require(lambda factor: factor >= 1, self.growth, message="growth must be at least 1.")
        self.inner, self.inner_steps = nested.as_inner(inner), as_count(inner_steps, "inner_steps")
        self.distance = as_choice(distance, "distance", ("quadratic", "entropy"))
        if self.distance == "entropy" and inner is not None:
            raise ValueError(complaint('distance="entropy" has an inner method of its own.'))

    def parts(self, problem: Function) -> Any:
        if self.distance == "entropy":
            parts = cost_plus_set(problem, self.name)
            refuse(self.name, as_sum(parts.f).terms, lambda term: term.smooth, "it is not smooth")
            if not isinstance(parts.g, Simplex | NonNegative):  # the sets with a closed form
                raise SplitError(f"{self.name} with the entropy needs a Simplex or NonNegative.")
            return parts
        if not self._direct(problem):
            try:
                (self.inner or Nesterov()).parts(problem)
            except SplitError as error:
                raise SplitError(f"{self.name} needs another inner method: {error}") from None
        return problem

    def hoisted(self, x: Tree) -> Method:
        return self if self.inner is None else self.replace(inner=self.inner.hoisted(x))

    def _direct(self, problem: Function) -> bool:
        return self.inner is None and problem.supports("prox")

    def init(self, problem: Function, x0: Tree) -> ProximalState:
        f, g, _ = Sides.of(problem)
        x = _positive(self.parts(problem).g, x0) if self.distance == "entropy" else x0
        x = x if self.distance == "entropy" else Parts(f, g, 0).feasible(x)
        c = self.step_size
        if c is None:
            slope = tree.max_abs(tree.add(f.subgradient(x), g.subgradient(x)))
            size = (
                1
                if self.distance == "entropy"
                else jnp.where(tree.max_abs(x) > 0, tree.max_abs(x), 1)
            )
            c = tree.ratio(size, slope, 1)
        c = tree.number(c, x)
        return ProximalState(x, c, c / tree.eps(x) ** 0.75, jnp.int32(0))

    def step(self, problem: Function, state: ProximalState) -> ProximalState:
        x, c, count = state.x, state.step_size, jnp.int32(1)
        if self.distance == "entropy":
            x, count = _entropic_step(self.parts(problem), x, c, self.inner_steps)
        elif self._direct(problem):
            x = problem.prox(x, c)
        else:
            near = Sum((*as_sum(problem).terms, _Tether(x, c)))
            reach = state.longest * tree.eps(x) ** 0.75
            target = REDUCTION * nested.stationarity(near, x, reach)
            x, count = nested.minimise(
                self.inner or Nesterov(), near, x, reach, target, self.inner_steps
            )
        c = jnp.minimum(self.growth * c, state.longest)
        return ProximalState(x, c, state.longest, state.evaluations + count)


class _Tether(Function):
    """‖x − centre‖²/(2·step_size)."""

    centre: Tree
    step_size: Scalar

    convex = smooth = quadratic = True
    floor = 0.0

    @property
    def smoothness(self) -> Any:
        return 1 / self.step_size

    strong_convexity = smoothness

    def __call__(self, x: Tree) -> jax.Array:
        away = tree.sub(x, self.centre)
        return tree.dot(away, away) / (2 * self.step_size)


def _positive(g: Any, x0: Tree) -> Tree:
    """A start inside the set. An entry that is 0 would stay so for ever."""
    v, restore = tree.ravel(x0)
    v = jnp.where(v <= 0, jnp.where(jnp.any(v > 0), jnp.mean(jnp.maximum(v, 0)), 1), v)
    return restore(v * (g.radius / jnp.sum(v)) if g.bounded else v)


def _entropic_step(parts: Any, x: Tree, c: Scalar, most: Any) -> tuple[Tree, jax.Array]:
    """u ← x^θ·u^(1−θ)·exp(−θc·∇f(u)), with θ halved whenever f bends too much for it."""
    (f, g, _), (centre, restore) = parts, tree.ravel(x)
    eps, least = tree.eps(x), jnp.finfo(centre.dtype).tiny ** 0.5

    def gradient(u: jax.Array) -> jax.Array:
        return tree.flat(f.subgradient(restore(u)))

    def unfinished(carry: Any) -> jax.Array:
        u, _, _, error, first, count = carry
        return (count < most) & ~(error <= jnp.maximum(REDUCTION * first, eps * jnp.sum(u)))

    def improve(carry: Any) -> Any:
        u, slope, theta, error, first, count = carry
        change = theta * (jnp.log(centre / u) - c * slope)
        logs = jnp.log(u) + change
        new = g.radius * jax.nn.softmax(logs) if g.bounded else jnp.exp(logs)
        new = jnp.maximum(new, least)
        new_slope, move = gradient(new), new - u
        bend, room = jnp.vdot(new_slope - slope, move), jnp.vdot(jnp.log(new / u), move)
        safe = theta * c * bend <= (1 - theta) * room
        size = jnp.sum(abs(move)) / theta
        first_size = jnp.where(first == 0, size, first)
        taken = new, new_slope, jnp.minimum(1.5 * theta, 1), size, first_size, count + 1
        refused = u, slope, theta / 2, error, first, count + 1
        return tree.where(unfinished(carry), tree.where(safe, taken, refused), carry)

    one = tree.number(1, x)
    start = centre, gradient(centre), one, jnp.inf * one, 0 * one, jnp.int32(0)
    u, *_, count = lax.while_loop(lambda carry: any_lane(unfinished(carry)), improve, start)
    return restore(u), count
