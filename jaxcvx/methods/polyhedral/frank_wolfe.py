"""The conditional gradient method of Frank and Wolfe, with away and pairwise steps."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_count
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, SplitError
from jaxcvx.methods.polyhedral import inner
from jaxcvx.methods.polyhedral.hull import Hull
from jaxcvx.methods.polyhedral.search import MOST_TRIALS, limited_minimum
from jaxcvx.steps.fixed import SquareSummable, as_rule
from jaxcvx.steps.rule import Iterate

MOST_VERTICES = 128
SUFFICIENT = 0.25
"""Under the Armijo rule, a step must gain this share of the linear prediction."""


class FrankWolfeState(Module):
    x: Tree
    value: jax.Array
    gradient: Tree
    step_size: jax.Array
    k: jax.Array
    evaluations: jax.Array
    vertices: Hull | None
    memory: Any


class FrankWolfe(Method):
    """v = argmin over the set of ⟨∇f(x), v⟩, then x ← x + α·(v − x). The set needs only an lmo.

    For a convex f with an L-Lipschitz gradient on a set of diameter D, the error after k steps is at
    most 2LD²/(k + 2), and ⟨∇f(x), x − v⟩ bounds it.

    - `step_size`: "exact" (the default) minimises along the segment; "armijo" halves the step until
      it gains enough; "short" minimises the quadratic bound that L gives; "classic" is 2/(k + 1). A
      number, a schedule or a rule of `cx.steps` that does not search is cut off at the segment's end.
    - `variant`: "away" may also step away from the worst vertex in use, and "pairwise" moves weight
      from that vertex to v. Both converge linearly for a strongly convex f on a polytope, and keep
      `capacity` vertices. The default is "away" with a search and "plain" with a set step.

    >>> f = cx.LeastSquares([[1, 0], [0, 1]], [0.9, 0.5]) + cx.Simplex()
    >>> [round(u, 4) for u in cx.solve(f, cx.FrankWolfe()).x.tolist()]
    [0.7, 0.3]

    Bertsekas, Nonlinear Programming, §3.2; Lacoste-Julien and Jaggi, On the Global Linear
    Convergence of Frank-Wolfe Optimization Variants (2015).
    """

    capacity: int | None = static()

    def __init__(
        self, step_size: Any = None, *, variant: str | None = None, capacity: int | None = None
    ) -> None:
        if step_size is None or isinstance(step_size, str):
            names = "exact", "armijo", "short", "classic"
            step_size = as_choice("exact" if step_size is None else step_size, "step_size", names)
        searches = isinstance(step_size, str) and step_size != "classic"
        rule = None if isinstance(step_size, str) else step_size
        self.step_size = step_size if searches else as_rule(rule, SquareSummable(2, 1))
        variant = ("away" if searches else "plain") if variant is None else variant
        self.variant = as_choice(variant, "variant", ("plain", "away", "pairwise"))
        self.capacity = None if capacity is None else as_count(capacity, "capacity", least=2)

    @property
    def descends(self) -> bool:
        return isinstance(self.step_size, str)

    def parts(self, problem: Function) -> Parts:
        return inner.cost_plus_compact_set(problem, self.name, smooth=True)

    def init(self, problem: Function, x0: Tree) -> FrankWolfeState:
        f, _, constant = parts = self.parts(problem)
        x, one = inner.first_point(parts, x0), jnp.int32(1)
        value, gradient = f.value_and_subgradient(x)
        u, vertices = tree.flat(x), None
        memory: Any = ()
        if self.variant != "plain":
            capacity = self.capacity or inner.default_capacity(len(u), MOST_VERTICES)
            vertices = Hull.of(u, capacity, u.dtype)
        if not isinstance(self.step_size, str):
            memory = self.step_size.init(f, Iterate(one, x, value, gradient, constant))
            if self.step_size.upcoming(memory) is not None:
                raise TypeError(f'{self.name} searches a segment: use "exact" or "armijo".')
        elif self.step_size == "short":
            if (memory := f.smoothness) is None:
                raise SplitError(f'{self.name}("short") needs the smoothness of {f.name}.')
            memory = tree.number(memory, x)
        return FrankWolfeState(
            x=x,
            value=value,
            gradient=gradient,
            step_size=0 * u[0],
            k=one,
            evaluations=one,
            vertices=vertices,
            memory=memory,
        )

    def step(self, problem: Function, state: FrankWolfeState) -> FrankWolfeState:
        parts = self.parts(problem)
        (u, restore), gradient = tree.ravel(state.x), tree.flat(state.gradient)
        v, hull = tree.flat(parts.g.lmo(state.gradient)), state.vertices
        if hull is None:
            return self._move(parts, state, v - u, 1)

        hull, toward = inner.with_vertex(hull, hull.points, v, v)
        weights, slots = hull.weights, jnp.arange(len(hull.weights))
        worst = jnp.argmax(jnp.where(weights > 0, hull.points @ gradient, -jnp.inf))
        a, to_v, to_a = hull.points[worst], *((slots == i).astype(u.dtype) for i in (toward, worst))
        if self.variant == "pairwise":
            direction, shift, limit, away = v - a, to_v - to_a, weights[worst], True
        else:
            others = jnp.sum(weights * (1 - to_a))
            away = (gradient @ (u - a) < gradient @ (v - u)) & (others > 0)
            direction, shift, limit = tree.where(
                away,
                (u - a, weights - to_a, tree.ratio(weights[worst], others)),
                (v - u, to_v - weights, jnp.ones_like(others)),
            )
        state = self._move(parts, state, direction, limit)
        dropped = away & (state.step_size >= limit) & (slots == worst) & (worst != toward)
        weights = jnp.where(dropped, 0, jnp.maximum(weights + state.step_size * shift, 0))
        hull = hull.replace(weights=weights / jnp.sum(weights))
        # Formed anew, so that rounding cannot carry x out of the set.
        return state.replace(x=restore(hull.mean()), vertices=hull)

    def _move(
        self, parts: Parts, state: FrankWolfeState, direction: jax.Array, limit: Any
    ) -> FrankWolfeState:
        """The state after a step of at most `limit` along a direction."""
        f, _, constant = parts
        (u, restore), memory = tree.ravel(state.x), state.memory
        slope, here = tree.flat(state.gradient) @ direction, (state.value, state.gradient)

        def slope_at(alpha: jax.Array) -> tuple[jax.Array, Any]:
            value, gradient = f.value_and_subgradient(restore(u + alpha * direction))
            rise = jnp.where(value < jnp.inf, tree.flat(gradient) @ direction, jnp.inf)
            return rise, (value, gradient)

        trials: Any = 1
        if not isinstance(self.step_size, str):
            alpha, memory = self.step_size.propose(
                memory, Iterate(state.k, state.x, *here, constant)
            )
            alpha = jnp.minimum(alpha, limit)
            found = slope_at(alpha)[1]
        elif self.step_size == "short":
            alpha = jnp.clip(tree.ratio(-slope, memory * (direction @ direction), limit), 0, limit)
            found = slope_at(alpha)[1]
        elif self.step_size == "exact":
            alpha, found, trials = limited_minimum(slope_at, slope, here, limit, flatness=0.01)
        else:
            longest = jnp.where(state.step_size > 0, jnp.minimum(8 * state.step_size, limit), limit)
            alpha, found, trials = _armijo(slope_at, slope, here, longest)
        value, gradient = found
        return state.replace(
            x=restore(u + alpha * direction),
            value=value,
            gradient=gradient,
            step_size=alpha,
            k=state.k + 1,
            evaluations=state.evaluations + trials,
            memory=memory,
        )

    def report(self, problem: Function, state: FrankWolfeState) -> Report:
        f, C, _ = self.parts(problem)
        if C.supports("project"):
            return Report()  # the problem's own certificate is this same gap
        at = f.evaluate(state.x)
        return inner.linearisation_report(C, state.x, at.value, at.minorant)


def _armijo(slope_at: Any, slope: jax.Array, here: Any, longest: jax.Array) -> Any:
    """Halve the step until it gains enough. Returns it, f and ∇f there, and the number of trials."""

    def halve(old: Any) -> Any:
        alpha, _, done, trials = old
        rise, found = slope_at(alpha)
        # The second test is the first one for a parabola, and survives where values round.
        gains = found[0] - here[0] <= SUFFICIENT * alpha * slope
        level = abs(found[0] - here[0]) <= 64 * tree.eps(slope) * abs(here[0])
        enough = jnp.where(level, rise <= (2 * SUFFICIENT - 1) * slope, gains)
        new = jnp.where(enough, alpha, alpha / 2), tree.where(enough, found, here), enough
        return tree.where(done, old, (*new, trials + 1))

    start = tree.number(jnp.where(slope < 0, longest, 0), slope), here, ~(slope < 0), jnp.int32(0)
    alpha, found, done, trials = lax.while_loop(
        lambda c: any_lane(~c[2] & (c[3] < MOST_TRIALS)), halve, start
    )
    return jnp.where(done, alpha, 0), found, trials
