"""What it means for an answer to be false. Nothing here asks the library."""

import numpy as np
from numpy.linalg import norm

from jaxcvx import Status
from tests.soak.costs import BLACK_BOXES

ROUNDING = 16
"""In eps times the size of the numbers summed: how far a computed sum may be from the true one."""
BOUND_ROUNDING = 1
"""The same for a bound. The library has allowed for its own rounding; this is for that of the draw."""
AT_REST = 128
"""The same for the error of a point that only rounding still moves."""
NORMS = 10
"""A relative residual or violation depends on the choice of norms and units by about this factor."""


def allowed_error(draw, sol):
    """How far from the optimum the value may be if the status is CONVERGED.

    A certified answer promises tol·|value|. A stop on the residual promises a subgradient that is
    at most tol times the problem's gradients. By convexity the error is then at most that times the
    distance to a minimiser, and the stop is wrong if the error is larger. Both allow for rounding,
    also that of the fall from the value at the origin.
    """
    optimum, size = draw.value(draw.minimiser)
    size += abs(draw.value(0 * draw.minimiser)[0] - optimum)
    rounding = AT_REST * np.finfo(draw.program.dtype).eps * size
    promised = draw.tol * abs(float(sol.value))
    if sol.certified:
        return promised + rounding
    x, best, slope = (np.asarray(v, np.longdouble) for v in (sol.x, draw.minimiser, draw.slope))
    reach = max(
        norm(slope * lengths) * (norm((x - best) / lengths) + norm(best / lengths))
        for lengths in (draw.lengths, 1 if draw.program.cost in BLACK_BOXES else draw.lengths)
    )
    return max(promised, NORMS * draw.tol * reach) + rounding


def falsehoods(draw, sol):
    """Each false claim of the solution, in words."""
    status, eps = Status(int(sol.status)), np.finfo(draw.program.dtype).eps
    optimum, optimum_size = draw.value(draw.minimiser)
    optimum = np.inf if draw.empty else -np.inf if draw.cost.endless else optimum
    value, size = draw.value(sol.x)
    amounts, sizes = draw.excess(sol.x)

    if not sol.lower_bound <= optimum + BOUND_ROUNDING * eps * optimum_size:
        yield f"lower_bound {sol.lower_bound:.17g} exceeds the optimum {optimum:.17g}"
    if sol.steps > draw.max_steps:
        yield f"{sol.steps} steps exceed the limit {draw.max_steps}"
    if status == Status.INVALID:
        yield "INVALID, but the input is sound"
    if status == Status.INFEASIBLE and not draw.empty:
        yield "INFEASIBLE, but there is a feasible point"
    if status == Status.UNBOUNDED and optimum != -np.inf:
        yield f"UNBOUNDED, but the optimum is {optimum:.6g}"
    if status != Status.NON_FINITE:
        if not abs(sol.value - value) <= ROUNDING * eps * size:
            yield f"value {sol.value:.17g} is not that of x, {value:.17g}"
        blur = ROUNDING * eps * sizes
        if not max(0, *amounts - blur) <= sol.violation <= max(0, *amounts + blur):
            yield f"violation {sol.violation:.6g} is not that of x, {max(0, *amounts):.6g}"
    if status != Status.CONVERGED:
        return
    if np.isinf(optimum):
        yield f"CONVERGED, but the optimum is {optimum}"
        return
    if (worst := np.max(amounts / sizes)) > NORMS * draw.tol + AT_REST * eps:
        yield f"CONVERGED with a relative violation of {worst:.3g}"
    # A point that is outside by the tolerance gains that times the multipliers.
    gain = NORMS * draw.tol * draw.term.value(sol.x[: draw.program.size])[1] * (worst > 0)
    allowed = allowed_error(draw, sol)
    if not -allowed - gain <= value - optimum <= allowed:
        how = "gap" if sol.certified else "residual"
        yield f"CONVERGED by the {how} with an error of {value - optimum:.3g}, not {allowed:.3g}"
