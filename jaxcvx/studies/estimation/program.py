"""The semidefinite program whose optimum is the worst case, and the derivative of that optimum.

A change of variables turns each class into the plain convex functions. Points uᵢ, slopes sᵢ and values
pᵢ belong to a convex function if and only if pⱼ + ⟨sⱼ, uᵢ − uⱼ⟩ ≤ pᵢ for all i and j. These
inequalities are linear in the values and in the Gram matrix of the basis vectors.

Taylor, Hendrickx and Glineur, Smooth Strongly Convex Interpolation and Exact Worst-Case Performance
of First-Order Methods (2017).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.module import Module, static
from jaxcvx.core.solution import Status
from jaxcvx.studies.estimation import sdp

ACCURACY = 1e-5
"""A solve whose relative error may be larger than this has failed."""
SAME_POINT = 16
"""Two points are the same if their coefficients differ by less than this many eps."""


class EstimationProblem(Module):
    """Maximise Σ `weights`·‖`measured`‖² + ⟨`value_weights`, p⟩ from a start with ‖x0‖ ≤ 1.

    Each row of `x`, `u`, `s` and `measured` holds the coefficients of a vector. Basis vector 0 is x0,
    and basis vector 1 is the gradient of f at the minimiser, which is the origin. Rows 0 and 1 are f
    and g at the minimiser. Every later row is a call of the oracle, and has its own basis vector.
    """

    x: jax.Array
    u: jax.Array
    s: jax.Array
    measured: jax.Array
    weights: jax.Array
    value_weights: jax.Array
    drifts: jax.Array
    """1 for each row whose point can be moved arbitrarily far, and last for the measured point."""
    terms: str = static()
    """The letter of the function, "f" or "g", to which each row belongs."""
    roots: tuple[int, ...] = static()
    """The rows of the calls that the measure makes at the last point."""
    lipschitz: bool = static()
    """Whether the slopes of f have a norm of at most 1."""


class Optimum(NamedTuple):
    """The solution. `basis` holds the basis vectors, and `used` is 1 in the rows that mattered."""

    value: Any
    status: Any
    basis: Any
    p: Any
    multipliers: Any
    used: Any


@jax.custom_jvp
def maximise(problem: EstimationProblem) -> Optimum:
    """Solve the program on the host. Only `value` has a derivative."""
    return _call_host(problem)


@maximise.defjvp
def _maximise_jvp(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    best = _call_host(*primals)

    def lagrangian(problem: EstimationProblem) -> jax.Array:
        u, s, measured = (rows @ best.basis for rows in (problem.u, problem.s, problem.measured))
        products = u @ s.T - jnp.sum(u * s, axis=1)
        objective = problem.weights @ jnp.sum(measured**2, axis=1) + problem.value_weights @ best.p
        return objective - jnp.sum(best.multipliers * products)

    # The envelope theorem: the optimum changes as the Lagrangian does at the solution.
    return best, tree.zeros_like(best)._replace(value=jax.jvp(lagrangian, primals, tangents)[1])


@jax.custom_jvp
def _call_host(problem: EstimationProblem) -> Optimum:
    """Numbers cross as their bits, because the callback's thread may not be in 64-bit mode."""
    size, dtype = len(problem.terms), np.dtype(problem.x.dtype)
    words = dtype.itemsize // 4

    def host(bits: Any) -> Optimum:
        def decode(u: Any) -> np.ndarray:
            return np.ascontiguousarray(u).view(dtype)[..., 0].astype(np.float64)

        with np.errstate(all="ignore"), sdp.one_thread():
            best = _solve(jax.tree.map(decode, bits), float(np.finfo(dtype).eps))
            return Optimum(*(np.array(u, dtype)[..., None].view(np.uint32) for u in best))

    def encode(u: jax.Array) -> jax.Array:
        return lax.bitcast_convert_type(u, jnp.uint32).reshape(*u.shape, words)

    shapes = (), (), (size, size), (size,), (size, size), (size,)
    layout = Optimum(*(jax.ShapeDtypeStruct((*shape, words), jnp.uint32) for shape in shapes))
    bits = jax.pure_callback(host, layout, jax.tree.map(encode, problem), vmap_method="sequential")
    floats = (lax.bitcast_convert_type(u, dtype) for u in bits)
    return Optimum(*(u.reshape(shape) for u, shape in zip(floats, shapes, strict=True)))


@_call_host.defjvp
def _no_second_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError("The bound of worst_case has only a first derivative.")


def _solve(problem: Any, eps: float) -> Optimum:
    size, terms = len(problem.terms), np.array(list(problem.terms))
    blank = np.full((size, size), np.nan)

    def failure(status: Status, value: float = np.nan) -> Optimum:
        return Optimum(value, status, blank, blank[0], blank, np.ones(size))

    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem)):
        return failure(Status.NON_FINITE)
    merge, used = _distinct_calls(problem, eps)
    x, u, s, measured = (a @ merge for a in (problem.x, problem.u, problem.s, problem.measured))
    if problem.drifts[-1] or (problem.drifts[:-1] @ merge)[used].any():
        return failure(Status.UNBOUNDED, np.inf)
    for last in problem.roots:
        if terms[last] == "g" and merge[:, last].sum() == 1:
            # No prox returned the last point, so g is only known to be finite in the hull of those.
            hull = x[used & (terms == "g") & (np.arange(size) != last)]
            inside = scipy.optimize.nnls(hull.T, x[last])[1] <= eps**0.5 * abs(x[last]).max()
            if measured[:, last].any() or not inside:
                return failure(Status.UNBOUNDED, np.inf)

    identity, columns = np.eye(size), np.r_[True, s[0].any(), used[2:]]
    valued = np.r_[False, False, used[2:]]
    i, j = np.nonzero((terms[:, None] == terms) & np.outer(used, used) & (identity == 0))
    bounded = s[used & (terms == "f") & s.any(axis=1) & problem.lipschitz]
    units = np.r_[identity[:1], bounded]
    found = sdp.maximise(
        sdp.Sdp(
            C=((measured.T * problem.weights) @ measured)[columns][:, columns],
            c=problem.value_weights[valued],
            left=np.r_[s[j], units][:, columns],
            right=np.r_[u[i] - u[j], units][:, columns],
            F=np.r_[identity[j] - identity[i], 0 * units][:, valued],
            b=np.r_[np.zeros(len(i)), np.ones(len(units))],
        )
    )
    if not found.error <= ACCURACY:
        return failure(Status.STALLED)
    basis, multipliers = np.zeros((2, size, size))
    basis[:, columns], multipliers[i, j] = (
        merge[:, columns] @ found.factor,
        found.multipliers[: len(i)],
    )
    return Optimum(
        found.value, Status.CONVERGED, basis, identity[:, valued] @ found.p, multipliers, used
    )


def _distinct_calls(problem: Any, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the calls that matter. The others would leave the program with no strictly feasible point.

    Calls at the same point share the basis vector of the last one, and the first result is the matrix
    that makes this substitution. The second marks the remaining calls on which the measure depends.
    """
    size, terms = len(problem.terms), np.array(list(problem.terms))
    merge, x = np.eye(size), problem.x.copy()
    for j in range(3, size):
        same = abs(x[:j] - x[j]).max(axis=1) <= SAME_POINT * eps * abs(x[j]).max()
        same &= (terms[j] == "f") | (x[j, :j] != 0)  # a tiny prox step still leaves its start
        for i in 2 + np.flatnonzero((same & (terms[:j] == terms[j]))[2:]):
            for matrix in merge, x:
                matrix[:, j], matrix[:, i] = matrix[:, j] + matrix[:, i], 0
    used = (problem.measured @ merge).any(axis=0)
    used[[0, 1, *problem.roots]] = True
    for _ in range(size):
        used |= x[used].any(axis=0)
    return merge, used
