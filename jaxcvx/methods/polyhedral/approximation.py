"""Generalised polyhedral approximation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_choice, as_count
from jaxcvx.core.function import Function
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.certificate import ROUNDING
from jaxcvx.duality.split import Parts, proximable
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.methods.polyhedral.cuts import ask
from jaxcvx.methods.polyhedral.hull import Hull
from jaxcvx.methods.polyhedral.master import Answer, ExactPart, Master, minimise_model
from jaxcvx.methods.polyhedral.monotropic import TREATMENTS, MonotropicProgram, as_program
from jaxcvx.methods.polyhedral.pieces import Elastic, PieceSolution, TypicalSizes
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout

MOST_CUTS = 128
REACH = 10
"""While the approximate problem has no minimum, a step ends after this many typical lengths."""
BALANCED = 256
"""Slopes that cancel to this many eps of their size lie in the orthogonal subspace."""


class ApproximationState(Module):
    x: Tree
    cuts: Hull
    models: tuple[Any, ...]
    variables: tuple[jax.Array, ...]
    multipliers: jax.Array
    units: TypicalSizes
    bound: jax.Array
    outside: jax.Array


class _Approximate(NamedTuple):
    """The approximate problem, in x followed by the variables of the other pieces."""

    master: Master
    ties: jax.Array
    """The matrix that maps x to the arguments of those pieces."""


class PolyhedralApproximation(Method):
    """Minimise Σ fᵢ(Aᵢx) with some terms replaced by polyhedral models, and refine those in turn.

    Each step finds a primal and dual solution (x, λ) of the approximate problem. An outer model then
    gains the tangent at Aᵢx, and an inner model the point at which fᵢ has the slope λᵢ. A separable
    term gets a model for each entry, so a monotropic program such as a network flow gains a
    breakpoint on every arc. `gap` is the sum of the outer models' errors at x and of the errors of
    the inner models' conjugates at λ. Polyhedral terms are solved in finitely many steps.

    `treat` is "exact", "outer" or "inner" for each term, in the order of the sum; or one word for
    all the costs. By default a term with a cheap prox is exact, any other cost is outer and any
    other set is inner. `capacity` is the number of cuts in a model that is not separable. The master
    is dense in the rows of the Aᵢ, which suits up to some hundreds.

    "exact" needs a prox or linear constraints, "outer" subgradients, and "inner" a separable cost, a
    compact set with an lmo, or a finite conjugate. A cost with a restricted domain, such as a barrier,
    should not be "outer": tangents do not keep x inside it.

    >>> arcs = cx.SquaredL2([1.0, 2.0]) + cx.Box(0, 5) + cx.Affine([[1, 1]], [3])
    >>> sol = cx.solve(arcs, cx.PolyhedralApproximation(["inner", "exact", "exact"]))
    >>> bool(sol.certified), sol.x.round(2).tolist()
    (True, [2.0, 1.0])

    Bertsekas and Yu, A Unifying Polyhedral Approximation Framework for Convex Optimization (2011);
    Bertsekas, Convex Optimization Algorithms, §6.4.5.
    """

    treat: tuple[str, ...] | str | None = static()
    capacity: int | None = static()

    check_every = 1
    patience = 50
    default_max_steps = 1000

    def __init__(
        self, treat: Sequence[str] | str | None = None, *, capacity: int | None = None
    ) -> None:
        if isinstance(treat, list | tuple):
            self.treat = tuple(as_choice(word, "treat", TREATMENTS) for word in treat)
        else:
            self.treat = None if treat is None else as_choice(treat, "treat", TREATMENTS)
        self.capacity = None if capacity is None else as_count(capacity, "capacity", least=2)

    def parts(self, problem: Function) -> MonotropicProgram:
        return as_program(problem, self.treat, self.name)

    def init(self, problem: Function, x0: Tree) -> ApproximationState:
        program, terms = self.parts(problem), as_sum(problem).terms
        box = proximable([term for term in terms if term.is_set and term.separable])[0]
        x = Parts(problem, box, 0).feasible(x0)
        u, reply = tree.flat(x), ask(_cut_models(program), x)
        pieces, images = zip(*(term.at(x) for term in program.terms), strict=True)

        without_cuts = [term for term in terms if term not in program.outer]
        prices = [tree.norm(term.subgradient(x)) for term in without_cuts]
        price, length = sum(prices) + jnp.sum(reply.cut.norm), tree.norm(u)
        for term, z in zip(program.terms[1:], images[1:], strict=True):
            distances = tree.ratio(z, jnp.linalg.norm(term.matrix(x), axis=1))
            length = jnp.maximum(length, tree.max_abs(distances))
        units = TypicalSizes(*(jnp.where((a > 0) & jnp.isfinite(a), a, 1) for a in (length, price)))
        starts = (piece.start(z, units) for piece, z in zip(pieces, images, strict=True))
        models, variables = zip(*starts, strict=True)

        room = max(min(6 * len(u) + 10, MOST_CUTS, 3 * MOST_CUTS // len(reply.value)), 4)
        capacity = (self.capacity or room) if program.outer else 2
        return ApproximationState(
            x=x,
            cuts=jax.vmap(lambda cut: Hull.of(cut, capacity, u.dtype))(reply.cut),
            models=models,
            variables=variables,
            multipliers=jnp.zeros(sum(map(len, images[1:])), u.dtype),
            units=units,
            bound=tree.number(-jnp.inf, u),
            outside=jnp.ones_like(price),
        )

    def step(self, problem: Function, state: ApproximationState) -> ApproximationState:
        program, (u, restore) = self.parts(problem), tree.ravel(state.x)
        master, ties = _approximate(program, state)
        answer, t = _solve_approximate(master, state)
        weights, multipliers = jnp.split(answer.weights, [master.layout.cuts])
        cuts = state.cuts.replace(weights=weights.reshape(state.cuts.idle.shape))
        u = answer.x[: len(u)]
        x = restore(u)

        pieces, images = zip(*(term.at(x) for term in program.terms), strict=True)
        ends = np.cumsum([len(v) for v in state.variables])[:-1]
        tied = [u, *jnp.split(-multipliers, np.cumsum([len(z) for z in images[1:]])[:-1])]
        subgradients = jnp.split((answer.z - answer.x) / t, ends)
        solutions = map(PieceSolution, jnp.split(answer.x, ends), images, tied, subgradients)
        refined = [
            piece.refine(model, found, state.units)
            for piece, model, found in zip(pieces, state.models, solutions, strict=True)
        ]

        # The dual value at λ. It is a bound if λ is orthogonal to the subspace of the images of x.
        cut = jax.vmap(Hull.mean)(cuts).total()
        slopes = jnp.concatenate([u[:0], *(r.slope for r in refined[1:])])
        excess = tree.norm(cut.slope + refined[0].slope + slopes @ ties)
        price = cut.norm + tree.norm(refined[0].slope) + tree.norm(abs(slopes) @ abs(ties))
        length = jnp.maximum(state.units.length, tree.norm(u))
        value = cut.offset + cut.slope @ u
        value += sum(r.slope @ z - r.conjugate for r, z in zip(refined, images, strict=True))
        size = cut.size + sum(r.size for r in refined) + abs(slopes) @ abs(ties) @ abs(u)
        bound = value - excess * tree.norm(u) - ROUNDING * tree.eps(u) * size
        balanced = excess <= BALANCED * tree.eps(u) * jnp.maximum(price, tree.norm(answer.z) / t)

        if program.outer:
            reply = ask(_cut_models(program), x)
            cuts, _ = jax.vmap(Hull.added, (0, 0, None))(cuts, reply.cut, reply.finite)
        return ApproximationState(
            x=x,
            cuts=cuts,
            models=tuple(r.model for r in refined),
            variables=tuple(r.v for r in refined),
            multipliers=multipliers,
            units=TypicalSizes(length, jnp.maximum(price, state.units.price / 4)),
            bound=jnp.where(balanced, jnp.fmax(state.bound, bound), state.bound),
            outside=tree.number(sum(r.outside for r in refined), u),
        )

    def report(self, problem: Function, state: ApproximationState) -> Report:
        whole = as_sum(problem)
        violation = whole.violation(state.x)[1]
        if any(isinstance(model, Elastic) for model in state.models):
            violation = jnp.maximum(violation, state.outside)
        # The gap also serves as the residual, for a problem that is not declared convex.
        value = whole.cost(state.x) - whole.constant
        residual = tree.ratio(abs(value - state.bound), abs(value), abs(state.bound))
        dual = -state.multipliers if state.multipliers.size else None
        return Report(lower_bound=state.bound, residual=residual, violation=violation, dual=dual)


def _cut_models(program: MonotropicProgram) -> list[Function]:
    """The functions that get a model of cuts each. The linear terms join the first."""
    return [sum_of([*program.outer[:1], program.linear]), *program.outer[1:]]


def _approximate(program: MonotropicProgram, state: ApproximationState) -> _Approximate:
    u, cuts, live = tree.flat(state.x), state.cuts.points, state.cuts.live
    pieces, images = zip(*(term.at(state.x) for term in program.terms), strict=True)
    ties = jnp.vstack([u[None][:0], *(term.matrix(state.x) for term in program.terms[1:])])
    triples = list(zip(pieces, state.models, images, strict=True))
    own = block_diag(u[:0].reshape(0, 0), *(p.columns(model, z) for p, model, z in triples[1:]))
    others = jnp.concatenate([u[:0], *state.variables[1:]])

    heights = jnp.where(live, cuts.offset + cuts.slope @ u, -jnp.inf)
    levels = jnp.where(live, heights - jnp.max(heights, axis=1, keepdims=True), 0)
    rows = jnp.pad(cuts.slope.reshape(-1, len(u)), ((0, 0), (0, len(others))))
    ends = np.cumsum([len(v) for v in state.variables])[:-1]

    def prox(z: jax.Array, t: jax.Array) -> jax.Array:
        blocks = zip(pieces, state.models, jnp.split(z, ends), strict=True)
        return jnp.concatenate([piece.prox(model, v, t) for piece, model, v in blocks])

    master = Master(
        layout=WeightLayout(live.shape[0], live.shape[1], len(ties)),
        rows=jnp.vstack([rows, jnp.hstack([-ties, own])]),
        levels=jnp.concatenate(
            [levels.ravel(), own @ others - jnp.concatenate([u[:0], *images[1:]])]
        ),
        live=jnp.concatenate([live.ravel(), jnp.ones(len(ties), bool)]),
        centre=jnp.concatenate([u, others]),
        exact=ExactPart(prox, all(piece.separable for piece in pieces)),
        noise=tree.eps(u) * jnp.max(jnp.sum(state.cuts.weights * cuts.size, axis=1)),
    )
    return _Approximate(master, ties)


def _solve_approximate(master: Master, state: ApproximationState) -> tuple[Answer, jax.Array]:
    """A primal and dual solution of the approximate problem, and the last proximal step size."""
    length, price = state.units
    eps = tree.eps(length)

    def finished(before: Answer, after: Answer, t: jax.Array) -> jax.Array:
        move = tree.norm(after.x - before.x)
        at_rest = move <= BALANCED / 8 * eps * jnp.maximum(t * price, tree.norm(after.z))
        return at_rest | (tree.norm(after.x - master.centre) > REACH * length)

    weights = jnp.concatenate([state.cuts.weights.ravel(), state.multipliers])
    return minimise_model(master, weights, length / price, eps**-0.25 * length / price, finished)
