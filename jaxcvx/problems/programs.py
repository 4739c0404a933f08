"""Linear, quadratic and conic programs from the arguments that SciPy, OSQP and SCS take."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcvx.core import arrays
from jaxcvx.core.function import Function
from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.functions import Box, Linear, Quadratic
from jaxcvx.linear import as_operator

INFINITY = 1e20
"""A bound this large is how other solvers spell that there is none."""
_CONES = {"z": "zero", "l": "nonnegative", "q": "second_order", "s": "semidefinite"}


def linear_program(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
) -> Function:
    """Minimise cᵀx with A_ub·x ≤ b_ub and A_eq·x = b_eq, as `scipy.optimize.linprog` does.

    `bounds` is one pair (lower, upper) or a list with one pair for each variable; None is no bound.
    `Solution.dual` has an entry for A_ub and for A_eq, where given, and a last one for the bounds.
    These are SciPy's marginals with the sign reversed. A bound of 1e20 or more is no bound.

    >>> sol = cx.solve(cx.problems.linear_program([-1, -2], [[1, 1]], [4], bounds=(0, 3)))
    >>> sol.x.round(4).tolist(), sol.dual[0].round(4).tolist()
    ([1.0, 3.0], [1.0])
    """
    problem: Function = Linear(_vector(c, "c"))
    for A, b, kind in ((A_ub, b_ub, "ub"), (A_eq, b_eq, "eq")):
        if (A is None) != (b is None):
            raise ValueError(f"A_{kind} and b_{kind} must be given together.")
        if A is not None:
            names = f"A_{kind}", f"b_{kind}", f"b_{kind}"
            problem += _rows(problem, A, b if kind == "eq" else None, b, names)
    return problem + Box(*_bounds((0, None) if bounds is None else bounds, problem.shape[0]))


def quadratic_program(P: Any, q: Any, A: Any = None, l: Any = None, u: Any = None) -> Function:  # noqa: E741
    """Minimise ½xᵀPx + qᵀx with l ≤ Ax ≤ u, as OSQP does. `Solution.dual[0]` is its y.

    As there, P may hold only its upper triangle, unless it is an operator or a JAX sparse array.
    A bound of 1e20 or more is no bound.

    >>> program = cx.problems.quadratic_program(np.eye(2), [-2, -3], [[1, 1]], [1], [1])
    >>> (cx.solve(program).x.round(4) + 0).tolist()
    [0.0, 1.0]
    """
    if A is None and (l is not None or u is not None):
        raise ValueError("l and u bound the rows of A, which is missing.")
    cost = _cost(P, q, "q")
    return cost if A is None else cost + _rows(cost, A, l, u, ("A", "l", "u"))


def conic_program(c: Any, A: Any, b: Any, cones: Mapping[str, Any], P: Any = None) -> Function:
    """Minimise ½xᵀPx + cᵀx with b − Ax in a cone, as SCS does. `Solution.dual[0]` is its y.

    `cones` has the keys "z" and "l" (numbers of rows) and "q" and "s" (lists of sizes); see
    `ConeConstraint`.

    >>> disc = [[0, 0], [-1, 0], [0, -1]], [5, 0, 0], {"q": [3]}
    >>> cx.solve(cx.problems.conic_program([-3, -4], *disc)).x.round(3).tolist()
    [3.0, 4.0]
    """
    if unknown := [key for key, size in cones.items() if key not in _CONES and np.any(size)]:
        raise ValueError(f"cones has the key {unknown[0]!r}; only z, l, q and s are supported.")
    sizes = {_CONES[key]: size for key, size in cones.items() if key in _CONES}
    return _cost(P, c, "c") + ConeConstraint(A, b, **sizes)


def _vector(values: Any, name: str) -> Any:
    if np.ndim(array := arrays.numeric(values, name)) != 1:
        raise ValueError(f"{name} must be a vector, got shape {array.shape}.")
    return values if isinstance(values, list) else array


def _cost(P: Any, linear: Any, name: str) -> Function:
    if P is None:
        return Linear(_vector(linear, name))
    if scipy.sparse.issparse(P) and not scipy.sparse.tril(P, -1).count_nonzero():
        P = P + scipy.sparse.triu(P, 1).T
    elif isinstance(P, np.ndarray | list | jax.Array):
        P = _mirrored(P)
    return Quadratic(P, _vector(linear, name))


def _mirrored(P: Any) -> Any:
    """The whole of a dense P that holds only its upper triangle."""
    matrix = arrays.numeric(P, "P")
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        return P  # for `Quadratic` to refuse
    if arrays.is_traced(matrix):
        above = jnp.triu(matrix, 1)
        triangle = jnp.any(above) & ~jnp.any(jnp.tril(matrix, -1))
        return jnp.where(triangle, matrix + above.T, matrix)
    if np.tril(matrix, -1).any() or not np.triu(matrix, 1).any():
        return P
    whole = matrix + np.triu(matrix, 1).T
    return whole.tolist() if isinstance(P, list) else whole


def _widened(bound: Any, name: str) -> Any:
    bound = arrays.numeric(bound, name)
    if not arrays.is_traced(bound) and np.isnan(bound).any():
        raise ValueError(f"{name} contains NaN.")
    xp: Any = jnp if arrays.is_traced(bound) else np
    bound = bound if arrays.is_float(bound) else bound.astype(arrays.default_dtype())
    return xp.where(abs(bound) >= INFINITY, xp.copysign(np.inf, bound), bound).astype(bound.dtype)


def _rows(cost: Function, A: Any, lower: Any, upper: Any, labels: tuple[str, ...]) -> Function:
    name, *names = labels
    matrix, pairs = as_operator(A, name), zip((lower, upper), names, strict=True)
    if matrix.shape[1:] != cost.shape:
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but x has {cost.shape[0]} entries."
        )
    bounds = [None if bound is None else _widened(bound, label) for bound, label in pairs]
    column = matrix.shape[0], 1
    bounds = [u[:, 0] if u is not None and u.shape == column else u for u in bounds]
    for bound, label in zip(bounds, names, strict=True):
        if bound is not None and bound.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"{name} has {matrix.shape[0]} rows, but {label} has shape {bound.shape}."
            )
    return Box(*bounds) @ matrix


def _bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    def side(pairs: Any, k: int) -> Any:
        far = (-np.inf, np.inf)[k]
        return _widened([far if pair[k] is None else pair[k] for pair in pairs], "bounds")

    if getattr(bounds, "shape", None) == (size, 2) and getattr(bounds, "dtype", None) != np.dtype(
        object
    ):
        return _widened(bounds[:, 0], "bounds"), _widened(bounds[:, 1], "bounds")
    listed = list(bounds) if hasattr(bounds, "__len__") else []
    if len(listed) == 2 and all(item is None or np.ndim(item) == 0 for item in listed):
        listed = [listed]
    paired = all(hasattr(pair, "__len__") and len(pair) == 2 for pair in listed)
    if len(listed) not in (1, size) or not paired:
        raise ValueError(f"bounds must be one pair (lower, upper), or {size} of them.")
    return side(listed, 0), side(listed, 1)
