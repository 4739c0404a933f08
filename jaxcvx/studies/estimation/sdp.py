"""An interior-point method for semidefinite programs whose constraints are single inner products.

It is written in NumPy because these programs need float64 even when JAX's 64-bit mode is off. Unlike
`InteriorPoint` it uses the rank of the constraints, so forming the Schur complement costs three
matrix products. The method is Mehrotra's predictor-corrector with the Nesterov–Todd scaling.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
import scipy

TARGET = 1e-10
"""The iteration stops at this relative error, or earlier if rounding stops its progress."""
NEARLY_OPTIMAL = 1e-4
NEGLIGIBLE = 1e-24
"""The error is relative to the objective plus this number, so that an optimum of 0 can be met."""
MOST_STEPS = 150


class Sdp(NamedTuple):
    """Maximise ⟨C, G⟩ + ⟨c, p⟩ over G ⪰ 0 and p, with leftₖᵀ·G·rightₖ + Fₖ·p ≤ bₖ for each row k."""

    C: np.ndarray
    c: np.ndarray
    left: np.ndarray
    right: np.ndarray
    F: np.ndarray
    b: np.ndarray


class Result(NamedTuple):
    """The optimum with its relative error, a factor V of G = V·Vᵀ, p, and the multipliers."""

    value: float
    error: float
    factor: np.ndarray
    p: np.ndarray
    multipliers: np.ndarray


class _Point(NamedTuple):
    """An iterate. G is R·diag(d)·Rᵀ, and the dual matrix is R⁻ᵀ·diag(d)·R⁻¹."""

    R: np.ndarray
    d: np.ndarray
    p: np.ndarray
    slack: np.ndarray
    y: np.ndarray


def maximise(sdp: Sdp) -> Result:
    """Return the most accurate value. Its `error` says whether it can be trusted.

    The point is the last feasible one if that is nearly optimal, because a worst function magnifies
    even the violations that rounding leaves in the final iterates.
    """
    size, ones = len(sdp.C), np.ones(len(sdp.b))
    unit = max(abs(sdp.C).max(), abs(sdp.c).max(initial=0)) or 1.0
    sdp = sdp._replace(C=sdp.C / unit, c=sdp.c / unit)
    point = _Point(np.eye(size), np.ones(size), np.zeros(len(sdp.c)), ones, ones)
    best = feasible = Result(np.nan, np.inf, point.R, point.p, ones)
    for _ in range(MOST_STEPS):
        R, d, p, slack, y = point
        scaled = sdp._replace(C=R.T @ sdp.C @ R, left=sdp.left @ R, right=sdp.right @ R)
        residuals = (
            sdp.b - _products(scaled, np.diag(d)) - sdp.F @ p - slack,
            _adjoint(scaled, y) - scaled.C - np.diag(d),
            sdp.c - y @ sdp.F,
        )
        # Each residual is weighted by the variable that turns it into a change of the objective.
        value, gap = sdp.b @ y, d @ d + slack @ y
        error = gap + y @ abs(residuals[0]) + abs(p) @ abs(residuals[2])
        error += np.linalg.norm(residuals[1] * np.sqrt(np.outer(d, d)))
        relative = error / (abs(value) + NEGLIGIBLE)
        if relative < best.error:
            best = Result(unit * value, relative, R * np.sqrt(d), p, unit * y)
            feasible = best if np.all(residuals[0] + slack >= 0) else feasible
        if best.error < TARGET or (best.error < 1e-3 and gap < error / 100):
            break
        try:
            point = _step(scaled, point, residuals)
        except np.linalg.LinAlgError:
            break
    return Result(*best[:2], *(feasible if feasible.error < NEARLY_OPTIMAL else best)[2:])


def _products(sdp: Sdp, G: np.ndarray) -> np.ndarray:
    return np.sum((sdp.left @ G) * sdp.right, axis=1)


def _adjoint(sdp: Sdp, y: np.ndarray) -> np.ndarray:
    half = (sdp.left.T * y) @ sdp.right
    return (half + half.T) / 2


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Factor a matrix that is positive definite but for rounding, as UᵀU in Fortran's order."""
    diagonal = np.diag(matrix).copy()
    for shift in 1e-15, 1e-13, 1e-10:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix).T
    raise np.linalg.LinAlgError


def one_thread() -> Any:
    """Keep BLAS to one thread where possible. Threads gain nothing here, and stall a busy machine."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return contextlib.nullcontext()
    return threadpool_limits(1, "blas")


def _step(sdp: Sdp, point: _Point, residuals: tuple[np.ndarray, ...]) -> _Point:
    """Take one predictor-corrector step, in the coordinates in which both matrices are diag(d)."""
    (R, d, p, slack, y), (primal, dual, free), F = point, residuals, sdp.F
    schur, mixed = (sdp.left @ sdp.left.T) * (sdp.right @ sdp.right.T), sdp.left @ sdp.right.T
    schur += mixed * mixed.T
    schur /= 2
    schur.flat[:: len(y) + 1] += slack / y
    # SciPy has a thread pool of its own, which would fight NumPy's. Its `dtrsv` uses no threads.
    U = _cholesky(schur)
    W = np.array([scipy.linalg.blas.dtrsv(U, column, trans=1) for column in F.T]).reshape(F.T.shape)
    reduced = W @ W.T

    def direction(target: np.ndarray, row_target: np.ndarray) -> tuple[np.ndarray, ...]:
        total, dy, dp = 2 * target / np.add.outer(d, d), np.zeros_like(y), np.zeros_like(p)
        dZ, ds = dual, row_target / y
        for _ in range(3):  # one solve, and two rounds of iterative refinement
            half = scipy.linalg.blas.dtrsv(
                U, _products(sdp, total - dZ) + F @ dp + ds - primal, trans=1
            )
            shift = np.linalg.solve(reduced, free - dy @ F - W @ half)
            change = scipy.linalg.blas.dtrsv(U, half + shift @ W)
            dy, dp = dy + change, dp + shift
            dZ, ds = dZ + _adjoint(sdp, change), ds - slack / y * change
        return total - dZ, dZ, ds, dy, dp

    def longest(matrix: np.ndarray, relative: np.ndarray) -> float:
        least = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(d, d)))[0]
        return 1 / max(-least, -relative.min(), 1e-3)

    D, gap = np.diag(d), d @ d + slack @ y
    dG, dZ, ds, dy, dp = direction(-D * D, -slack * y)
    length = min(1, longest(dG, ds / slack), longest(dZ, dy / y))
    centre = (1 - length) ** 2 * gap / (len(d) + len(y))
    target = centre * np.eye(len(d)) - D * D - (dG @ dZ + dZ @ dG) / 2
    dG, dZ, ds, dy, dp = direction(target, centre - slack * y - ds * dy)
    share = 0.8 + 0.19 * length
    a, b = min(1, share * longest(dG, ds / slack)), min(1, share * longest(dZ, dy / y))
    root_G, root_Z = np.linalg.cholesky(D + a * dG), np.linalg.cholesky(D + b * dZ)
    _, d, rotation = np.linalg.svd(root_Z.T @ root_G)
    return _Point(R @ root_G @ rotation.T / np.sqrt(d), d, p + a * dp, slack + a * ds, y + b * dy)
