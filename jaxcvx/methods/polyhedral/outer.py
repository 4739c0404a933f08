"""What the cutting-plane and bundle methods share: the split, the model and the certificate.

A step solves a master problem for a trial point, calls the oracle there, and adds the cut. The
methods differ in the master and in when the trial point becomes the centre.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count, as_flag
from jaxcvx.core.capabilities import DualFunction, Spectral
from jaxcvx.core.evaluation import Evaluation
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, static
from jaxcvx.core.solution import Status
from jaxcvx.core.stopping import choose_status
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import Sides, fenchel_bound
from jaxcvx.duality.split import Parts, SplitError, proximable, refuse
from jaxcvx.functions.oracle import holds_oracle
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.methods.polyhedral.cuts import Cut, Reply, Witnesses, ask, lies_above
from jaxcvx.methods.polyhedral.gauge import Gauge
from jaxcvx.methods.polyhedral.hull import Hull
from jaxcvx.methods.polyhedral.master import ExactPart, Master
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout

MOST_CUTS = 128
"""By default a model keeps at most this many cuts: a master costs the cube of their number."""
MOST_ROWS = 384
MOST_ENTRIES = 2**21
"""By default all the slopes together have at most this many entries, which each step reads."""
FINER = 1e-4
"""While cuts from far away are being replaced, the master may round by this share of their error."""


class OuterState(Module):
    """`x` is the centre: the point that the model is trusted around, and the answer so far."""

    x: Tree
    value: jax.Array
    at_centre: Reply
    cuts: Hull
    """The cuts of each model, with a leading axis over the models."""
    step_size: jax.Array
    evaluations: jax.Array
    gauge: Gauge
    witnesses: Witnesses | None
    refuted: jax.Array
    memory: Any

    def aggregate(self) -> Cut:
        """The cut that the weights make of all the others."""
        return jax.vmap(Hull.mean)(self.cuts).total()

    def steepness(self) -> jax.Array:
        """The mean norm of the slopes that the aggregate is made of."""
        return jnp.sum(self.cuts.weights * self.cuts.points.norm)

    def lowered(self, cut: Cut) -> Cut:
        return self.gauge.lowered(cut, jnp.sum(self.at_centre.cut.size))

    def resolving_step(self, predicted: jax.Array) -> jax.Array:
        """The longest t at which the master can tell a cut made far away from one made nearby.

        It is infinite unless the rounding of such cuts makes up much of the prediction.
        """
        mean = self.aggregate()
        near = self.lowered(mean).size
        blurred = 8 * tree.eps(near) * (mean.size - near) > abs(predicted)
        t = tree.ratio(jnp.maximum(FINER * mean.size, near), mean.norm**2, jnp.inf)
        return jnp.where(blurred, t, jnp.inf)

    def with_weights(self, weights: jax.Array) -> OuterState:
        return self.replace(cuts=self.cuts.replace(weights=weights.reshape(self.cuts.idle.shape)))


class TrialPoint(NamedTuple):
    """A point at which the oracle was called, and by how much it is below the centre."""

    x: Tree
    value: jax.Array
    reply: Reply
    decrease: jax.Array

    def accepted(self, state: OuterState, condition: jax.Array) -> OuterState:
        """The state, with this point as its centre if the condition holds."""
        old = state.x, state.value, state.at_centre
        x, value, reply = tree.where(condition & self.reply.finite, self[:3], old)
        return state.replace(x=x, value=value, at_centre=reply)


class OuterMethod(Method):
    """A method that models f by its cuts. It ends `INVALID` if a user's cuts and values contradict."""

    capacity: int | None = static()

    default_max_steps = 2000
    check_every = 5
    patience = 40

    def __init__(
        self, capacity: int | None, *, partial: bool, separate: bool, primal: bool
    ) -> None:
        self.capacity = None if capacity is None else as_count(capacity, "capacity", least=2)
        self.partial, self.separate = as_flag(partial, "partial"), as_flag(separate, "separate")
        self.primal = as_flag(primal, "primal")

    def parts(self, problem: Function) -> Parts:
        whole = as_sum(problem)
        exact = [term for term in whole.terms if term.is_set or self.partial]
        g, rest = proximable(exact, eager=True)
        refuse(self.name, rest, lambda term: not term.is_set, "")
        rest += [term for term in whole.terms if not (term.is_set or self.partial)]
        if self.primal and not any(isinstance(term, DualFunction) for term in rest):
            raise SplitError(
                f"{self.name}(primal=True) needs a Lagrangian dual, and {whole.name} holds none."
            )
        return Parts(sum_of(rest), g, whole.constant)

    def _models(self, f: Function) -> list[Function]:
        """The sums that get a model each. A linear term needs none of its own."""
        terms = as_sum(f).terms
        curved = [term for term in terms if not term.linear]
        if not self.separate or len(curved) < 2:
            return [f]
        return [sum_of([curved[0], *(term for term in terms if term.linear)]), *curved[1:]]

    def _default_capacity(self, size: int, models: int) -> int:
        # n + 1 cuts can meet at a solution; the rest remember the way there.
        room = min(MOST_CUTS, MOST_ROWS // models, max(MOST_ENTRIES // (size * models), 40))
        return max(min(2 * size + 10, room), 4)

    def init(self, problem: Function, x0: Tree) -> OuterState:
        f, g, _ = parts = self.parts(problem)
        models, x = self._models(f), parts.feasible(x0)
        u, reply = tree.flat(x), ask(models, x, self.primal)
        value = jnp.sum(reply.value) + g.cost(x)

        def at_origin() -> Any:
            there = ask(models, origin)
            return jnp.sum(there.value) + g.cost(origin), there.slope

        origin = parts.feasible(tree.zeros_like(x))
        elsewhere = jnp.any(u != tree.flat(origin))
        here = value, reply.slope
        gauge = Gauge.of(u, *here, *lax.cond(any_lane(elsewhere), at_origin, lambda: here))
        capacity = self.capacity or self._default_capacity(len(u), len(models))
        tested = f.convex and not all(map(_has_closed_form, as_sum(f).terms))
        return OuterState(
            x=x,
            value=value,
            at_centre=reply,
            cuts=jax.vmap(lambda cut: Hull.of(cut, capacity, u.dtype))(reply.cut),
            step_size=gauge.first_step,
            evaluations=1 + elsewhere.astype(jnp.int32),
            gauge=gauge,
            witnesses=Witnesses.of(u, reply, capacity) if tested else None,
            refuted=jnp.asarray(False),
            memory=(),
        )

    def _master(self, parts: Parts, state: OuterState) -> tuple[Master, jax.Array]:
        """The master at the centre, with levels measured from f there; and that value of f."""
        u, restore = tree.ravel(state.x)
        cuts, live = state.lowered(state.cuts.points), state.cuts.live
        heights, value = cuts.offset + cuts.slope @ u, state.at_centre.low[:, None]
        if parts.f.convex:
            # An inexact oracle's value may lie below other cuts, which then know better.
            value = jnp.maximum(
                value, jnp.max(jnp.where(live, heights, -jnp.inf), 1, keepdims=True)
            )
        # Without convexity a cut may pass above the centre; it is then put as far below.
        levels = jnp.where(live, -abs(value - heights), 0)
        rows, exact = cuts.slope.reshape(-1, len(u)), ExactPart.of(parts.g, restore)
        noise = tree.eps(u) * jnp.max(state.at_centre.cut.size)
        master = Master(
            WeightLayout(*live.shape), rows, levels.ravel(), live.ravel(), u, exact, noise
        )
        return master, jnp.sum(value)

    def _add_cut(
        self, parts: Parts, state: OuterState, u: jax.Array, reference: jax.Array
    ) -> tuple[OuterState, TrialPoint]:
        """Call the oracle at u and add its cuts. `reference` is f at the centre."""
        f, g, _ = parts
        centre, restore = tree.ravel(state.x)
        x = restore(u)
        reply, cost = ask(self._models(f), x, self.primal), g.cost(x)
        cut, old = reply.cut, state.cuts.points
        witnesses, refuted = state.witnesses, state.refuted
        if witnesses is not None:
            scale = abs(state.gauge.origin_value)
            heights = jnp.where(state.cuts.live, old.offset + old.slope @ u, -jnp.inf)
            sizes = old.size + abs(old.slope) @ abs(u) + cut.size[:, None] + scale
            refuted |= reply.finite & (
                lies_above(heights, reply.high[:, None], sizes)
                | witnesses.refute(cut, scale)
                | Witnesses.of(centre, state.at_centre, 1).refute(cut, scale)
            )
            witnesses = witnesses.joined(u, reply, state.evaluations)
        cuts, _ = jax.vmap(Hull.added, (0, 0, None))(state.cuts, cut, reply.finite)
        decrease = (reference - jnp.sum(reply.low)) + (g.cost(state.x) - cost)
        state = state.replace(
            cuts=cuts,
            evaluations=state.evaluations + 1,
            gauge=state.gauge.with_slope(jnp.sum(abs(cut.slope), axis=0)),
            witnesses=witnesses,
            refuted=refuted,
        )
        decrease = jnp.where(reply.finite, decrease, -jnp.inf)
        return state, TrialPoint(x, jnp.sum(reply.value) + cost, reply, decrease)

    def _bound(self, parts: Parts, state: OuterState, cut: Cut) -> jax.Array:
        """What a cut of f proves about the optimum."""
        if not parts.g.supports("conjugate"):
            return tree.number(-jnp.inf, state.x)
        return fenchel_bound(cut.minorant(state.x), parts.g, state.x, None)

    def _proof(self, state: OuterState) -> Cut:
        """The cut of f that certifies the centre."""
        return state.aggregate()

    def report(self, problem: Function, state: OuterState) -> Report:
        f, g, _ = parts = self.parts(problem)
        with jax.default_matmul_precision("highest"):
            cut, (value, evaluation) = self._proof(state), _value_at_centre(problem, f, state)
        exact = any(term.polyhedral for term in as_sum(f).terms)
        return Report(
            lower_bound=self._bound(parts, state, cut),
            residual=state.gauge.residual(
                g, state.x, value, state.lowered(cut), state.step_size, exact
            ),
            dual=cut.primal[0] if len(cut.primal) == 1 else cut.primal or None,
            status=choose_status(
                (state.refuted, Status.INVALID),
                (state.gauge.looks_unbounded(state.value), Status.UNBOUNDED),
            ),
            evaluation=evaluation,
        )


def _value_at_centre(
    problem: Function, f: Function, state: OuterState
) -> tuple[jax.Array, Evaluation | None]:
    """The most that f can be at the centre, and its evaluation if the stopping test can reuse it."""
    terms, reply, evaluation = as_sum(f).terms, state.at_centre, None
    duals: list[Any] = [term for term in terms if isinstance(term, DualFunction)]
    high = jnp.sum(reply.high)
    if any(jax.eval_shape(term.relaxed, state.x).error is not None for term in duals):
        # An inexact subproblem only estimates its error, whereas `evaluate` proves its value.
        evaluation = f.evaluate(state.x)
        high = jnp.maximum(high, evaluation.value)
    elif all(isinstance(term, DualFunction) or holds_oracle(term) or term.linear for term in terms):
        minorant = reply.cut.total().minorant(state.x)
        evaluation = Evaluation(jnp.sum(reply.value), minorant.slope, minorant)
    same_split = len(as_sum(Sides.of(problem).f).terms) == len(terms)
    return high, evaluation if same_split else None


def _has_closed_form(term: Function) -> bool:
    """Whether the term is of a known kind and calls no user's code, so that its cuts need no test."""
    f = term.unmapped()[0].unscaled()[1]
    known = f.polyhedral or f.quadratic or f.as_loss() or f.supports("prox")
    return bool(known or isinstance(f, DualFunction | Spectral)) and not f.supports("hoisted")
