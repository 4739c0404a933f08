"""Incremental Newton and Gauss–Newton methods."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, require, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.split import FiniteParts, Parts, SplitError
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.methods.curvature.cell import smooth_plus_entrywise
from jaxcvx.methods.curvature.gauss_newton import gauss_newton_model, is_fit
from jaxcvx.methods.curvature.hessian import as_matrix, definite


class FilterState(Module):
    """`information` is H, and `k` the number of the next pass."""

    x: Tree
    information: jax.Array
    k: jax.Array


class IncrementalNewton(Method):
    """For each batch of terms in turn: H ← λH + ∇²fᵢ(x), then x ← x − H⁻¹·∇fᵢ(x). A step is one pass.

    x minimises the sum of the quadratic models so far, so one pass solves a quadratic. Otherwise the
    rate is sublinear. With `forgetting` λ below 1 it is linear, but only up to a distance from the
    minimum that shrinks as λ nears 1. By default λ = 1 and H is multiplied by (k/(k + 1))³ before pass
    k, which lets the poor early models fade.

    H starts as `prior` times the whole Hessian at x0: by default √eps for a quadratic, and otherwise 1,
    which keeps the first updates short. Each batch factors an n×n matrix, so `batch_size` defaults to
    n. Smooth terms beside the finite sum are shared among the batches. On a nonconvex function,
    `converged` means a stationary point.

    >>> f = cx.LeastSquares([[1, 0], [0, 2], [1, 1]], [3, 4, 5])
    >>> cx.solve(f, cx.IncrementalNewton(), tol=0, max_steps=1).x.round(4).tolist()
    [3.0, 2.0]

    Bertsekas, Nonlinear Programming, §2.4.4.
    """

    batch_size: int | None = static()

    needs_convex = False
    descends = False
    check_every = 1
    default_max_steps = 1000

    def __init__(
        self,
        forgetting: Scalar | None = None,
        batch_size: int | None = None,
        prior: Scalar | None = None,
    ) -> None:
        self.forgetting = None
        if forgetting is not None:
            self.forgetting = as_number(forgetting, "forgetting", positive=True)
            require(lambda a: a <= 1, self.forgetting, message="forgetting must be at most 1.")
        self.batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
        self.prior = None if prior is None else as_number(prior, "prior", positive=True)

    def parts(self, problem: Function) -> FiniteParts:
        whole: Parts = smooth_plus_entrywise(problem, self.name, allowed=False)
        terms = sorted(as_sum(whole.f).terms, key=lambda term: -(term.n_terms or 0))
        if not terms[0].n_terms:
            raise SplitError(
                f"{self.name} needs a loss, a FiniteSum or a NonlinearLeastSquares with data=, and "
                f"{whole.f.name} holds none."
            )
        return FiniteParts(terms[0], sum_of(terms[1:]), whole)

    def share(self, terms: Function, index: jax.Array, x: Tree) -> tuple[jax.Array, jax.Array]:
        """The flat gradient and the curvature of the part of a finite sum that is at `index`."""
        (flat, unravel), batch = tree.ravel(x), terms.batch(index)
        gradient, apply = jax.linearize(jax.grad(lambda u: batch(unravel(u))), flat)
        return tree.scale(len(index) / terms.n_terms, (gradient, as_matrix(apply, flat)))

    def _model(self, parts: FiniteParts, index: jax.Array, x: Tree) -> tuple[jax.Array, jax.Array]:
        rest = tree.total(gauss_newton_model(term, x)[1:] for term in as_sum(parts.rest).terms)
        return tree.move(self.share(parts.terms, index, x), len(index) / parts.terms.n_terms, rest)

    def init(self, problem: Function, x0: Tree) -> FilterState:
        parts, prior = self.parts(problem), self.prior
        if prior is None:
            prior = tree.eps(x0) ** 0.5 if parts.whole.f.quadratic else 1
        hessian = self._model(parts, jnp.arange(parts.terms.n_terms), x0)[1]
        return FilterState(x0, prior * definite(hessian)[0], tree.number(1, x0))

    def step(self, problem: Function, state: FilterState) -> FilterState:
        parts, (x, unravel) = self.parts(problem), tree.ravel(state.x)
        count, k = parts.terms.n_terms, state.k
        size = min(self.batch_size or x.size, count)
        fading, forgetting = (
            ((k / (k + 1)) ** 3, 1) if self.forgetting is None else (1, self.forgetting)
        )

        def update(carry: Any, index: jax.Array) -> Any:
            x, information = carry
            gradient, curvature = self._model(parts, index, unravel(x))
            information, solve = definite(forgetting * information + curvature)
            return (x - solve(gradient), information), None

        index, full = jnp.arange(count), count // size * size
        carry, _ = lax.scan(update, (x, fading * state.information), index[:full].reshape(-1, size))
        x, information = carry if full == count else update(carry, index[full:])[0]
        return FilterState(unravel(x), information, k + 1)


class IncrementalGaussNewton(IncrementalNewton):
    """`IncrementalNewton` with JᵢᵀJᵢ for ∇²fᵢ: the extended Kalman filter, in information form.

    It takes a `NonlinearLeastSquares` with `data=`, and on `LeastSquares` it is the Kalman filter.

    >>> t = np.linspace(0, 1, 20)
    >>> residual = lambda p, row: p[0] * jnp.exp(p[1] * row[0]) - row[1]
    >>> fit = cx.NonlinearLeastSquares(residual, data=(t, 2 * np.exp(-t)))
    >>> cx.solve(fit, cx.IncrementalGaussNewton(), [1.0, 0.0], tol=1e-4).x.round(3).tolist()
    [2.0, -1.0]

    Bertsekas, Nonlinear Programming, §2.4.3.
    """

    def parts(self, problem: Function) -> FiniteParts:
        parts = super().parts(problem)
        if not (is_fit(parts.terms) or parts.terms.convex):
            raise SplitError(
                f"{self.name} cannot use the term {parts.terms.name}: it is not known to be convex, "
                "and no NonlinearLeastSquares."
            )
        return parts

    def share(self, terms: Function, index: jax.Array, x: Tree) -> tuple[jax.Array, jax.Array]:
        if not is_fit(terms):
            return super().share(terms, index, x)
        factor, fit = terms.unscaled()
        return tree.scale(factor, gauss_newton_model(fit.rows(index), x)[1:])
