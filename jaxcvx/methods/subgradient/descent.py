"""Descent on a nonsmooth function: along the subgradient, or the ε-subgradient, of least norm."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, require, static
from jaxcvx.core.solution import Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.certificate import ROUNDING
from jaxcvx.duality.split import SplitError
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.methods.subgradient.least_norm import Subgradients
from jaxcvx.methods.subgradient.line import OracleCall, SignChange, flat_oracle, minimise_along


class LeastNormState(Module):
    x: Tree
    here: OracleCall
    hull: Subgradients
    step_size: jax.Array
    evaluations: jax.Array
    length: jax.Array
    """The length of the last move, with which the next search starts."""
    extent: jax.Array
    """The length of the longest move."""
    slope: jax.Array
    """The norm of the first subgradient, which turns values into lengths."""
    sizes: jax.Array
    """The largest that each entry of a subgradient has been."""
    bottom: jax.Array
    """Below this value the problem counts as unbounded: the start is lost in its rounding."""
    epsilon: Any
    """The current ε of `EpsilonDescent`, and None for `SteepestDescent`."""


class _Descent(Method):
    """Descent along the shortest vector in a hull of at most `memory` subgradients."""

    memory: int = static()

    def __init__(self, memory: int) -> None:
        self.memory = as_count(memory, "memory", least=3)

    def parts(self, problem: Function) -> Function:
        terms = as_sum(problem).terms
        if C := next((term for term in terms if term.is_set), None):
            raise SplitError(f"{self.name} cannot use the term {C.name}: it takes no constraint.")
        return sum_of(terms)

    def _start(self, problem: Function, x0: Tree) -> LeastNormState:
        here = flat_oracle(self.parts(problem), x0)(tree.flat(x0))
        hull = Subgradients.of(here, min(self.memory, 2 * len(here.x) + 3))
        zero, slope = tree.number(0, x0), tree.scaled_norm(here.gradient)
        length = _unit_length(here, slope)
        return LeastNormState(
            x=x0,
            here=here,
            hull=hull,
            step_size=zero,
            evaluations=jnp.int32(1),
            length=length,
            extent=zero,
            slope=slope,
            sizes=abs(here.gradient),
            bottom=-(abs(here.value) + slope * length) / tree.eps(x0) ** 1.5,
            epsilon=None,
        )

    def _search(self, oracle: Any, state: LeastNormState) -> SignChange:
        w = state.hull.point
        return minimise_along(oracle, state.here, -tree.ratio(w, tree.scaled_norm(w)), state.length)

    def _moved(self, state: LeastNormState, line: SignChange, moves: jax.Array) -> LeastNormState:
        here = tree.where(moves, line.before, state.here)
        length = jnp.where(moves, line.low, 0)
        return state.replace(
            x=tree.ravel(state.x)[1](here.x),
            here=here,
            step_size=tree.ratio(length, tree.scaled_norm(state.hull.point)),
            evaluations=state.evaluations + line.trials,
            length=jnp.where(moves, length, state.length),
            extent=jnp.maximum(state.extent, length),
            sizes=jnp.maximum(state.sizes, abs(here.gradient)),
        )

    def report(self, problem: Function, state: LeastNormState) -> Report:
        """The residual is the larger of how little the subgradients cancel, and their relative ε."""
        f, here, hull = self.parts(problem), state.here, state.hull
        eps, norm = tree.eps(here.x), tree.scaled_norm(hull.point)
        size = abs(here.value) + hull.spread * tree.scaled_norm(here.x)
        bound = None
        if (modulus := f.strong_convexity) is not None:
            # The ε-subgradient inequality at x + t·(u − x), strong convexity, and the best t.
            error = hull.error + ROUNDING * eps * hull.capacity * size
            steepness = tree.ratio(
                norm + ROUNDING * eps * hull.spread, (2 * modulus) ** 0.5, jnp.inf
            )
            bound = here.value - (tree.safe_sqrt(error) + steepness) ** 2
        status = choose_status((here.value < state.bottom, Status.UNBOUNDED))
        if f.smooth:
            return Report(lower_bound=bound, status=status)
        # The second term serves an optimum of 0.
        slack = tree.ratio(hull.error, abs(here.value) + eps ** (1 / 3) * size, hull.error)
        # Each entry must also cancel in its own units.
        own = jnp.maximum(hull.spreads, jnp.clip(state.sizes, eps**0.5 * hull.spread, hull.spread))
        left = jnp.maximum(tree.ratio(norm, hull.spread), tree.max_abs(tree.ratio(hull.point, own)))
        residual = jnp.maximum(left, slack)
        return Report(lower_bound=bound, residual=residual, status=status)


class SteepestDescent(_Descent):
    """x ← x − α·g, for the subgradient g of least norm and the α that minimises f along it.

    g is found from subgradients just beside x: while −g is not as steep as its norm promises, the
    subgradient met in that direction joins the hull. On a smooth f with condition number κ the error
    falls by ((κ − 1)/(κ + 1))² a step. On a nonsmooth one the method can stall at a kink that is not
    optimal, and then says `STALLED`; `EpsilonDescent` does not. Both keep up to `memory` subgradients,
    take no constraint, and prove a bound from them only if f is strongly convex.

    >>> f = cx.MaxAffine([[1, 1], [-1, 1], [0, -1]], [0, 0, -2])
    >>> sol = cx.solve(f, cx.SteepestDescent(), x0=[3.0, 1.0])
    >>> round(float(sol.value), 6), bool(sol.converged)
    (-1.0, True)

    Bertsekas, Convex Optimization Algorithms, §6.2, and Nonlinear Programming, §7.5.4, Appendix C.
    """

    def __init__(self, *, memory: int = 64) -> None:
        super().__init__(memory)

    def init(self, problem: Function, x0: Tree) -> LeastNormState:
        return self._with_least_norm(self.parts(problem), self._start(problem, x0))

    def step(self, problem: Function, state: LeastNormState) -> LeastNormState:
        f = self.parts(problem)
        line = self._search(flat_oracle(f, state.x), state)
        # A move below the rounding of the earlier ones is none, even as x closes in on 0.
        return self._with_least_norm(
            f, self._moved(state, line, line.low > tree.eps(state.x) * state.extent)
        )

    def _with_least_norm(self, f: Function, state: LeastNormState) -> LeastNormState:
        """Collect subgradients at x until their hull shows the one of least norm."""
        here, oracle, eps = state.here, flat_oracle(f, state.x), tree.eps(state.x)
        hull = Subgradients.of(here, state.hull.capacity)
        if f.smooth:
            return state.replace(hull=hull)
        # Well above the rounding of x, by which a line search misses a kink.
        beside = eps**0.75 * _unit_length(here, state.slope)

        def add(old: Any) -> Any:
            hull, count, done = old
            norm = tree.scaled_norm(hull.point)
            uphill = tree.ratio(hull.point, norm)
            at = oracle(here.x - beside * uphill)
            steep = ~(at.gradient @ uphill < norm - eps**0.5 * norm) | ~jnp.isfinite(at.value)
            wider = hull.added(at.gradient, at.error_at(here)).least_norm(wanted=~done & ~steep)
            last = steep | ~(tree.scaled_norm(wider.point) < norm)
            new = tree.where(last, hull, wider), count + 1, last | (count >= 4 * hull.capacity)
            return tree.where(done, old, new)

        first = hull, jnp.int32(0), jnp.asarray(False)
        hull, count, _ = lax.while_loop(lambda carry: any_lane(~carry[2]), add, first)
        return state.replace(hull=hull, evaluations=state.evaluations + count)


class EpsilonDescent(_Descent):
    """Minimise f along −w, for the w of least norm in a hull of ε-subgradients at x.

    If that gains more than ε, x moves. If not, the search has found an ε-subgradient g with
    ⟨g, w⟩ ≤ 0, which joins the hull and shortens w. Once w is 0, x is within ε of the optimum; ε is
    then multiplied by `shrink`, so `shrink=1` keeps it fixed. It starts at `epsilon`, by default
    |f(x0)|/10. A step is one line search.

    >>> f = cx.MaxAffine([[1, 1], [-1, 1], [0, -1]], [0, 0, -2])
    >>> sol = cx.solve(f, cx.EpsilonDescent(), x0=[3.0, 1.0])
    >>> round(float(sol.value), 4), bool(sol.converged)
    (-1.0, True)

    Bertsekas and Mitter, A Descent Numerical Method for Optimization Problems with
    Nondifferentiable Cost Functionals (1973); Bertsekas, Nonlinear Programming, §7.5.4.
    """

    patience = 40  # x stands still while the hull grows

    def __init__(
        self, epsilon: Scalar | None = None, *, shrink: Scalar = 0.25, memory: int = 64
    ) -> None:
        super().__init__(memory)
        self.epsilon = None if epsilon is None else as_number(epsilon, "epsilon", positive=True)
        self.shrink = as_number(shrink, "shrink", positive=True)
        require(lambda factor: factor <= 1, self.shrink, message="shrink must be at most 1.")

    def init(self, problem: Function, x0: Tree) -> LeastNormState:
        state = self._start(problem, x0)
        value, slope = abs(state.here.value), state.slope
        epsilon = jnp.where(value > 0, value, slope) / 10 if self.epsilon is None else self.epsilon
        return state.replace(epsilon=tree.number(epsilon, x0), extent=state.length)

    def step(self, problem: Function, state: LeastNormState) -> LeastNormState:
        old, hull, w, epsilon = state.here, state.hull, state.hull.point, state.epsilon
        line = self._search(flat_oracle(self.parts(problem), state.x), state)
        state = self._moved(state, line, line.before.value < old.value - epsilon)
        here = state.here
        found = _mixed_subgradient(line, w, here, epsilon)

        # No move as long as any so far gains ε along w, or w is too short to point anywhere.
        least = tree.eps(w) ** 0.5 * hull.spread
        exhausted = tree.scaled_norm(w) <= jnp.maximum(tree.ratio(epsilon, state.extent), least)
        noise = tree.eps(w) * (abs(here.value) + tree.abs_dot(here.gradient, here.x))
        epsilon = jnp.maximum(jnp.where(exhausted, self.shrink * epsilon, epsilon), noise)
        most = epsilon + here.error + 8 * noise
        hull = hull.carried(old, here, most).added(*found).least_norm(most)
        return state.replace(hull=hull, epsilon=epsilon)


def _mixed_subgradient(line: SignChange, w: jax.Array, here: OracleCall, epsilon: jax.Array) -> Any:
    """A mix of the subgradients on both sides of the line's minimiser, and its error at `here`.

    The mix that is orthogonal to w is an ε-subgradient. This one leans as much further against w
    as ε allows, which shortens w sooner.
    """
    after = tree.where(jnp.isfinite(line.after.value), line.after, line.before)
    one, other = ((side.gradient, side.error_at(here)) for side in (line.before, after))
    falls, rises = one[0] @ w, other[0] @ w
    orthogonal = jnp.where(line.low > 0, tree.ratio(falls, falls - rises), 1)
    allowed = jnp.where(other[1] <= epsilon, 1, tree.ratio(epsilon - one[1], other[1] - one[1]))
    share = jnp.clip(jnp.maximum(orthogonal, allowed), 0, 1)
    return tree.move(one, share, tree.sub(other, one))


def _unit_length(at: OracleCall, slope: jax.Array) -> jax.Array:
    """A length on the scale of the problem at this point."""
    length = tree.scaled_norm(at.x) + tree.ratio(abs(at.value), slope)
    return jnp.where(length > 0, length, 1)
