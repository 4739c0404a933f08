"""`worst_case`."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcvx.core import arrays, tree
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method
from jaxcvx.core.module import Module, is_valid, static
from jaxcvx.core.solution import ConvergenceWarning, Status
from jaxcvx.core.tree import Scalar
from jaxcvx.engine.call import Call
from jaxcvx.studies.estimation import interpolants, probe, program

DIRECTION = np.array([1.0, -0.7])
"""The method runs on multiples of this vector, and must return multiples of it."""
MOST_CONSTRAINTS = 16_000
"""The solver holds a few square matrices of this order, which then take 2 GB each."""


class WorstCase(Module):
    """The worst case of a method, and a problem on which the method attains it.

    - `bound`: the largest value that the measure can have. It is infinite where the status is
      `UNBOUNDED`, and NaN after any other failure.
    - `function`, `x0`: the problem and the start. The origin minimises the function. It magnifies
      rounding, so a long run in float32 can end a few percent below the bound.
    - `optimum`: the least value of the function, which is 0.
    - `status`: `CONVERGED` if the bound has five correct digits or more. It is `STALLED` if the
      semidefinite program could not be solved so accurately, `NON_FINITE` if the method's coefficients
      are not finite, and `INVALID` under a trace where an eager call would have raised an error.
    """

    bound: jax.Array
    function: Function
    x0: jax.Array
    optimum: jax.Array
    status: jax.Array


class _FunctionClass(Module):
    """The constants of f. L and μ are None for a Lipschitz class, and G for a smooth one."""

    L: Any
    mu: Any
    G: Any
    declared: dict[str, Any]
    composite: bool

    @property
    def unit(self) -> Any:
        """The size of the subgradients of g and of a Lipschitz f, per unit of their basis vectors."""
        return self.G if self.L is None else self.L


def worst_case(
    method: Method,
    steps: int,
    *,
    smoothness: Scalar | None = 1.0,
    strong_convexity: Scalar = 0.0,
    lipschitz: Scalar | None = None,
    composite: bool = False,
    measure: str = "value",
) -> WorstCase:
    """Compute the exact worst case of a method, from a start within distance 1 of a minimiser.

    The method's own `init` and `step` are analysed, so it may be your own. Each point must be a
    linear combination of x0, gradients and proxes whose coefficients do not depend on the function.
    A line search, a restart or an adaptive step raises a `TypeError` that names the line at fault.

    The call works under `jit` and `vmap`, and `bound` has a first derivative in the method's numbers
    and in the constants of the class. The semidefinite program is solved on the host in float64.

    Args:
        method: the method, whose iterate after the last step is measured.
        steps: the number of steps.
        smoothness, strong_convexity: the constants L and μ of the convex function f.
        lipschitz: if given, f is not smooth, and this bounds the norm of its subgradients.
        composite: add any convex function g that is used through its prox.
        measure: "value" for the value less the optimum, "distance" for ‖x − x*‖², or "gradient" for
            ‖∇f(x)‖². With a g, the subgradient from the last prox is added to that gradient.

    >>> worst = cx.worst_case(cx.ProximalGradient(1.0), 4)
    >>> round(1 / float(worst.bound), 4)
    18.0
    >>> run = cx.solve(worst.function, cx.ProximalGradient(1.0), worst.x0, tol=0, max_steps=4)
    >>> round(1 / float(run.value - worst.optimum), 4)
    18.0

    Drori and Teboulle, Performance of First-Order Methods for Smooth Convex Minimization (2014).
    """
    if method is None:
        raise TypeError("method must be a cx.Method such as cx.ProximalGradient(1.0), got None.")
    steps = arrays.as_count(steps, "steps", least=0)
    arrays.as_choice(measure, "measure", ("value", "distance", "gradient"))
    # Concrete numbers stay concrete in a user's trace, so that most refusals are raised there too.
    with jax.ensure_compile_time_eval():
        kind, valid = _function_class(smoothness, strong_convexity, lipschitz, composite)
    with arrays.full_precision():
        closed = _trace(method, steps, kind)
        with jax.ensure_compile_time_eval():
            run = _run(closed, kind, measure, method.name)
        worst = _solve(run, kind, measure, valid & is_valid(method))
    if not arrays.is_traced(worst.status) and (status := Status(int(worst.status))) in _FAILURES:
        warnings.warn(f"worst_case: {_FAILURES[status]}.", ConvergenceWarning, stacklevel=2)
    return worst


_FAILURES = {
    Status.STALLED: "the semidefinite program could not be solved to five digits, so the bound is "
    "NaN. This happens when it is extremely small or large; try fewer steps",
    Status.NON_FINITE: "the method's coefficients are NaN or infinite, so the bound is NaN",
}


def _function_class(L: Any, mu: Any, G: Any, composite: Any) -> tuple[_FunctionClass, Any]:
    """Check the constants. The second result is false where traced ones are out of range."""
    composite, dtype = arrays.as_flag(composite, "composite"), arrays.default_dtype()
    mu = arrays.as_number(mu, "strong_convexity")
    flat = not arrays.is_traced(mu) and mu == 0
    if G is not None:
        if not flat or arrays.is_traced(L) or L not in (None, 1.0, np.inf):
            raise ValueError(
                "lipschitz= selects the convex functions that are not smooth, so it cannot be "
                "combined with smoothness= or strong_convexity=."
            )
        G = jnp.asarray(arrays.as_number(G, "lipschitz", positive=True), dtype)
        return _FunctionClass(None, None, G, {"lipschitz": G}, composite), G > 0
    if L is None:
        raise ValueError("worst_case needs smoothness= or lipschitz= to define the class.")
    L = arrays.as_number(L, "smoothness", positive=True)
    if not arrays.is_traced((L, mu)) and mu > L:
        raise ValueError(f"strong_convexity must be at most smoothness, got {mu} and {L}.")
    L, mu = jnp.asarray(L, dtype), jnp.asarray(mu, dtype)
    declared = {"smoothness": L, "strong_convexity": None if flat else mu}
    return _FunctionClass(L, mu, None, declared, composite), (L > 0) & (mu >= 0) & (mu <= L)


def _trace(method: Method, steps: int, kind: _FunctionClass) -> Any:
    """Return the jaxpr that leads from x0 to the point that `solve` would measure last."""
    smooth, x0 = kind.L is not None, DIRECTION.astype(kind.unit.dtype)
    f = (probe.ProximableProbe if smooth else probe.Probe)(smooth=smooth, **kind.declared)
    call = Call.of(f + probe.ProximableProbe(term="g") if kind.composite else f, method, x0)
    problem, method = call.problem, call.method

    def last_point(x0: jax.Array) -> jax.Array:
        state = method.init(problem, x0)
        state, _ = lax.scan(lambda old, _: (method.step(problem, old), None), state, length=steps)
        reported = method.report(problem, state).x
        return state.x if reported is None else reported

    return jax.make_jaxpr(last_point)(x0)


class _Run(Module):
    """Where the method asked the oracle. `terms` and `roots` are those of `EstimationProblem`.

    `points[i, j]` is the point of row j in run i, and the last row is the method's result. `guards`
    holds flags that are true if the coefficients depended on the data after all.
    """

    points: jax.Array
    guards: list[jax.Array]
    terms: str = static()
    roots: tuple[int, ...] = static()


def _run(closed: Any, kind: _FunctionClass, measure: str, name: str) -> _Run:
    """Run the method once for each basis vector, and twice more to test its invariance.

    The j-th gradient of a smooth f is (L + μ)/2·x + (L − μ)/2·eⱼ. In this basis the coefficients
    shrink as the iterates do, so a linear rate does not have to emerge from cancellation. In the
    first test all gradients vanish, and in the second f and g are opposite linear functions.
    """
    final = "" if measure == "distance" else "fg" if kind.composite else "f"
    size, dtype = 2 + probe.count_calls(closed.jaxpr) + len(final), kind.unit.dtype
    direction, smooth = DIRECTION.astype(dtype), kind.L is not None
    centre, radius = ((kind.L + kind.mu) / 2, (kind.L - kind.mu) / 2) if smooth else (0, kind.G)
    terms = ["f", "g"]

    def one_run(vectors: jax.Array, curvature: jax.Array, tilt: jax.Array) -> Any:
        points = [np.zeros_like(direction)] * 2

        def answer(query: str, term: str, x: Any, step_size: Any) -> jax.Array:
            e = vectors[len(points)]
            slope, offset = (
                (curvature, radius * e + tilt) if term == "f" else (0, kind.unit * e - tilt)
            )
            if query == "prox":
                x = (x - step_size * offset) / (1 + step_size * slope)
            points.append(x)
            terms.append(term)
            return x if query == "prox" else slope * x + offset

        last = probe.Interpreter(answer).result(closed, vectors[0])
        for flag, reason in [(True, last.reason)] if last.reason else last.guards:
            if not arrays.is_traced(flag) and flag:
                raise TypeError(
                    f"The coefficients of {name} depend on the data, so worst_case cannot analyse "
                    f"it. Its iterate depends on {reason}\nUse step sizes that are fixed in advance, "
                    "and no line search or restart (restart=False)."
                )
        points += [last.array] * (size + 1 - len(points))
        return jnp.stack(points), [flag for flag, _ in last.guards]

    runs = np.arange(size + 2)
    vectors = np.r_[np.eye(size), np.eye(1, size), np.zeros((1, size))].astype(dtype)[..., None]
    tilts = np.outer((runs == size + 1) & smooth & kind.composite, direction)
    points, guards = jax.vmap(one_run)(
        vectors * direction, centre * (runs < size).astype(dtype), kind.unit * tilts
    )
    if not arrays.is_traced(mixes := _mixes_coordinates(points)) and mixes:
        raise TypeError(
            f"{name} treats the coordinates of x differently or adds a vector of its own, so its "
            "iterates are not linear combinations of x0 and the gradients, as worst_case needs."
        )
    if (1 + kind.composite) * terms.count("f") ** 2 > MOST_CONSTRAINTS:
        most = int((MOST_CONSTRAINTS / (1 + kind.composite)) ** 0.5) - 1
        raise ValueError(
            f"{name} calls f {terms.count('f') - 1} times, and the semidefinite program of worst_case "
            f"has room for {most} calls. Use fewer steps."
        )
    letters = "".join(terms).ljust(size - len(final), "-") + final
    return _Run(points, [*guards, mixes], letters, tuple(range(size - len(final), size)))


def _slack(points: jax.Array) -> jax.Array:
    return tree.eps(points) ** 0.5 * jnp.maximum(1, jnp.max(abs(points)))


@jax.jit
def _mixes_coordinates(points: jax.Array) -> jax.Array:
    along = points[..., :1] * DIRECTION.astype(points.dtype)
    return jnp.any(abs(points - along) > _slack(points))


@functools.partial(jax.jit, static_argnames="measure")
def _solve(run: _Run, kind: _FunctionClass, measure: str, valid: jax.Array) -> WorstCase:
    for flag in run.guards:
        valid &= ~jnp.any(flag)
    problem = _estimation_problem(run, kind, measure)
    # The host returns at once from a program that is not finite.
    best = program.maximise(problem.replace(x=jnp.where(valid, problem.x, jnp.nan)))
    return WorstCase(
        bound=best.value,
        function=_interpolate(*lax.stop_gradient((problem, best)), kind),
        x0=best.basis[0],
        optimum=jnp.zeros_like(best.value),
        status=jnp.where(valid, best.status.astype(jnp.int32), int(Status.INVALID)),
    )


def _estimation_problem(run: _Run, kind: _FunctionClass, measure: str) -> program.EstimationProblem:
    """Change variables so that f and g are plain convex functions, and state the measure in them."""
    size, dtype = len(run.terms), run.points.dtype
    coefficients, (shifted, tilted) = run.points[:-2, :, 0].T, run.points[-2:, :, 0]
    x, last = coefficients[:-1], coefficients[-1]
    # A point that does not follow a shift of the minimiser, or that notices a linear term moving from
    # g to f, can be led arbitrarily far astray. The first two rows are the minimiser itself.
    drifts = (jnp.maximum(abs(shifted - 1), abs(tilted)) > _slack(run.points)).at[:2].set(False)
    e, of_f = np.eye(size, dtype=dtype), np.array([[term == "f"] for term in run.terms])
    e[:2] = np.outer([1, -1], e[1]) * (kind.composite and kind.L is None)
    u, s, zero = x, jnp.asarray(e), jnp.zeros((), dtype)
    scales, mu = jnp.full(size, kind.unit), zero
    if kind.L is not None:
        # Here f(x) = (L − μ)·(p + ‖s‖²/2) + μ‖x‖²/2, and its gradient is (L − μ)·s + μ·x.
        u, s = jnp.where(of_f, (x - e) / 2, u), jnp.where(of_f, (x + e) / 2, s)
        scales, mu = jnp.where(of_f[:, 0], kind.L - kind.mu, scales), kind.mu
    at_last = scales * np.isin(np.arange(size), run.roots).astype(dtype)
    measured, weights, value_weights = [last], [zero + 1], jnp.zeros_like(at_last)
    if measure == "gradient":
        measured = [at_last @ s + mu * last]
    elif measure == "value":
        weights, value_weights = [mu / 2], at_last
        if kind.L is not None:
            measured, weights = [last, s[run.roots[0]]], [mu / 2, (kind.L - mu) / 2]
    objective = jnp.stack(measured), jnp.stack(weights), value_weights, drifts.astype(dtype)
    return program.EstimationProblem(x, u, s, *objective, run.terms, run.roots, kind.L is None)


def _interpolate(problem: Any, best: program.Optimum, kind: _FunctionClass) -> Function:
    """Build the worst function. A call that did not matter repeats the piece at the minimiser."""

    def pieces(term: str) -> tuple[jax.Array, jax.Array, jax.Array]:
        own = np.flatnonzero([letter == term for letter in problem.terms])
        rows = jnp.where(best.used[own] > 0, own, own[0])
        return problem.u[rows] @ best.basis, problem.s[rows] @ best.basis, best.p[rows]

    f: Function
    if kind.L is None:
        f = interpolants.Interpolant(*pieces("f"), kind.G, **kind.declared)
    else:
        f = interpolants.SmoothInterpolant(*pieces("f"), kind.L - kind.mu, **kind.declared)
    return f + interpolants.ProximableInterpolant(*pieces("g"), kind.unit) if kind.composite else f
