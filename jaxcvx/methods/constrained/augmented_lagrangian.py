"""The method of multipliers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_count, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import complaint, require, static
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import check_terms, lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.functions.penalties.entrywise import Entrywise
from jaxcvx.functions.rules.sum import Sum
from jaxcvx.methods.constrained import inner as nested
from jaxcvx.methods.constrained import local_model, primal_dual
from jaxcvx.methods.constrained.penalties import Augmented, one_sided
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, read_duals
from jaxcvx.methods.curvature.lbfgs import LBFGS
from jaxcvx.methods.gradient.nesterov import Nesterov

FIRST_PENALTY = 10.0
"""The default first penalty, in the units of the program."""
ENOUGH = 0.25
"""The penalty grows unless the violation has fallen to this share of the one before."""


class MultiplierState(PrimalDualState):
    """`centre` holds the multipliers of the next subproblem, and `y` the estimate at `v`."""

    centre: jax.Array
    ray: jax.Array
    weights: jax.Array
    level: jax.Array
    """How much the penalty has grown."""
    violation: jax.Array
    target: jax.Array
    evaluations: jax.Array


class AugmentedLagrangian(Method):
    """x ← argmin f(x) + λᵀh(x) + c/2·‖h(x)‖² by the method `inner`, then λ ← λ + c·h(x).

    Inequalities, cones and kinked losses are treated alike through their proxes. Bounds and one
    other term with a prox stay in the subproblem. The error of λ falls by a factor of order 1/c a
    step, and c is multiplied by `growth` whenever the violation falls too slowly. Nothing need be
    convex, and then the answer is a local one. Rows are scaled, but variables are not.

    - `inner`: by default `LBFGS`, or `Nesterov` beside a general prox; for at most `inner_steps`.
    - `penalty`: the first c. By default each row gets one that suits its scale.
    - `kind="exponential"`: an inequality g ≤ 0 adds μ·(exp(c·g) − 1)/c, and μ ← μ·exp(c·g).
    - `update`: "second-order" takes a Newton step on the dual; "none" is the plain penalty method.
    - `blocks`: the incremental aggregated form. x is cut into this many runs of entries; each is
      minimised over in turn, with a share of the multiplier update after each, and c stays fixed.
    - `dual`: starts the multipliers from an earlier `Solution.dual`.

    >>> on_circle = cx.Linear([3.0, 4.0]) + cx.Equality(lambda x: x @ x - 25)
    >>> sol = cx.solve(on_circle, cx.AugmentedLagrangian(), x0=[1.0, -1.0])
    >>> sol.x.round(3).tolist(), sol.dual[0].round(3).tolist()
    ([-3.0, -4.0], [0.5])

    Bertsekas, Nonlinear Programming, §5.2 and §7.3, and Convex Optimization Algorithms, §6.6.
    """

    blocks: int = static()

    check_every = 1
    needs_convex = False

    def __init__(
        self,
        inner: Method | None = None,
        penalty: Any = None,
        *,
        growth: Any = 10.0,
        kind: str = "quadratic",
        update: str = "first-order",
        blocks: int = 1,
        inner_steps: int = 1000,
        dual: Any = None,
    ) -> None:
        self.inner, self.dual = nested.as_inner(inner), read_duals(dual)
        self.penalty = None if penalty is None else as_number(penalty, "penalty", positive=True)
        self.growth = as_number(growth, "growth")
        require(lambda factor: factor >= 1, self.growth, message="growth must be at least 1.")
        self.kind = as_choice(kind, "kind", ("quadratic", "exponential"))
        self.update = as_choice(update, "update", ("first-order", "second-order", "none"))
        self.blocks, self.inner_steps = (
            as_count(blocks, "blocks"),
            as_count(inner_steps, "inner_steps"),
        )
        if self.update != "first-order" and (self.blocks > 1 or self.kind == "exponential"):
            raise ValueError(complaint('blocks and kind="exponential" need update="first-order".'))

    @property
    def default_max_steps(self) -> int:
        return 200 if self.blocks == 1 else 5000

    def parts(self, problem: Function) -> Function:
        return check_terms(problem, self.name, proxes=True, curved=True)

    def hoisted(self, x: Tree) -> Method:
        return self if self.inner is None else self.replace(inner=self.inner.hoisted(tree.flat(x)))

    def init(self, problem: Function, x0: Tree) -> MultiplierState:
        form = lower(problem, x0, proxes=True)
        x, v, y, program, units, rays = primal_dual.start(form, x0, self.dual)
        if self.blocks > 1 and program.g is not None:
            raise ValueError(f"{self.name}: blocks cannot split {program.g.function.name}.")
        weights = penalty_weights(units, self.penalty, FIRST_PENALTY if self.blocks == 1 else 1)
        if self.kind == "exponential":
            sign = one_sided(program)[0]
            y = jnp.where((sign != 0) & (y == 0), sign * units.price * units.rows, y)
        common, one = (x, v, y, program, units, rays), tree.number(1, v)
        inf = jnp.inf * one
        return MultiplierState(*common, y, 0 * y, weights, one, inf, inf, jnp.int32(0))

    def step(self, problem: Function, state: MultiplierState) -> MultiplierState:
        units, eps = state.units, tree.eps(state.v)
        if self.blocks > 1:
            return lax.fori_loop(0, self.blocks, lambda k, s: self._round(problem, s, k), state)
        new = self._round(problem, state, None)
        slow = (new.violation > ENOUGH * state.violation) | jnp.isinf(new.violation)
        slow |= self.update == "none"
        slow &= ~(new.violation <= eps**0.75 * units.length) & (state.level < eps**-0.6)
        return new.replace(level=jnp.where(slow, self.growth * state.level, state.level))

    def report(self, problem: Function, state: MultiplierState) -> Report:
        return local_model.report(problem, state, state.ray, proxes=True)

    def _round(self, problem: Function, state: MultiplierState, block: Any) -> MultiplierState:
        """One minimisation, over all of v or over one block, and the update after it."""
        program, units, eps = state.program, state.units, tree.eps(state.v)
        weights, rates = state.level * state.weights, None
        if self.kind == "exponential":
            rates = weights / (units.price * units.rows) if self.penalty is None else weights
        smooth = Augmented(problem, program, state.centre, weights, rates)
        kept = _kept_terms(
            program if block is None else _pinned(program, state.v, block, self.blocks)
        )
        subproblem, reach = Sum((smooth, *kept)), units.length / units.price
        target = 1e-3 * nested.stationarity(subproblem, state.v, reach)
        target = jnp.minimum(target, state.target / 10) if block is None else target
        target = jnp.maximum(target, 4 * eps * units.price)
        method = self.inner or (LBFGS() if program.g is None else Nesterov())
        v, count = nested.minimise(method, subproblem, state.v, reach, target, self.inner_steps)

        local, _, y = smooth.at(v)
        centre = state.centre + (y - state.centre) / self.blocks if self.blocks > 1 else y
        if self.update == "none":
            centre = state.centre
        elif self.update == "second-order":
            centre = _newton_update(smooth, local, v, y)
        elif rates is not None:
            # A multiplier that underflows could never come back.
            sign, least = one_sided(local)[0], eps * units.price * units.rows
            centre = jnp.where((sign != 0) & (abs(centre) < least), sign * least, centre)
        ray = y - state.centre
        new = state.replace(
            x=program.restore(v),
            v=v,
            y=y,
            centre=centre,
            ray=ray,
            violation=tree.max_abs(units.rows * ray / weights),
            target=target,
            evaluations=state.evaluations + count,
        )
        # With too small a penalty a nonconvex subproblem is unbounded. The step is then taken back.
        sound = tree.all_finite((v, y)) & (tree.max_abs(v) * eps < units.length)
        return tree.where(
            sound, new, state.replace(violation=jnp.full_like(new.violation, jnp.inf))
        )


def penalty_weights(units: Units, penalty: Any, otherwise: float) -> jax.Array:
    """The user's penalty for every row, or `otherwise` in the units of each."""
    if penalty is None:
        return otherwise * units.rows**2 * (units.price / units.length)
    return jnp.full_like(units.rows, penalty)


def _pinned(program: ConicProgram, v: jax.Array, block: jax.Array, blocks: int) -> ConicProgram:
    """The program with every variable outside one block fixed."""
    inside = jnp.arange(len(v), dtype=block.dtype) // -(-len(v) // blocks) == block
    lower, upper = (jnp.where(inside, bound, v) for bound in program.bounds)
    return program.replace(lower=lower, upper=upper)


def _kept_terms(program: ConicProgram) -> list[Function]:
    if program.g is not None:
        return [_OwnTerm(program)]
    if program.l1 is None and program.lower is None:
        return []
    return [Entrywise(program.l1, None, program.lower, program.upper)]


class _OwnTerm(Function):
    """The g of a program, as a function of v."""

    program: Any

    def __call__(self, v: Tree) -> jax.Array:
        return self.program.g.cost(v)

    def prox(self, v: Tree, step_size: Scalar) -> Tree:
        return self.program.prox(v, jnp.full_like(v, step_size))


def _newton_update(
    smooth: Augmented, program: ConicProgram, v: jax.Array, y: jax.Array
) -> jax.Array:
    """λ + (∇hᵀ·H⁻¹·∇h)⁻¹·(h − ∇hᵀ·H⁻¹·∇L) on the active rows and free variables, or else y."""

    def miss(run: Any, z: jax.Array, y: jax.Array) -> jax.Array:
        """NaN marks a row that is not an active hard constraint."""
        if not isinstance(run, Interval):
            return jnp.full_like(z, jnp.nan)
        active = ((y != 0) | (run.lower == run.upper)) & (y > -run.slopes[0]) & (y < run.slopes[1])
        return jnp.where(active, z - jnp.where(y > 0, run.upper, run.lower), jnp.nan)

    if program.g is not None:
        return y
    z, slope = program.A.matvec(v), smooth.subgradient(v)
    h, (low, high) = program.over_rows(miss, z, y), program.bounds
    active, free = ~jnp.isnan(h), (v > low) & (v < high)
    if program.l1 is not None:
        free, slope = free & ((v != 0) | (program.l1 == 0)), slope + program.l1 * jnp.sign(v)
    H, J = jax.jacfwd(smooth.subgradient)(v), program.A.dense(v.dtype)
    used = jnp.append(free, active)
    matrix = jnp.block([[H, J.T], [J, jnp.zeros((len(z), len(z)), v.dtype)]])
    matrix = jnp.where(used[:, None] & used[None], matrix, jnp.eye(len(used), dtype=v.dtype))
    change = jnp.linalg.solve(matrix, jnp.where(used, -jnp.append(slope, h), 0))[len(v) :]
    newton = jnp.where(active, smooth.y + change, y)
    # A singular system, or a step far beyond the first-order one, is not to be trusted.
    return jnp.where(tree.norm(newton - y) <= 100 * tree.norm(y - smooth.y), newton, y)
