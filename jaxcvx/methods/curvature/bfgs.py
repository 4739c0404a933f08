"""Quasi-Newton methods that keep the whole inverse Hessian."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.duality.split import Parts
from jaxcvx.methods.curvature.cell import only
from jaxcvx.methods.curvature.descent import Arrival, DescentMethod, downhill, unit_scale
from jaxcvx.steps.searches.wolfe import Wolfe


class Metric(NamedTuple):
    """H, the size γ of the last pair, and whether H is still to be set to γ·I."""

    inverse: jax.Array
    scale: jax.Array
    blank: jax.Array


class BFGS(DescentMethod):
    """x ← x − t·H·∇f(x), then H ← (I − syᵀ/⟨s, y⟩)·H·(I − ysᵀ/⟨s, y⟩) + ssᵀ/⟨s, y⟩.

    s is the move and y the change of the gradient; H starts from ⟨s, y⟩/⟨y, y⟩·I. The rate is
    superlinear near a minimum with a positive definite Hessian, and with `Exact()` a quadratic takes
    n steps. Time and memory are n² a step. It takes `Box` and `L1` as `LBFGS` does. On a nonconvex
    function, `converged` means a stationary point.

    >>> cx.solve(cx.Quadratic([[2, 1], [1, 3]], [-3, -4]), cx.BFGS()).x.round(4).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §2.2.
    """

    scratch = ("model",)
    broyden = 1
    """ξ of the Broyden class."""

    def __init__(self, step_size: Any = None) -> None:
        super().__init__(step_size, Wolfe(curvature=0.9 if self.broyden else 0.1))

    def model(self, parts: Parts, at: Arrival) -> Metric:
        x = at.cell.x
        blank = jnp.zeros((x.size, x.size), x.dtype)
        return Metric(blank, unit_scale(x, at.cell.steepest()), jnp.asarray(True))

    def set_out(self, parts: Parts, model: Metric, at: Arrival) -> tuple[jax.Array, Metric]:
        return -model.scale * at.cell.steepest(), model

    def turn(self, parts: Parts, model: Metric, at: Arrival) -> tuple[jax.Array, Metric]:
        s, (y, curvature, scale, usable) = at.s, at.secant()
        scale = jnp.where(usable, scale, model.scale)
        H = jnp.where(model.blank, scale * jnp.eye(s.size, dtype=s.dtype), model.inverse)

        image = H @ y
        tau = jnp.vdot(y, image)
        p, q = tree.ratio(s, curvature), tree.ratio(image, tau)
        change = (
            jnp.outer(p, s) - jnp.outer(q, image) + self.broyden * tau * jnp.outer(p - q, p - q)
        )
        H = jnp.where(usable & (tau > 0), H + change, H)

        free, gradient = at.cell.free(scale), at.cell.gradient
        scaled = only(free, H @ only(free, gradient), scale * gradient)
        direction, sound = downhill(-scaled, at.cell, scale)
        return direction, Metric(H, scale, (model.blank & ~usable) | ~sound)


class DFP(BFGS):
    """As `BFGS`, with H ← H + ssᵀ/⟨s, y⟩ − HyyᵀH/⟨y, Hy⟩ (Davidon, Fletcher and Powell).

    With `Exact()` both take the same steps. DFP recovers slowly from a poor step, so its default
    search is the more careful `Wolfe(curvature=0.1)`.

    >>> cx.solve(cx.Quadratic([[2, 1], [1, 3]], [-3, -4]), cx.DFP()).x.round(4).tolist()
    [1.0, 1.0]

    Bertsekas, Nonlinear Programming, §2.2.
    """

    broyden = 0
