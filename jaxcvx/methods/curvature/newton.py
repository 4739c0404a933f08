"""Newton's method: plain, projected on bounds, and with a prox."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice
from jaxcvx.core.capabilities import StructuredHessian
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, smooth_plus_prox
from jaxcvx.functions.rules.sum import Zero
from jaxcvx.methods.curvature import hessian
from jaxcvx.methods.curvature.cell import Cell, is_entrywise, only, smooth_plus_entrywise
from jaxcvx.methods.curvature.descent import Arrival, DescentMethod, downhill, unit_scale
from jaxcvx.methods.curvature.proximal_model import minimise_model
from jaxcvx.steps.searches.wolfe import Wolfe


class Forcing(NamedTuple):
    """The largest stationarity measure so far, which sets how well to solve; the model's decrease."""

    first: jax.Array
    promise: jax.Array | None = None


class Newton(DescentMethod):
    """x ← x − t·H⁻¹·∇f(x), with H = ∇²f(x) and t from `Wolfe()`, which tries 1 first.

    `hessian="dense"` factors H, and converges quadratically near a minimum where H is positive
    definite. If it is not, negative eigenvalues change sign and zero ones are raised.
    `hessian="matrix-free"` runs conjugate gradients on Hessian-vector products, more exactly as the
    gradient falls, and converges superlinearly. "auto" is dense up to 200 entries, and lets a function
    that can solve its own Newton system do so, as `cx.problems.OptimalControl` can.

    With a `Box` it is the two-metric projection method. With any other term g that has a prox it is
    the proximal Newton method, which moves towards the minimiser of g plus the quadratic model of f.
    On a nonconvex function, `converged` means a stationary point.

    >>> f = cx.Logistic([[1], [-1]], [1, 0]) + cx.SquaredL2(0.1)
    >>> round(cx.solve(f, cx.Newton(), tol=1e-12).x.item(), 5)
    1.63351

    Bertsekas, Nonlinear Programming, §1.4 and §3.4; Lee, Sun and Saunders, Proximal Newton-Type Methods
    for Minimizing Composite Functions (2014).
    """

    check_every = 1
    default_max_steps = 1000
    memoryless = True

    def __init__(self, step_size: Any = None, hessian: str = "auto") -> None:
        super().__init__(step_size, Wolfe())
        self.hessian = _as_form(hessian)

    def parts(self, problem: Function) -> Parts:
        parts = smooth_plus_prox(problem, self.name)
        rough = [term for term in getattr(problem, "terms", [problem]) if not term.smooth]
        if all(term.is_set and is_entrywise(term) for term in rough):
            return smooth_plus_entrywise(problem, self.name)
        return parts

    def cell(self, parts: Parts, x: Tree, gradient: jax.Array) -> Cell:
        return Cell.of(Zero() if _is_proximal(parts) else parts.g, x, gradient)

    def model(self, parts: Parts, at: Arrival) -> Forcing:
        zero = tree.number(0, at.x)
        return Forcing(zero, zero if _is_proximal(parts) else None)

    def promise(self, model: Forcing) -> jax.Array | None:
        return model.promise

    def turn(self, parts: Parts, model: Forcing, at: Arrival) -> tuple[jax.Array, Forcing]:
        f, cell, dense = parts.f, at.cell, hessian.is_dense(self.hessian, at.x)
        if _is_proximal(parts):
            direction, *progress = minimise_model(parts, at.x, at.gradient, model.first, dense)
            return direction, Forcing(*progress)

        apply, steepest = hessian.hessian_times(f, at.x), cell.steepest()
        size, fallback = tree.scaled_norm(steepest), unit_scale(cell.x, steepest)
        first, (factor, term) = jnp.maximum(model.first, size), f.unscaled()
        structured = self.hessian == "auto" and isinstance(term, StructuredHessian)
        if dense and not structured:
            H = hessian.as_matrix(apply, cell.x)
            flat = tree.max_abs(H) == 0
            H = jnp.where(flat, jnp.eye(len(H), dtype=H.dtype) / fallback, H)
            solve = hessian.definite(
                hessian.restricted(H, cell.free(1 / hessian.positive(H.diagonal())))
            )
            return downhill(-solve[1](cell.gradient), cell, fallback)[0], Forcing(first)

        along = tree.ratio(steepest, size)
        scale = tree.ratio(1, abs(jnp.vdot(along, apply(along))), fallback)
        scale = jnp.where(jnp.isfinite(scale), scale, fallback)
        free = cell.free(scale)
        if structured:
            step = jnp.sign(factor) * term.newton_direction(at.x, free).ravel()
        else:
            units = only(free, hessian.declared_units(f, at.x) * jnp.ones_like(along))
            step = units * hessian.truncated_cg(
                lambda v: units * apply(units * v), units * steepest, hessian.forcing(size, first)
            )
        return downhill(only(free, step, -scale * steepest), cell, scale)[0], Forcing(first)


def _as_form(form: Any) -> str:
    return as_choice(form, "hessian", hessian.FORMS)


def _is_proximal(parts: Parts) -> bool:
    return not (parts.g.is_zero or (parts.g.is_set and is_entrywise(parts.g)))
