"""Lower bounds for the lanes of a named method, from Newton steps on their supports.

Under a penalty with kinks, the gap that a point proves for itself falls like the root of its error.
On wide data a first-order method then spends most of its steps on the proof. The default method
reaches the dual optima in a fraction of that time, so its bounds let each lane stop once it is good.
The named method never sees its points.
"""

from __future__ import annotations

import math

from jaxcvx.core import arrays, programs, sharding
from jaxcvx.core.carry import LoopLimits
from jaxcvx.engine import path
from jaxcvx.engine.choice import fits
from jaxcvx.engine.family import Family
from jaxcvx.engine.progress import Progress
from jaxcvx.engine.results import Results
from jaxcvx.methods.curvature.newton_sizes import product_cost
from jaxcvx.methods.curvature.proximal_newton import ProximalNewton

LEAST_WORK = 2**26
"""Multiplications in a product of all lanes. With fewer, a few calls do not repay the compilation."""
SHARE = 1 / 8
"""Of `tol`: the error that the bounds may have."""


def with_bounds(family: Family, limits: LoopLimits, memory: int) -> Family:
    """`family`, with a bound for each lane where that pays."""
    problem, newton = family.template.problem, ProximalNewton()
    if not limits.testing or isinstance(family.template.method, ProximalNewton):
        return family
    if not fits(problem, newton):
        return family
    _, loss, penalty, _ = newton.parts(problem)
    (rows, columns), lanes = loss.X.shape, family.grid.size * math.prod(loss.outputs)
    lags = rows < 2 * columns and not penalty.smooth and penalty.supports("conjugate")
    pays = loss.X.indexable and lanes * product_cost(loss.X) >= LEAST_WORK
    if not (lags and pays and (route := path.Path.of(family, memory, newton))):
        return family
    limits = LoopLimits.of(SHARE * limits.tol, newton.default_max_steps)
    if not programs.is_eager() or arrays.is_traced((family, limits)):
        return family.with_bounds(sharding.unchecked(path.run_traced, route, limits).lower_bound)
    results = Results(family.grid.size, Progress(False, 0, ""), None, None)
    path.run_eagerly(route, limits, results, None)
    return family.with_bounds(results.gathered().lower_bound)
