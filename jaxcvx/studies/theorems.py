"""The convergence theorems of the library's methods.

Each is a generator. It yields a `Rate` or a bound on the error after steps 1, 2, … as soon as the
assumptions stated so far prove it, so a later assumption that fails costs only what follows it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxcvx import steps
from jaxcvx.core.method import Method
from jaxcvx.methods import curvature, gradient, incremental, polyhedral, subgradient
from jaxcvx.methods.subgradient.directions import Direction
from jaxcvx.steps.fixed import coefficient
from jaxcvx.steps.silver import SILVER_RATIO
from jaxcvx.studies.rate import Rate, fit
from jaxcvx.studies.run import AssumptionError, Run

SLACK = 1 + 1e-5
"""An inequality may fail by this factor, so that a step of 1/L is still one in float32."""

Claims = Iterator[Rate | np.ndarray]


class Guarantee(NamedTuple):
    """The best rate and the least bound that are proved. If there is no bound, `reason` says why."""

    rate: Rate | None
    bound: np.ndarray | None
    reason: str | None


def guarantee(run: Run) -> Guarantee:
    """Apply the method's own theorem, or those of its exact class: a subclass may take other steps."""
    rate, bound, reasons = None, np.full(len(run.k), np.inf), []
    own = type(run.method).theorem is not Method.theorem
    for theorem in (_own,) if own else THEOREMS.get(type(run.method), ()):
        try:
            run.assume(run.problem.convex, "a problem that is declared convex")
            run.assume(len(run.k), "a run that takes a step")
            with np.errstate(all="ignore"):
                for claim in theorem(run):
                    if isinstance(claim, Rate):
                        rate = claim
                    else:
                        bound = np.fmin(bound, claim)
        except AssumptionError as error:
            reasons.append(str(error))
    if np.isfinite(bound).any():
        return Guarantee(rate, bound, None)
    if rate is not None:
        reasons.append("only the rate is proved")
    known = own or type(run.method) in THEOREMS
    reasons.append("its bound is not finite" if known else f"{run.method.name} brings no theorem")
    return Guarantee(rate, None, reasons[0])


def _own(run: Run) -> Claims:
    bound = np.asarray(run.method.theorem(run), np.float64)
    if bound.shape not in ((), run.k.shape):
        raise ValueError(
            f"{run.method.name}.theorem must return a bound for each of the {len(run.k)} steps in "
            f"run.k, got the shape {bound.shape}."
        )
    yield (bound := np.broadcast_to(bound, run.k.shape))
    if (rate := fit(np.r_[np.inf, bound], 0)) is not None:
        yield rate


# Assumptions that several theorems share.


def _searches(run: Run) -> bool:
    return run.state.accepted is not None


def _is_constant(run: Run) -> bool:
    return bool(np.all(run.step_sizes == run.step_sizes[0]))


def _constant_step(run: Run) -> float:
    run.assume(_is_constant(run), "a constant step size")
    return run.step_sizes[0]


def _at_most(run: Run, alpha: float, factor: float, L: float, formula: str) -> None:
    limit = factor / np.float64(L)
    run.assume(alpha <= SLACK * limit, f"α ≤ {formula} = {limit:.3g}, got {alpha:.3g}")


def _descent_lemma(run: Run) -> None:
    if not (_searches(run) and isinstance(run.method.step_size, steps.Backtracking)):
        _at_most(run, run.step_sizes.max(), 1, run.smoothness, "1/L")


def _no_prox(run: Run) -> None:
    run.assume(run.g.is_zero, "a problem with no constraint and no prox")


def _no_restart(run: Run) -> None:
    run.assume(not run.method.restart, "restart=False")


def _momentum(run: Run) -> np.ndarray:
    """Evaluate a momentum that is a number or a schedule, at steps 2, 3, …"""
    counts = np.arange(1, len(run.k) + 1, dtype=np.int32)
    return np.asarray(jax.vmap(lambda k: coefficient(run.method.momentum, k, run.state.x))(counts))


def _subgradient(run: Run) -> Claims:
    """Boyd and Park, Subgradient Methods, §3.2."""
    run.assume(type(run.method.direction) is Direction, 'direction="plain"')
    run.assume(not run.parts.constraints, "constraints that have a projection")
    squares = run.lipschitz**2 * np.cumsum(run.step_sizes**2)
    bound = (run.distance**2 + squares) / (2 * np.cumsum(run.step_sizes)) + float(run.state.error)
    yield bound
    if (rate := fit(np.r_[np.inf, bound], 0, Rate(slope=0))) is not None:
        yield rate


def _gradient(run: Run) -> Claims:
    """With a constant step the bounds are tight: a Huber function or a quadratic attains them.

    Drori and Teboulle (2014); Taylor, Hendrickx and Glineur (2017); Beck and Teboulle (2009).
    """
    run.assume(run.method.relaxation is None, "relaxation=None")
    if isinstance(run.method.step_size, steps.Silver):
        yield from _silver(run)
        return
    run.assume(
        not isinstance(run.method.step_size, steps.Adaptive),
        "steps that are fixed or found by backtracking",
    )
    alpha, constant, k = run.step_sizes[0], _is_constant(run) and not _searches(run), run.k
    if constant and run.g.is_zero:
        L = run.smoothness
        run.assume(alpha * L < 2, f"α < 2/L = {2 / np.float64(L):.3g}, got {alpha:.3g}")
        yield Rate(slope=-1.0)
        yield (
            run.distance**2
            * L
            / 2
            * np.maximum(1 / (2 * k * alpha * L + 1), (1 - alpha * L) ** (2 * k))
        )
        return
    _descent_lemma(run)
    if constant or _searches(run):
        yield Rate(slope=-1.0)
    yield run.distance**2 / ((4 if constant else 2) * np.cumsum(run.step_sizes))


def _silver(run: Run) -> Claims:
    """Altschuler and Parrilo (2023), with the tight constant. It holds after 2ʲ − 1 steps only."""
    unit = run.step_sizes[0] / np.sqrt(2)
    run.assume(run.state.memory[1] is None, "Silver(smoothness=L), where no term declares L")
    _at_most(run, unit, 1, run.smoothness, "1/L")
    _no_prox(run)
    yield Rate(slope=float(-np.log2(SILVER_RATIO)))
    bound = run.distance**2 / unit / (4 * SILVER_RATIO ** np.log2(run.k + 1) - 2)
    yield np.where(run.k & (run.k + 1), np.inf, bound)


def _gradient_contraction(run: Run) -> Claims:
    """Taylor, Hendrickx and Glineur (2018), Theorem 3.3, which is tight."""
    run.assume(run.method.relaxation is None, "relaxation=None")
    mu, L, alphas = run.strong_convexity, run.smoothness, run.step_sizes
    factors = np.maximum(abs(1 - alphas * mu), abs(1 - alphas * L)) / (
        1 + alphas * run.modulus(run.g)
    )
    run.assume(factors < 1, "μ > 0 and α < 2/L")
    yield Rate(factor=float(np.exp(2 * np.mean(np.log(factors)))))
    yield run.first_error * np.cumprod(factors**2)


def _nesterov(run: Run) -> Claims:
    """Chambolle and Pock, An Introduction to Continuous Optimization for Imaging (2016), §4.7.

    The default momentum follows the moduli that the terms declare. With restarts no bound is proved,
    and the rate is that of the method without them.
    """
    _descent_lemma(run)
    if not isinstance(run.method.momentum, str | None):
        yield from _nesterov_with_momentum(run)
        return
    adapts = _searches(run) and run.method.momentum is None  # only the default follows the steps
    alpha = run.step_sizes.min() if adapts else _constant_step(run)
    mu, ridge = (0 if run.method.momentum else run.modulus(part) for part in (run.f, run.g))
    root = np.sqrt(min(1, alpha * (mu + ridge) / (1 + alpha * ridge)))
    yield Rate(factor=float(1 - root)) if root else Rate(slope=-2.0)
    _no_restart(run)
    if root:
        _constant_step(run)
        yield (1 + root) * (1 - root) ** run.k * (1 / alpha + ridge) * run.distance**2 / 2
    roots = np.sqrt(run.step_sizes)
    yield 2 * run.distance**2 * (1 + alpha * ridge) / (roots[0] + np.cumsum(roots)) ** 2


def _nesterov_with_momentum(run: Run) -> Claims:
    """Nesterov's two classic choices of β. The constant one may rest on any valid modulus."""
    alpha, betas, k = _constant_step(run), _momentum(run), run.k
    if np.allclose(betas, (k - 1) / (k + 2)):
        yield Rate(slope=-2.0)
        _no_restart(run)
        yield 2 * run.distance**2 / (alpha * (k + 1) ** 2)
        return
    root = float((1 - betas[0]) / (1 + betas[0]))
    run.assume(
        np.all(betas == betas[0]) and 0 < root <= SLACK * np.sqrt(alpha * run.strong_convexity),
        "βₖ = (k − 1)/(k + 2), or a constant β in [(1 − √(αμ))/(1 + √(αμ)), 1)",
    )
    yield Rate(factor=1 - root)
    _no_restart(run)
    yield (1 - root) ** k * (run.first_error + root**2 / alpha * run.distance**2 / 2)


def _heavy_ball_parameters(run: Run) -> tuple[float, float]:
    _no_prox(run)
    run.assume(not _searches(run), "a constant step size")
    alpha, beta = _constant_step(run), float(run.state.momentum)
    given = run.method.momentum
    run.assume(
        given is None or (not isinstance(given, str) and np.allclose(_momentum(run), beta)),
        "a constant momentum",
    )
    return alpha, beta


def _heavy_ball(run: Run) -> Claims:
    """Ghadimi, Feyzmahdavian and Johansson (2015), which bounds the sum of the errors so far."""
    (alpha, beta), L = _heavy_ball_parameters(run), run.smoothness
    limit = 2 * (1 - beta) / np.float64(L)
    run.assume(alpha < limit, f"α < 2(1 − β)/L = {limit:.3g}, got {alpha:.3g}")
    yield Rate(slope=-1.0)
    total = (1 - beta) * run.distance**2 / (2 * alpha) + beta / (1 - beta) * run.first_error
    yield total / ((run.k + 1) * min(1, 2 - 2 * alpha / limit))


def _heavy_ball_on_a_quadratic(run: Run) -> Claims:
    """Polyak (1964): the rate is the spectral radius of the iteration, but only in the limit."""
    run.assume(run.f.quadratic, "a quadratic")
    (alpha, beta), mu, L = _heavy_ball_parameters(run), run.strong_convexity, run.smoothness
    run.assume(0 < mu <= L, "0 < μ ≤ L")
    radius = max(max(abs(np.roots([1, alpha * c - 1 - beta, beta]))) for c in (mu, L))
    yield Rate(factor=float(radius**2))


def _thetas(count: int) -> np.ndarray:
    thetas = np.ones(count)
    for k in range(1, count):
        thetas[k] = (1 + np.sqrt(1 + 4 * thetas[k - 1] ** 2)) / 2
    return thetas


def _ogm(run: Run) -> Claims:
    """Kim and Fessler (2016, 2017). The bound at the horizon is tight, and none is known after it."""
    alpha, thetas = _constant_step(run), _thetas(len(run.k))
    _at_most(run, alpha, 1, run.smoothness, "1/L")
    _no_prox(run)
    yield Rate(slope=-2.0)
    run.assume(not getattr(run.method, "restart", False), "restart=False")
    horizon = float(getattr(run.method, "horizon", None) or np.inf)
    last = (1 + np.sqrt(1 + 8 * thetas**2)) / 2
    divisors = np.select([run.k < horizon, run.k == horizon], [4 * thetas**2, 2 * last**2], np.nan)
    yield run.distance**2 / (alpha * divisors)


def _item(run: Run) -> Claims:
    """Taylor and Drori (2023), for ITEM and for its limit. The quadratic Lx²/2 attains both bounds."""
    given = run.method.strong_convexity
    mu = run.modulus(run.f) + run.modulus(run.g) if given is None else float(given)
    if not mu:
        yield from _ogm(run)
        return
    alpha = _constant_step(run)
    _at_most(run, alpha, 1, run.smoothness, "1/L")
    _no_prox(run)
    run.assume(mu <= SLACK * run.strong_convexity, f"μ ≥ {mu:.3g}: pass strong_convexity=")
    q = np.float64(min(alpha * mu, 1))
    yield Rate(factor=float((1 - np.sqrt(q)) ** 2))
    if isinstance(run.method, gradient.TripleMomentum):
        yield run.distance**2 / (2 * alpha * q) * (1 - np.sqrt(q)) ** (2 * run.k)
        return
    A = np.zeros(len(run.k) + 1)
    for k in run.k:
        A[k] = ((1 + q) * A[k - 1] + 2 + 2 * np.sqrt(1 + A[k - 1]) * np.sqrt(1 + q * A[k - 1])) / (
            1 - q
        ) ** 2
    yield run.distance**2 / (2 * alpha * (1 + q * A[1:]))


def _conjugate_gradient(run: Run) -> Claims:
    """Bertsekas, Nonlinear Programming, §2.1."""
    run.assume(not _searches(run), "a quadratic, and no line search")
    run.assume(run.method.preconditioner.given is None, "no preconditioner")
    mu, L = run.strong_convexity, run.smoothness
    run.assume(0 < mu <= L, "0 < μ ≤ L: pass strong_convexity=")
    factor = float(((L**0.5 - mu**0.5) / (L**0.5 + mu**0.5)) ** 2)
    yield Rate(factor=factor)
    yield 4 * run.first_error * factor**run.k


def _frank_wolfe(run: Run) -> Claims:
    """Jaggi, Revisiting Frank-Wolfe (2013)."""
    classic = np.allclose(run.step_sizes, 2 / (run.k + 1))
    run.assume(classic or run.method.descends, "a line search or the step 2/(k + 1)")
    yield Rate(slope=-1.0)
    run.assume(False, "the diameter of the set, which no set declares")


def _finite_sum(run: Run) -> tuple[float, float, float]:
    """Return the step size, the largest smoothness of any term, and the modulus of the problem."""
    worst = run.constants.declared(run.parts.terms, "term_smoothness")
    rest = run.constants.declared(run.parts.rest, "smoothness")
    run.assume(worst is not None and rest is not None, "terms that declare their smoothness")
    run.assume(not getattr(run.method, "per_update", False), "per_update=False")
    return (
        _constant_step(run),
        (worst or 0) + (rest or 0),
        run.strong_convexity + run.modulus(run.g),
    )


def _iag(run: Run) -> Claims:
    """Feyzmahdavian and Johansson (2023), for a table whose entries are up to τ updates old.

    The linear bound follows from the same two inequalities, with 2τ·error + ‖x − x*‖²/2α as the
    Lyapunov function.
    """
    run.assume(run.method.order != "random", 'order="cyclic" or "reshuffled"')
    run.assume(not run.method.growing, "growing=False")
    (alpha, L, mu), terms = _finite_sum(run), run.parts.terms
    batches = -(-terms.n_terms // run.method._size(terms))
    delay, updates = (batches - 1) * (1 if run.method.order == "cyclic" else 2), batches * run.k
    _at_most(run, alpha, 1 / (2 * delay + 1), L, f"1/({2 * delay + 1}L)")
    gain = alpha * mu / (1 + 2 * delay * alpha * mu)
    yield Rate(factor=float((1 + gain) ** -batches)) if mu else Rate(slope=-1.0)
    start = run.distance**2 / (2 * alpha)
    yield (start + delay * run.first_error) / (updates + delay)
    yield (start + 2 * delay * run.first_error) / (2 * delay + 1) * (1 + gain) ** (1.0 - updates)


def _single_terms(run: Run, divisor: int) -> tuple[float, float, int]:
    """Assume single terms drawn at random and α ≤ 1/(`divisor`·L). Return α, μ and the terms."""
    single = run.method.batch_size == 1 and run.method.order == "random"
    run.assume(single, "batch_size=1" + ' and order="random"' * (run.method.order != "random"))
    alpha, L, mu = _finite_sum(run)
    _at_most(run, alpha, 1 / divisor, L, f"1/({divisor}L)")
    run.assume(mu > 0, "μ > 0")
    return alpha, mu, run.parts.terms.n_terms


def _sag(run: Run) -> Claims:
    """Schmidt, Le Roux and Bach (2017) give the expected factor. In any other order SAG is IAG."""
    if run.method.order != "random":
        yield from _iag(run)
        return
    alpha, mu, n = _single_terms(run, 16)
    yield Rate(
        factor=float((1 - min(alpha * mu / (1 + alpha * run.modulus(run.g)), 1 / (8 * n))) ** n)
    )


def _saga(run: Run) -> Claims:
    """Defazio, Bach and Lacoste-Julien (2014) give the expected factor."""
    alpha, mu, n = _single_terms(run, 3)
    yield Rate(
        factor=float((1 - min(alpha * mu / (1 + alpha * run.modulus(run.g)), 1 / (4 * n))) ** n)
    )


def _katyusha(run: Run) -> Claims:
    """Kovalev, Horváth and Richtárik (2020) give the expected factor of their Lyapunov function."""
    alpha, modulus, n = _single_terms(run, 3)
    given = run.method.strong_convexity
    mu = run.modulus(run.f) + run.modulus(run.g) if given is None else float(given)
    run.assume(0 < mu <= SLACK * modulus, "a valid μ > 0 in the method")
    theta = min(np.sqrt(2 * n * alpha * mu), 1 / 2)
    gain = min(alpha * mu / (theta + alpha * mu), theta / 2, theta / (n * (1 + theta)))
    yield Rate(factor=float((1 - gain) ** n))


THEOREMS: dict[type, tuple[Callable[[Run], Claims], ...]] = {
    subgradient.Subgradient: (_subgradient,),
    gradient.ProximalGradient: (_gradient, _gradient_contraction),
    gradient.Nesterov: (_nesterov,),
    gradient.HeavyBall: (_heavy_ball, _heavy_ball_on_a_quadratic),
    gradient.OGM: (_ogm,),
    gradient.ITEM: (_item,),
    gradient.TripleMomentum: (_item,),
    curvature.ConjugateGradient: (_conjugate_gradient,),
    polyhedral.FrankWolfe: (_frank_wolfe,),
    incremental.IAG: (_iag,),
    incremental.SAG: (_sag,),
    incremental.SAGA: (_saga,),
    incremental.Katyusha: (_katyusha,),
}
"""A method's theorems, of which a later one has the better rate."""
