"""The conjugate gradient method, linear and nonlinear."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts
from jaxcvx.methods.curvature.cell import smooth_plus_entrywise
from jaxcvx.methods.curvature.descent import Arrival, DescentMethod, DescentState, unit_scale
from jaxcvx.methods.curvature.hessian import hessian_times
from jaxcvx.methods.curvature.preconditioner import Preconditioner
from jaxcvx.steps.searches.wolfe import Wolfe

FORMULAS = ("polak-ribiere", "fletcher-reeves")
DRIFT = 100
"""In eps: a recurred gradient this far below the last true one is rounding, and is taken afresh."""


class Conjugacy(NamedTuple):
    """The last direction d before it was scaled, ⟨g, Mg⟩ there, and the diagonal of M if it has one.

    `fresh` is ⟨g, Mg⟩ where the gradient was last computed rather than recurred.
    """

    d: jax.Array
    square: jax.Array
    fresh: jax.Array
    entries: jax.Array | None


class ConjugateGradient(DescentMethod):
    """d ← −M·g + β·d, then x ← x + t·d, where g = ∇f(x) and M is the `preconditioner`.

    On a convex quadratic, with no `step_size` given, t is exact and a step costs one product with the
    Hessian. It then ends in as many steps as M·∇²f has distinct eigenvalues, at most n, and the error
    in the norm of the Hessian is at most 2·((√κ − 1)/(√κ + 1))ᵏ of the first.

    Otherwise t comes from `Wolfe(curvature=0.1)`, β from Polak and Ribière's formula (kept at or above
    0) or from Fletcher and Reeves's, and a direction that is not downhill restarts the method. On a
    nonconvex function, `converged` means a stationary point.

    M approximates the inverse Hessian: "diagonal" (taken at x0), positive numbers shaped like x, a
    matrix or operator, or a function that applies it to a pytree like x.

    >>> f = cx.Quadratic([[2, 1], [1, 3]], [-3, -4])
    >>> cx.solve(f, cx.ConjugateGradient(), tol=0, max_steps=2).x.round(10).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §2.1.
    """

    check_every = 10

    def __init__(
        self, step_size: Any = None, preconditioner: Any = None, formula: str = "polak-ribiere"
    ) -> None:
        super().__init__(step_size, Wolfe(curvature=0.1))
        self.exact_if_quadratic = step_size is None
        self.preconditioner = Preconditioner.of(preconditioner, "preconditioner")
        self.formula = as_choice(formula, "formula", FORMULAS)

    def hoisted(self, x: Tree) -> Method:
        return self.replace(preconditioner=self.preconditioner.hoisted(x))

    def parts(self, problem: Function) -> Parts:
        return smooth_plus_entrywise(problem, self.name, allowed=False)

    def model(self, parts: Parts, at: Arrival) -> Conjugacy:
        zero = tree.number(0, at.x)
        return Conjugacy(at.s, zero, zero, self.preconditioner.entries(parts.f, at.x))

    def turn(self, parts: Parts, model: Conjugacy, at: Arrival) -> tuple[jax.Array, Conjugacy]:
        g = at.gradient
        scaled = self.preconditioner.apply(model.entries, at.x, g)
        square = jnp.vdot(g, scaled)
        change = jnp.maximum(jnp.vdot(at.y, scaled), 0)
        if self.formula == "fletcher-reeves":
            # Powell's restart: without it a short step is followed by ever more of them.
            change = jnp.where(abs(square - change) < square / 5, square, 0)
        d = tree.ratio(change, model.square) * model.d - scaled
        d = jnp.where(jnp.vdot(g, d) < -1e-3 * square, d, -scaled)

        # The first trial expects the curvature that the last step met, or at most twice its fall.
        slope, bend = -jnp.vdot(g, d), jnp.vdot(at.s, at.y)
        length = tree.ratio(-jnp.vdot(g - at.y, at.s), slope)
        if self.preconditioner.given is None:
            by_curvature = tree.ratio(jnp.vdot(at.s, at.s), bend) * tree.ratio(
                slope, jnp.vdot(d, d)
            )
            length = jnp.where(by_curvature > 0, jnp.minimum(by_curvature, 2 * length), length)
        length = jnp.where((length > 0) & (length < jnp.inf), length, unit_scale(at.cell.x, d))
        new = model._replace(d=d, square=square, fresh=jnp.maximum(model.fresh, square))
        return length * d, tree.where((model.square == 0) | jnp.any(at.s != 0), new, model)

    def _linear(self, f: Function) -> bool:
        return self.exact_if_quadratic and f.quadratic and f.convex

    def init(self, problem: Function, x0: Tree) -> DescentState:
        state = super().init(problem, x0)
        if self._linear(self.parts(problem).f):
            return state.replace(accepted=None, memory=(), direction=None, smooth_value=None)
        return state

    def step(self, problem: Function, state: DescentState) -> DescentState:
        f = self.parts(problem).f
        if not self._linear(f):
            return super().step(problem, state)
        (x, unravel), (d, square, fresh, entries) = tree.ravel(state.x), state.model

        image = hessian_times(f, state.x)(d)
        curvature = jnp.vdot(d, image)
        t = jnp.where(curvature > 0, tree.ratio(square, curvature), 0)
        new, g = unravel(x + t * d), state.gradient + t * image

        spent = (square <= (DRIFT * tree.eps(x)) ** 2 * fresh) | (t == 0)
        g = lax.cond(
            any_lane(spent), lambda: jnp.where(spent, tree.flat(f.subgradient(new)), g), lambda: g
        )
        scaled = self.preconditioner.apply(entries, new, g)
        new_square = jnp.vdot(g, scaled)
        d = jnp.where(spent, 0, tree.ratio(new_square, square)) * d - scaled
        return state.replace(
            x=new,
            gradient=g,
            model=Conjugacy(d, new_square, jnp.where(spent, new_square, fresh), entries),
            step_size=t,
            evaluations=state.evaluations + 1 + spent.astype(jnp.int32),
        )
