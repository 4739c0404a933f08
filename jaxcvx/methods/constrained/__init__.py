"""Splitting, multiplier and interior-point methods.

With multipliers, `CONVERGED` needs three relative errors within `tol`:

- The violation of each row, against its own terms Σⱼ|aᵢⱼxⱼ| + |bᵢ| and at most 1,000 times a non-zero
  bᵢ. Where those terms vanish, the smallest right-hand side of the program stands in for them.
- The dual residual of each variable, against the terms of that entry of the Lagrangian's gradient.
- The estimated error of the objective, against the value. The estimate weighs the violations by the
  multipliers, and the residuals by x or by its Newton step. A value counts as 0 if it is under a
  thousandth of the terms that cancel in it and under the worth of the smallest right-hand side.
  Rounding may excuse up to 10 `tol`, and more only if the value is itself rounding.

`INFEASIBLE` and `UNBOUNDED` rest on rays. A ray counts if a relative change of under √eps in each
entry of the data makes it exact. A Farkas ray is scaled so that the weighted rows read 0 ≤ −1.
`UNBOUNDED` also needs a point that meets linear rows to rounding, and cones to √eps.

Linear rows can contradict each other by less than `tol`. `InteriorPoint` does not converge on them
unless the contradiction is under about 1e-10 of their terms (a few roundings in float32), or the
program has cones. The other methods do the same on a linear program with up to 4,096 entries.
Otherwise a point within `tol` of every row counts as feasible.
"""

from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.methods.constrained.admm import ADMM
from jaxcvx.methods.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxcvx.methods.constrained.interior_point import InteriorPoint
from jaxcvx.methods.constrained.lagrangian import LagrangianMethod
from jaxcvx.methods.constrained.pdhg import PDHG
from jaxcvx.methods.constrained.penalties import ExactPenalty
from jaxcvx.methods.constrained.proximal_point import ProximalPoint
from jaxcvx.methods.constrained.sqp import SQP

__all__ = [
    "ADMM",
    "PDHG",
    "SQP",
    "AugmentedLagrangian",
    "ConeConstraint",
    "ExactPenalty",
    "InteriorPoint",
    "LagrangianMethod",
    "ProximalPoint",
]
