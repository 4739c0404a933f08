"""Proximal Newton on working sets, for a smooth loss of a linear model plus a penalty."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import backend, tree
from jaxcvx.core.arrays import as_count, as_flag
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane, lane_max, lane_sum
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, Regression, loss_plus_prox
from jaxcvx.functions.losses.dual_point import along_free
from jaxcvx.linear.operator import along_rows
from jaxcvx.methods.curvature.design import Design, centre, centre_gradient, pack
from jaxcvx.methods.curvature.fista import Goal, Minimiser
from jaxcvx.methods.curvature.newton_model import NewtonModel, Visit
from jaxcvx.methods.curvature.newton_sizes import Sizes, default_capacity, steps_per_test
from jaxcvx.methods.curvature.shared_hessian import Hessian
from jaxcvx.methods.curvature.working_set import Demand

SECANTS = 4
"""The pairs that a lane keeps; twice as many where several outputs share a Hessian."""
RENEWAL = 4
"""The steps between two measurements of each sparse feature's curvature."""
INEXACT, LOOSE = 0.1, 3e-2
"""By how much a step reduces the model's residual where the model is inexact, or lacks features."""
FARTHEST, HALFWAY = 1e-6, 1e-4
"""The same for an exact model: as far as float32 products carry, and where two steps are needed."""
POOLED = 0.25
"""The same where several outputs share one Hessian, which fits none of them well."""
SLOW = 30
"""After so many steps on a shared Hessian, lanes use their own wherever that branch is compiled."""


class Shared(NamedTuple):
    """What the lanes of a `vmap` have in common, as far as they have the same data.

    The working set is the first `sizes[choice]` of `features`. `age` counts the lanes' passes over the
    data since the Hessian was formed; it is negative if there is none. `factor` is the preconditioner
    for a quadratic penalty.
    """

    design: Design
    hessian: Hessian | None
    factor: jax.Array | None
    features: jax.Array | None
    choice: jax.Array
    age: jax.Array


class ProximalNewtonState(Module):
    x: Tree
    at: Visit
    step_size: jax.Array
    """The inverse of the damping."""
    descended: jax.Array
    secants: tuple[jax.Array, jax.Array] | None
    k: jax.Array
    reduction: jax.Array
    gap_estimate: jax.Array | None
    shared: Shared


class ProximalNewton(Method):
    """x ← argmin over u of ⟨∇f(x), u − x⟩ + ⟨u − x, H(u − x)⟩/(2α) + g(u), on a working set.

    f is a smooth loss of a linear model, g has a prox, and H is near ∇²f(x). A step ranks the
    features, minimises the model on the most needed ones, and makes one pass over the data, which
    also gives the certificate for the whole problem. α is 1 unless a step goes uphill; that step is
    taken back. If a step ends worse than the origin, the next goes there.
    Near a minimiser with a definite Hessian on its support, a step on a fresh Hessian
    divides the error by 20 or more. The model's columns are centred and scaled, so their means cost
    nothing, nor do their units if g is separable, a ball or a simplex.

    Under `vmap`, lanes with the same X share the working set and one Hessian, which each corrects
    with its last secants. So a lane's iterates depend on the others, but not its solution.

    Args:
        capacity: the most features in a stored Hessian. Where more are in use, the model works on
            all features by products with X. The default follows the size of the data.
        precompute: for a quadratic loss, form the Hessian of all features once, so that working sets
            change without a pass over the data. It pays for many lanes on tall data.

    >>> lasso = cx.LeastSquares([[1, 0], [0, 2000]], [3, 4]) + cx.L1(0.5)
    >>> sol = cx.solve(lasso, cx.ProximalNewton())
    >>> sol.x.round(4).tolist(), int(sol.steps)
    ([2.0, 0.002], 1)

    Lee, Sun and Saunders, Proximal Newton-Type Methods for Minimizing Composite Functions (2014);
    Johnson and Guestrin, Blitz (2015).
    """

    capacity: int | None = static()
    precompute: bool = static()

    check_every = 1
    patience = 5
    default_max_steps = 1000

    def __init__(self, capacity: int | None = None, *, precompute: bool = False) -> None:
        self.capacity = None if capacity is None else as_count(capacity, "capacity", least=0)
        self.precompute = as_flag(precompute, "precompute")

    def parts(self, problem: Function) -> Regression:
        return loss_plus_prox(problem, self.name)

    def sizes(self, parts: Regression) -> Sizes:
        capacity = default_capacity(parts) if self.capacity is None else self.capacity
        return Sizes.of(parts, capacity, self.precompute)

    def init(self, problem: Function, x0: Tree) -> ProximalNewtonState:
        return first_state(self, problem, x0, None)

    def resume(self, state: ProximalNewtonState) -> ProximalNewtonState:
        """The state from which to solve a problem with the same loss and another penalty."""
        # The secants hold the curvature at the old solution, which misleads on the way to the new.
        ones, none = jnp.ones_like(state.step_size), tree.zeros_like(state.secants)
        return state.replace(k=0 * state.k, step_size=ones, secants=none)

    def step(self, problem: Function, state: ProximalNewtonState) -> ProximalNewtonState:
        parts, old, design = self.parts(problem), state.at, state.shared.design
        sizes, common = self.sizes(parts), hessian_inputs(parts)
        parts = parts._replace(loss=design.working(parts.loss))
        damping = 1 / state.step_size
        model = NewtonModel(parts, design, old, damping, state.secants)

        search = _search_precomputed if sizes.fixed and sizes.selective else _search
        found, shared = search(model, state, sizes, common)
        # Far out a loss is nearly linear or overflows, and its curvature is no guide.
        before = _objective(parts, design, old)
        restarts = (state.k > 0) & _running(state) & _worse_than_origin(parts, design, old, before)
        shared = shared._replace(age=jnp.where(any_lane(restarts), -1, shared.age))
        x, due = design.x(jnp.where(restarts, 0, found.x)), state.k % RENEWAL == 0
        new = Visit.of(parts.loss, design, x, old.curvatures, due | restarts)

        after = _objective(parts, design, new)
        noise = 8 * tree.eps(x) * (abs(before) + parts.factor * (abs(old.loss) + old.size))
        finite = jnp.isfinite(after) & tree.all_finite(new.gradient)
        accepted = finite & ((after <= before + noise) | (parts.g.violation(state.x)[0] > 0))
        pair = new.point - old.point, new.gradient - old.gradient
        excess = tree.ratio(parts.factor * tree.dot(*pair), jnp.where(restarts, 0, found.change), 1)
        # Far uphill the loss may bend in a way that says nothing of the place where x stays.
        informative = ~restarts & (accepted | (finite & (excess < 10)))
        secants = state.secants and tuple(
            jnp.concatenate([kept[1:], jnp.where(informative, newest, 0)[None]])
            for kept, newest in zip(state.secants, pair, strict=True)
        )
        x, at = tree.where(accepted, (x, new), (state.x, old))
        step_size, k = 1 / _damping(damping, excess, accepted), state.k + 1
        if state.gap_estimate is not None:
            estimate = tree.ratio(_penalty_gap(parts, design, new), abs(after))
            state = state.replace(
                gap_estimate=jnp.where(k % steps_per_test(parts) > 0, estimate, 0)
            )
        return state.replace(
            x=x, at=at, step_size=step_size, descended=accepted, secants=secants, k=k, shared=shared
        )

    def at_rest(self, state: ProximalNewtonState, frozen: jax.Array) -> jax.Array:
        # Full Newton steps that gain nothing only follow the rounding errors of the gradient.
        return (state.step_size >= 1) | (state.step_size < 1e-25) | (frozen & state.descended)

    def report(self, problem: Function, state: ProximalNewtonState) -> Report:
        parts, design, at = self.parts(problem), state.shared.design, state.at
        x, gradient = design.unpack(at.point), design.unpack(at.gradient)
        free = parts.g.unpenalised(x) if parts.g.supports("conjugate") else None
        loss = design.working(parts.loss)
        evaluation = loss.evaluate_at(x, at.outputs.T, gradient, free, value=at.loss)
        # Stationarity is measured for centred columns, where no mean magnifies the intercept's part.
        centred = design.unpack(centre_gradient(design.means, at.gradient))
        evaluation = evaluation._replace(gradient=centred)
        return Report(evaluation=evaluation.times(parts.factor))


def first_state(
    method: ProximalNewton, problem: Function, x0: Tree, unweighted: Hessian | None
) -> ProximalNewtonState:
    """What `init` returns. A path gives it the `unweighted` Hessian, which its folds then share."""
    parts, one, zero = method.parts(problem), tree.number(1, x0), jnp.int32(0)
    sizes, x = method.sizes(parts), Parts(problem, parts.g, 0).feasible(x0)
    design = Design.of(parts.loss, one.dtype, sizes.sampled)
    common, parts = hessian_inputs(parts), parts._replace(loss=design.working(parts.loss))
    at, hessian, index, secants = Visit.of(parts.loss, design, x), None, None, None
    if sizes.fixed:
        rows = NewtonModel(parts, design, at, one, None).row_weights()
        hessian = Hessian.of(parts.loss.X, rows, design, None, sizes.dtype(one.dtype), unweighted)
    elif sizes.ladder:
        ones = jnp.ones(sizes.ladder[-1], one.dtype)
        matrix = jnp.zeros((len(ones),) * 2, sizes.dtype(one.dtype))
        hessian = Hessian(matrix, ones, ones if parts.loss.intercept else None, one)
    if sizes.selective:
        index = jnp.arange(sizes.ladder[-1], dtype=jnp.int32)
    if sizes.ladder and not parts.loss.quadratic:
        secants = (jnp.zeros((SECANTS * at.point.ndim, *at.point.shape), one.dtype),) * 2
    factor = hessian.matrix() if hessian and parts.penalty.quadratic else None
    # These will differ between the lanes wherever their inputs do.
    hessian, factor, index = lane_max((hessian, factor, index), common)
    shared = Shared(design, hessian, factor, index, zero, zero - 1)
    estimate = 0 * one if steps_per_test(parts) > 1 else None
    return ProximalNewtonState(
        x, at, one, jnp.asarray(True), secants, zero, 0 * one, estimate, shared
    )


def hessian_inputs(parts: Regression) -> Tree:
    """Lanes share a Hessian if they share these. That of a quadratic loss is each lane's exact one."""
    return parts.loss.X, parts.loss.weights if parts.loss.quadratic else None


def _penalty_gap(parts: Regression, design: Design, at: Visit) -> jax.Array:
    """The penalty's part of the duality gap. It needs no pass, and near a minimiser it is the most."""
    penalty, features = parts.penalty, parts.loss.shape[0]
    x, v = (
        at.point[:features],
        -parts.factor * centre_gradient(design.means, at.gradient)[:features],
    )
    if (free := penalty.unpenalised(x)) is not None:
        v -= along_free(free, v)
    v *= tree.number(penalty.dual_scale(v), x)
    return penalty.cost(x) + penalty.conjugate(v) - tree.dot(v, x)


def _objective(parts: Regression, design: Design, at: Visit) -> jax.Array:
    return parts.factor * at.loss + parts.g.cost(design.unpack(at.point))


def _worse_than_origin(parts: Regression, design: Design, at: Visit, value: jax.Array) -> jax.Array:
    """By more than rounding, and where the origin is feasible."""
    origin = design.unpack(jnp.zeros_like(at.point))
    there = parts.factor * design.at_origin + parts.g.cost(origin)
    return (value - there > tree.eps(value) ** 0.5 * abs(value)) & (
        parts.g.violation(origin)[0] == 0
    )


def _damping(old: jax.Array, excess: jax.Array, accepted: jax.Array) -> jax.Array:
    """The next damping, after a move along which the loss bent `excess` times as much as the model."""
    fitting = old * jnp.clip(jnp.nan_to_num(excess, nan=100), 1 / 16, 100)
    new = jnp.where(accepted, jnp.clip(1, fitting / 4, 4 * fitting), jnp.maximum(fitting, 4 * old))
    return jnp.clip(new, jnp.maximum(old / 4, 1e-12), 1e30)


def _goal(
    state: ProximalNewtonState, loose: Any, exact: bool, first: Any = 0, margin: float = 0.3
) -> Goal:
    """Finished lanes ask for nothing. `first` is the residual at the start of the step, if known.

    The gap need not fall in step with the residual, so an exact model aims lower by `margin`.
    """
    needed = tree.number(POOLED if state.at.point.ndim > 1 else INEXACT, state.reduction)
    if exact:
        needed = jnp.minimum(margin * state.reduction, INEXACT)
        needed = jnp.where(needed < FARTHEST, HALFWAY, needed)
    reduction = jnp.where(loose, jnp.maximum(needed, LOOSE), needed)
    return Goal(jnp.where(_running(state), reduction, 1), needed * first)


def _running(state: ProximalNewtonState) -> jax.Array:
    return (state.reduction < jnp.inf) & jnp.isfinite(state.at.loss)


def _demand(model: NewtonModel, state: ProximalNewtonState, common: Tree) -> Demand:
    (factor, loss, penalty, _), design = model.parts, model.design
    x, gradient = (
        u[: loss.shape[0]]
        for u in (model.at.point, centre_gradient(design.means, model.at.gradient))
    )
    curvatures = jnp.where(factor > 0, factor, 1) * design.variances
    return Demand.of(penalty, x, factor * gradient, curvatures, _running(state), common)


def _search(
    model: NewtonModel, state: ProximalNewtonState, sizes: Sizes, common: Tree
) -> tuple[Minimiser, Shared]:
    """The model's minimiser on one working set, whose Hessian is formed again if that is due."""
    shared, loss, running = state.shared, model.parts.loss, _running(state)
    index, loose = shared.features, False
    choice, age, k = lane_max((shared.choice, shared.age, state.k), ())
    stale = age < 0
    if index is not None:
        demand, ladder = _demand(model, state, common), jnp.array((*sizes.ladder, 0), jnp.int32)
        wanted = demand.choice(sizes.ladder)
        stale |= any_lane(demand.outside(index, ladder[choice])) | ((wanted < choice) & (k == 0))
        choice = jnp.where(stale, jnp.maximum(wanted, jnp.where(k == 0, 0, choice)), choice)
        index = jnp.where(stale, demand.best(len(index)), index)
        loose = demand.outside(index, ladder[choice]) | (k == 0)
        if sizes.matrix_free and not loss.quadratic:
            choice = jnp.where(k >= SLOW, len(sizes.ladder), choice)
    goal = _goal(state, loose, loss.quadratic)

    def formed(size: int, old: Hessian) -> Hessian:
        rows, features = model.row_weights(), None if index is None else index[:size]
        if not loss.quadratic:
            rows = jnp.where(running & (rows < jnp.inf), rows, 0)
            total, count = lane_sum((rows, running.astype(rows.dtype)), common)
            rows = tree.ratio(total, count, 1)
        dtype = old.correlations.dtype
        return old.with_corner(Hessian.of(loss.X, rows, model.design, features, dtype))

    hessian: Any = shared.hessian
    factor, due = shared.factor, stale
    if sizes.ladder and not sizes.fixed:
        if not loss.quadratic:
            lives = [sizes.passes_per_hessian(loss, size) for size in sizes.ladder]
            due |= age >= jnp.array(lives, jnp.int32).at[choice].get(mode="clip")
        corners = [functools.partial(formed, size) for size in sizes.ladder]
        due &= choice < len(corners)
        hessian = backend.update_if(due, functools.partial(lax.switch, choice, corners), hessian)
    if factor is not None:
        factor = backend.update_if(
            due | (k == 0), lambda _: model.factor(hessian, running, common), factor
        )

    def stored(size: int) -> Minimiser:
        features = None if index is None else index[:size]
        tests = sizes.inner_goal(goal, size, loss.quadratic)
        return model.on_working_set(hessian.corner(size), features, tests, factor)

    def matrix_free() -> Minimiser:
        goal = sizes.matrix_free_goal(_goal(state, False, loss.quadratic), loss.X)
        return model.matrix_free(goal, sizes.precise)

    branches = [functools.partial(stored, size) for size in sizes.ladder]
    found = lax.switch(choice, branches + [matrix_free] * sizes.matrix_free)
    lanes = lane_max(lane_sum(running.astype(jnp.int32), common), ())
    age = jnp.where(due, 0, age) + lanes
    return found, Shared(shared.design, hessian, factor, index, choice, age)


def _search_precomputed(
    model: NewtonModel, state: ProximalNewtonState, sizes: Sizes, common: Tree
) -> tuple[Minimiser, Shared]:
    """The same on a Hessian of all features, where the set grows until the model wants no other."""
    whole: Any = state.shared.hessian
    ladder = jnp.array(sizes.ladder, jnp.int32)

    def gradient_at(point: jax.Array) -> jax.Array:
        d, features = centre(whole.means, point - model.at.point), len(whole.roots)
        scales, low = along_rows(whole.roots, d), whole.correlations.dtype
        image = jnp.tensordot((scales * d[:features]).astype(low), whole.correlations, (0, 0))
        image = scales * image.T.astype(d.dtype)
        image = image if whole.means is None else pack((image, whole.total * d[-1]))
        return model.at.gradient + model.damping * centre_gradient(whole.means, image, -1)

    def moved(point: jax.Array, gradient: jax.Array) -> NewtonModel:
        return model._replace(at=model.at._replace(point=point, gradient=gradient))

    def widen(carry: Any) -> Any:
        here, demand, first, _, count = carry
        here = moved(*here)
        choice, index = demand.choice(sizes.ladder), demand.best(len(whole.roots))
        loose = demand.outside(index, ladder[choice])
        # Steps on this Hessian cost little beside another pass over the data.
        goal = _goal(state, loose, True, first, margin=0.1)._replace(steps_between_tests=16)

        def stored(size: int) -> Minimiser:
            return here.on_working_set(whole.take(index[:size]), index[:size], goal)

        found = lax.switch(choice, [functools.partial(stored, size) for size in sizes.ladder])
        here = moved(found.x, gradient_at(found.x))
        demand = _demand(here, state, common)
        again = any_lane(loose | demand.outside(index, ladder[choice])) & (count < SLOW)
        first = jnp.maximum(first, found.first_residual)
        return (here.at.point, here.at.gradient), demand, first, again, count + 1

    zero = tree.number(0, model.at.point)
    start = (
        (model.at.point, model.at.gradient),
        _demand(model, state, common),
        zero,
        True,
        jnp.int32(0),
    )
    (point, gradient), _, first, *_ = lax.while_loop(lambda carry: carry[3], widen, start)
    bend = model.parts.factor * tree.dot(point - model.at.point, gradient - model.at.gradient)
    return Minimiser(point, bend, first), state.shared
