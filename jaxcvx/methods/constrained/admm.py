"""The alternating direction method of multipliers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_count, as_flag, as_number
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, complaint, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.conic.blocks import diagonal
from jaxcvx.duality.conic.lowering import Lowering
from jaxcvx.duality.conic.operators import Congruence, Copies, Identity, diagonal_matrix
from jaxcvx.duality.conic.program import ConicProgram
from jaxcvx.duality.conic.rows import Interval
from jaxcvx.duality.conic.standard_form import check_terms, lower
from jaxcvx.duality.conic.units import Units
from jaxcvx.linear.krylov import conjugate_gradients
from jaxcvx.methods.constrained import primal_dual
from jaxcvx.methods.constrained.primal_dual import PrimalDualState, read_duals

PERIOD = 25
MOST_FACTORED = 2000
"""The linear system is factored only if it has at most this many variables."""
MOST_DENSE = 2**25
"""The linear system is factored only if A has at most this many entries, zeros included."""
STIFF, LOOSE = 1e3, 1e-6
"""The factors on the penalty of an equality, and of a row or variable that nothing restricts."""
IMBALANCE = 3.0
"""The penalty changes only by more than this factor, since a change costs a factorisation."""


class Penalty(Module):
    """The penalty ρ of each row and variable, and the factorisation that depends on it."""

    level: jax.Array
    rows: jax.Array
    variables: jax.Array
    smoothness: jax.Array
    factor: jax.Array
    """The Cholesky factor of the system, or its diagonal for conjugate gradients."""
    since: jax.Array


class ADMMState(PrimalDualState):
    """`u` solves the linear system; `z` and `v` are the copies of Au and u, with multipliers y, w."""

    u: jax.Array
    z: jax.Array
    w: jax.Array
    k: jax.Array
    penalty: Penalty
    seen: jax.Array
    """The largest curvature that f has shown."""
    total: tuple[jax.Array, ...]
    """The sums of the `_MOVING` fields over the steps after `opened`."""
    opened: jax.Array


_MOVING = "u", "z", "v", "y", "w"


def _moving(state: ADMMState) -> tuple[jax.Array, ...]:
    return tuple(getattr(state, name) for name in _MOVING)


def _moved(state: ADMMState, values: tuple[jax.Array, ...]) -> ADMMState:
    state = state.replace(**dict(zip(_MOVING, values, strict=True)))
    return state.replace(x=state.program.restore(state.v))


class ADMM(Method):
    """For f(x) + Σ hᵢ(Aᵢx), written as f(x) + h(z) with z = Ax:

        x ← argmin f(x) + ρ/2·‖Ax − z + y/ρ‖²,    a = α·Ax + (1 − α)·z,
        z ← prox_h/ρ(a + y/ρ),                    y ← y + ρ·(a − z).

    In the "two-block" form f holds the quadratic terms, so the first line is a linear system: it is
    factored once for each ρ, or solved by conjugate gradients above 2,000 variables. A smooth term
    with no prox is linearised. In the "consensus" form each smooth term moves to h with a copy of x
    of its own, and the first line is an average; `blocks` cuts a loss into that many sets of rows.

    α is the `relaxation`, in (0, 2). `penalty` is ρ in the equilibrated problem; if `adaptive`, it
    balances the residuals, at times ever further apart, and the method then restarts from the mean
    of the last steps where that is better. `dual` starts the multipliers from an earlier
    `Solution.dual`. The residuals fall like 1/√k, and linearly on a quadratic program.

    >>> nearest = cx.Quadratic(np.eye(2), [-2.0, -3.0]) + cx.Polyhedron([[1, 1]], [1])
    >>> sol = cx.solve(nearest, cx.ADMM())
    >>> (sol.x.round(3) + 0).tolist(), sol.dual[0].round(3).tolist()
    ([0.0, 1.0], [2.0])

    Bertsekas, Nonlinear Programming, §7.4; Stellato et al., OSQP (2020).
    """

    blocks: int = static()

    check_every = PERIOD
    default_max_steps = 50_000

    def __init__(
        self,
        penalty: Any = 1.0,
        relaxation: Any = 1.6,
        *,
        adaptive: bool = True,
        form: str = "two-block",
        blocks: int = 1,
        system: str = "auto",
        dual: Any = None,
    ) -> None:
        self.penalty = as_number(penalty, "penalty", positive=True)
        self.relaxation = as_number(relaxation, "relaxation", positive=True, below=2)
        self.adaptive, self.dual = as_flag(adaptive, "adaptive"), read_duals(dual)
        self.form = as_choice(form, "form", ("two-block", "consensus"))
        self.blocks = as_count(blocks, "blocks")
        self.system = as_choice(system, "system", ("auto", "cholesky", "cg"))
        if self.blocks > 1 and self.form != "consensus":
            raise ValueError(complaint('blocks needs form="consensus".'))

    def parts(self, problem: Function) -> Function:
        return check_terms(problem, self.name, proxes=True, curved=False)

    def _lower(self, problem: Function, x: Tree) -> Lowering:
        copies = self.blocks if self.form == "consensus" else 0
        return lower(problem, x, proxes=True, gradients=False, copies=copies)

    def init(self, problem: Function, x0: Tree) -> ADMMState:
        form = self._lower(problem, x0)
        _, v, y, program, units, _ = common = primal_dual.start(form, x0, self.dual, slack=1.2)
        w = jnp.zeros_like(v) if self.dual is None else form.multipliers(self.dual)[1]
        seen, k = primal_dual.smoothness(program, units.columns, v, quadratic=False), jnp.int32(0)
        penalty = self._penalty(program, units, tree.number(self.penalty, v), 2 * seen, k)
        z = program.A.matvec(v)
        total = tree.zeros_like((v, z, v, y, w))
        return ADMMState(*common, v, z, w, k, penalty, seen, total, k)

    def step(self, problem: Function, state: ADMMState) -> ADMMState:
        program, rho, alpha, u = state.program, state.penalty, self.relaxation, state.u
        # The unknown is the change of u, so an inexact solve is corrected by the next one.
        pull = state.y + rho.rows * (program.A.matvec(u) - state.z)
        slope = program.gradient(u, pull) - jnp.where(state.rays.seeking, program.q, 0)
        u = u - _solve(state, slope + state.w + rho.variables * (u - state.v))

        z = alpha * program.A.matvec(u) + (1 - alpha) * state.z + state.y / rho.rows
        y = program.multiplier(z, rho.rows)
        target = alpha * u + (1 - alpha) * state.v + state.w / rho.variables
        v = program.prox(target, 1 / rho.variables)
        seen = state.seen
        if program.f is not None:
            seen = jnp.maximum(seen, primal_dual.secant(program, state.units.columns, state.u, u))
        new = state.replace(
            v=v,
            y=y,
            u=u,
            z=z - y / rho.rows,
            w=rho.variables * (target - v),
            k=state.k + 1,
            seen=seen,
        )
        due = (new.k % PERIOD == 0) | (program.f is not None and any_lane(seen > rho.smoothness))
        new = new.replace(total=tree.add(state.total, _moving(new)))

        def changes(s: ADMMState) -> Any:
            return _moving(s), {k: getattr(s, k) for k in ("rays", "penalty", "total", "opened")}

        values, rest = lax.cond(
            due, lambda: changes(self._review(state, new)), lambda: changes(new)
        )
        return _moved(new, values).replace(**rest)

    def report(self, problem: Function, state: ADMMState) -> Report:
        level = primal_dual.violation_level(state.program)
        return primal_dual.report(problem, self._lower(problem, state.x), state, level)

    def _review(self, old: ADMMState, new: ADMMState) -> ADMMState:
        """Try the last change as a ray, restart, and balance the residuals."""
        program, units, rho = new.program, new.units, new.penalty
        rays = old.rays.after(program, units, new.v - old.v, new.y - old.y)
        afresh = rays.seeking & ~old.rays.seeking
        new = _averaged(new) if self.adaptive else new
        new = _moved(new, tree.where(afresh, tree.zeros_like(new.total), _moving(new)))
        new = new.replace(rays=rays, total=tree.where(afresh, _moving(new), new.total))
        primal, dual = _residuals(new)
        ratio = jnp.clip(jnp.sqrt(primal / dual), 1e-2, 1e2)
        change = self.adaptive & ((ratio > IMBALANCE) | (ratio < 1 / IMBALANCE))
        change &= (new.k % PERIOD == 0) & (4 * (new.k - rho.since) >= new.k) & ~rays.seeking
        span, bent = tree.eps(ratio) ** 0.4, new.seen > rho.smoothness
        level = jnp.clip(rho.level * ratio, span / units.growth(new.v), 1 / span)
        level = jnp.where(change, level, rho.level)
        level = jnp.where(afresh, self.penalty, level)
        smoothness = jnp.where(bent, 2 * new.seen, rho.smoothness)
        since = jnp.where(change, new.k, rho.since)
        if not self.adaptive and program.f is None:
            return new
        penalty = lax.cond(
            any_lane(change | bent | afresh),
            lambda: self._penalty(program, units, level, smoothness, since),
            lambda: rho,
        )
        return new.replace(penalty=penalty)

    def _penalty(
        self, program: ConicProgram, units: Units, level: jax.Array, smoothness: Any, since: Any
    ) -> Penalty:
        def emphasis(run: Any, ones: jax.Array) -> jax.Array:
            if not isinstance(run, Interval):
                return ones
            hard = jnp.minimum(*run.slopes) == jnp.inf
            free = (run.lower == -jnp.inf) & (run.upper == jnp.inf)
            return jnp.where(hard & (run.lower == run.upper), stiff, jnp.where(free, loose, ones))

        d, e, unit = units.columns, units.rows, level * units.price / units.length
        stiff, loose = (STIFF, LOOSE) if d.dtype.itemsize > 4 else (STIFF**0.5, LOOSE**0.5)
        rows = unit * e * e * program.over_rows(emphasis, jnp.ones_like(e))
        own = jnp.ones_like(d)
        if program.g is None:
            own = emphasis(Interval(*program.bounds), own)
            own = own if program.l1 is None else jnp.where(program.l1 > 0, 1, own)
        variables = unit * own / (d * d)
        own = variables + smoothness / (d * d) + (0 if program.ridge is None else program.ridge)
        parts = [Congruence(program.A, diagonal_matrix(rows))]
        parts += [] if program.P is None else [program.P]  # type: ignore[list-item]
        if not self._factors(program):
            factor = own + sum(diagonal(part, d.dtype) for part in parts)
        else:
            matrix = jnp.diag(own) + sum(part.dense(d.dtype) for part in parts)
            factor = jnp.linalg.cholesky(matrix + jnp.diag(16 * tree.eps(d) * jnp.diagonal(matrix)))
        return Penalty(level, rows, variables, smoothness, factor, since)

    def _factors(self, program: ConicProgram) -> bool:
        if self.system != "auto":
            return self.system == "cholesky"
        rows, columns = program.A.shape
        plain = program.P is None and all(
            isinstance(p, Identity | Copies) for p in program.A.pieces
        )
        return not plain and columns <= MOST_FACTORED and rows * columns <= MOST_DENSE


def _solve(state: ADMMState, target: jax.Array) -> jax.Array:
    program, rho = state.program, state.penalty
    if rho.factor.ndim == 2:
        return cho_solve((rho.factor, True), target)
    own = rho.variables + rho.smoothness / state.units.columns**2

    def apply(u: jax.Array) -> jax.Array:
        return program.curve(u) + own * u + program.A.rmatvec(rho.rows * program.A.matvec(u))

    return conjugate_gradients(
        apply, target, precondition=lambda r: r / rho.factor, max_steps=500, tol=1e-2
    )[0]


def _averaged(state: ADMMState) -> ADMMState:
    """Near a vertex the iterates spiral in slowly, and the mean of a few turns is far closer."""
    count = state.k - state.opened
    mean = _moved(state, tree.scale(1 / count.astype(state.u.dtype), state.total))
    better = 2 * sum(_residuals(mean)) < sum(_residuals(state))
    over = (4 * count >= state.k) & (state.k % PERIOD == 0)
    return _moved(state, tree.where(over & better, _moving(mean), _moving(state))).replace(
        total=tree.where(over, tree.zeros_like(state.total), state.total),
        opened=jnp.where(over, state.k, state.opened),
    )


def _residuals(state: ADMMState) -> tuple[jax.Array, jax.Array]:
    """The relative primal and dual residuals."""
    program, d, e, u = state.program, state.units.columns, state.units.rows, state.u
    image, pull, slope = program.A.matvec(u), program.A.rmatvec(state.y), program.gradient(u, 0 * e)
    apart = tree.norm((e * (image - state.z), (u - state.v) / d))
    primal = tree.ratio(apart, tree.norm((e * state.z, state.v / d)), 1)
    forces = tree.norm((d * pull, d * state.w, d * slope))
    dual = tree.ratio(tree.norm(d * (slope + pull + state.w)), forces, 1)
    noise = 16 * tree.eps(u)
    return primal + noise, dual + noise
