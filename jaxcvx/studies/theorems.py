"""What is proved about a run. A theorem whose assumptions the run does not meet says nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcvx.functions.rules.sum import Zero
from jaxcvx.methods import curvature, gradient, incremental, polyhedral, subgradient
from jaxcvx.methods.subgradient.directions import Direction
from jaxcvx.steps.backtracking import Backtracking
from jaxcvx.studies.rate import Rate, fit

SLACK = 1 + 1e-5
"""A step of 1/L stays one after rounding to float32."""


class Run(NamedTuple):
    """A method's run on a convex problem. `given` holds the constants that the user stated."""

    method: Any
    parts: Any
    state: Any
    alphas: np.ndarray
    """The size of each step."""
    first_error: float
    distance: float
    """From the start to a minimiser; NaN if unknown."""
    given: dict[str, float]

    def constant(self, name: str, f: Any) -> float:
        """NaN if it is neither given nor declared, which fails every assumption."""
        value = self.given.get(name, None)
        value = getattr(f, name) if value is None else value
        return np.nan if value is None else float(value)

    def curvatures(self, f: Any) -> tuple[float, float]:
        """μ and L."""
        return np.nan_to_num(self.constant("strong_convexity", f)), self.constant("smoothness", f)

    @property
    def steady(self) -> bool:
        return bool(np.all(self.alphas == self.alphas[0]))


class Promise(NamedTuple):
    """A rate, and where the theorem has one, a bound on the error after steps 1, 2, …"""

    rate: Rate | None = None
    bound: np.ndarray | None = None


def _modulus(f: Any) -> float:
    return 0.0 if f.strong_convexity is None else float(f.strong_convexity)


def _descent_lemma_holds(run: Run) -> bool:
    searched = isinstance(run.method.step_size, Backtracking)
    return searched or bool(np.all(run.alphas * run.curvatures(run.parts.f)[1] <= SLACK))


def _subgradient(run: Run) -> Promise:
    """Boyd and Park, Subgradient Methods, §3.2."""
    if type(run.method.direction) is not Direction or run.parts.constraints:
        return Promise()
    squares = run.constant("lipschitz", run.parts.f) ** 2 * np.cumsum(run.alphas**2)
    bound = (run.distance**2 + squares) / (2 * np.cumsum(run.alphas)) + float(run.state.error)
    return Promise(fit(np.r_[np.inf, bound], 0, Rate(slope=0)), bound)


def _proximal_gradient(run: Run) -> Promise:
    """Beck and Teboulle (2009), Theorem 3.1; Taylor, Hendrickx and Glineur (2018), Theorem 3.3."""
    (mu, L), ridge, alphas = run.curvatures(run.parts.f), _modulus(run.parts.g), run.alphas
    promise = Promise()
    if _descent_lemma_holds(run):
        slope = Rate(slope=-1.0) if run.steady or _searches(run) else None
        promise = Promise(slope, run.distance**2 / (2 * np.cumsum(alphas)))
    factors = (np.maximum(abs(1 - alphas * mu), abs(1 - alphas * L)) / (1 + alphas * ridge)) ** 2
    if not np.all(factors < 1):
        return promise
    bound = run.first_error * np.cumprod(factors)
    return Promise(
        Rate(factor=float(np.exp(np.mean(np.log(factors))))),
        bound if promise.bound is None else np.fmin(bound, promise.bound),
    )


def _searches(run: Run) -> bool:
    return run.state.accepted is not None


def _nesterov(run: Run) -> Promise:
    """Chambolle and Pock, An Introduction to Continuous Optimization for Imaging (2016), §4.7.

    The momentum follows the moduli that the terms declare. With restarts no bound is proved, and the
    rate is that of the method without them.
    """
    if not (_descent_lemma_holds(run) and (run.steady or _searches(run))):
        return Promise()
    roots, ridge, alpha = np.sqrt(run.alphas), _modulus(run.parts.g), run.alphas.min()
    root = np.sqrt(min(1, alpha * (_modulus(run.parts.f) + ridge) / (1 + alpha * ridge)))
    bound = 2 * run.distance**2 * (1 + alpha * ridge) / (roots[0] + np.cumsum(roots)) ** 2
    if root:
        linear = (1 + root) * (1 - root) ** np.arange(1, len(roots) + 1) * (1 / alpha + ridge)
        bound = np.fmin(bound, linear * run.distance**2 / 2) if run.steady else np.nan * bound
    rate = Rate(factor=float(1 - root)) if root else Rate(slope=-2.0)
    return Promise(rate, None if run.method.restart else bound)


def _heavy_ball(run: Run) -> Promise:
    """Polyak (1964): on a quadratic, the spectral radius of the iteration. It holds in the limit."""
    mu, L = run.curvatures(run.parts.f)
    if not (run.parts.f.quadratic and isinstance(run.parts.g, Zero) and run.steady and 0 < mu <= L):
        return Promise()
    beta = float(run.state.momentum)
    radius = max(max(abs(np.roots([1, run.alphas[0] * c - 1 - beta, beta]))) for c in (mu, L))
    return Promise(Rate(factor=float(radius**2)))


def _conjugate_gradient(run: Run) -> Promise:
    """Bertsekas, Nonlinear Programming, §2.1."""
    mu, L = run.curvatures(run.parts.f)
    if _searches(run) or run.method.preconditioner.given is not None or not 0 < mu <= L:
        return Promise()
    factor = float(((L**0.5 - mu**0.5) / (L**0.5 + mu**0.5)) ** 2)
    bound = 4 * run.first_error * factor ** np.arange(1, len(run.alphas) + 1)
    return Promise(Rate(factor=factor), bound)


def _frank_wolfe(run: Run) -> Promise:
    """Jaggi, Revisiting Frank-Wolfe (2013). No set declares the diameter that the bound needs."""
    classic = np.allclose(run.alphas, 2 / np.arange(2, len(run.alphas) + 2))
    return Promise(Rate(slope=-1.0)) if classic or run.method.descends else Promise()


def _aggregated(longest: float, coupon: float) -> Callable[[Run], Promise]:
    """For single terms drawn at random, with α ≤ `longest`/L: the expected gain of a pass."""

    def theorem(run: Run) -> Promise:
        terms, rest, (f, g, _) = run.parts
        worst, n = terms.term_smoothness(), terms.n_terms
        if worst is None or rest.smoothness is None or not run.steady:
            return Promise()
        mu, alpha = run.curvatures(f)[0] + _modulus(g), run.alphas[0]
        single = run.method.batch_size == 1 and run.method.order == "random"
        if not (single and mu > 0 and alpha * float(worst + rest.smoothness) <= SLACK * longest):
            return Promise()
        gain = min(alpha * mu / (1 + alpha * _modulus(g)), coupon / n)
        return Promise(Rate(factor=float((1 - gain) ** n)))

    return theorem


THEOREMS: dict[type, Callable[[Run], Promise]] = {
    subgradient.Subgradient: _subgradient,
    gradient.ProximalGradient: _proximal_gradient,
    gradient.Nesterov: _nesterov,
    gradient.HeavyBall: _heavy_ball,
    curvature.ConjugateGradient: _conjugate_gradient,
    incremental.SAG: _aggregated(1 / 16, 1 / 8),
    incremental.SAGA: _aggregated(1 / 3, 1 / 4),
    polyhedral.FrankWolfe: _frank_wolfe,
}


def promise_of(run: Run) -> Promise:
    """By the method's exact class: a subclass may take other steps."""
    if (theorem := THEOREMS.get(type(run.method))) is None or not len(run.alphas):
        return Promise()
    with np.errstate(all="ignore"):
        rate, bound = theorem(run)
    return Promise(rate, bound if bound is not None and np.isfinite(bound).any() else None)
