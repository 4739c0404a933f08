"""Simplicial decomposition, and its generalised form."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcvx.core import tree
from jaxcvx.core.arrays import as_count
from jaxcvx.core.function import Function
from jaxcvx.core.lanes import any_lane
from jaxcvx.core.method import Method, Report
from jaxcvx.core.module import Module, static
from jaxcvx.core.tree import Tree
from jaxcvx.duality.split import Parts, proximable
from jaxcvx.functions.oracle import holds_oracle
from jaxcvx.functions.rules.sum import as_sum, sum_of
from jaxcvx.methods.polyhedral import inner
from jaxcvx.methods.polyhedral.cuts import Cut, ask
from jaxcvx.methods.polyhedral.hull import Hull
from jaxcvx.methods.polyhedral.linear_master import lowest_point
from jaxcvx.methods.polyhedral.master import ExactPart, Master
from jaxcvx.methods.polyhedral.search import limited_minimum
from jaxcvx.methods.polyhedral.simplex_qp import WeightLayout, improve_weights

MOST_VERTICES = 128
MOST_ROUNDS = 10
LEFT_OVER = 0.05
"""The gap over the hull at which a step ends, relative to the gap that the new vertex showed."""


class SimplicialState(Module):
    """`cut` lies below f and has the slope that makes x optimal over the hull."""

    x: Tree
    value: jax.Array
    cut: Cut
    vertices: Hull
    cuts: Hull | None
    evaluations: jax.Array


class SimplicialDecomposition(Method):
    """Add the vertex v = argmin of ⟨∇f(x), v⟩ + g(v), then minimise over the hull of the vertices.

    g is a compact set with an lmo, alone or merged with penalties, or a strongly convex penalty. It
    is replaced by the inner model that interpolates it at the vertices. On a polytope the method
    ends after finitely many steps, and each step gains at least as much as one of `FrankWolfe`.

    A smooth f is minimised over the hull by Newton's method in the weights. Any other f is minimised
    there by cutting planes, whose multipliers give the one subgradient that shows x optimal over
    the hull; an arbitrary one would not do. `capacity` is the number of vertices, and of cuts.

    >>> f = cx.LeastSquares([[1, 0], [0, 1]], [0.9, 0.5]) + cx.Simplex()
    >>> [round(u, 4) for u in cx.solve(f, cx.SimplicialDecomposition()).x.tolist()]
    [0.7, 0.3]

    Bertsekas, Convex Optimization Algorithms, §§6.4.2 and 6.4.4.
    """

    capacity: int | None = static()

    check_every = 1
    patience = 50
    default_max_steps = 1000

    def __init__(self, *, capacity: int | None = None) -> None:
        self.capacity = None if capacity is None else as_count(capacity, "capacity", least=2)

    def parts(self, problem: Function) -> Parts:
        whole = as_sum(problem)
        g, rest = proximable(whole.terms, eager=not any(t.is_set for t in whole.terms))
        if rest and not any(term.is_set for term in rest) and inner.has_vertices(g):
            return Parts(sum_of(rest), g, whole.constant)
        return inner.cost_plus_compact_set(problem, self.name, smooth=False)

    def init(self, problem: Function, x0: Tree) -> SimplicialState:
        f, g, _ = parts = self.parts(problem)
        x = inner.first_point(parts, x0)
        u, (value, cut) = tree.flat(x), _cut_at(f, x)
        capacity = self.capacity or inner.default_capacity(len(u) + 2, MOST_VERTICES)
        vertices = Hull.of(inner.Vertex(u, g.cost(x)), capacity, u.dtype)
        has_hessian = f.smooth and not holds_oracle(f)
        cuts = None if has_hessian else Hull.of(cut, capacity, u.dtype)
        return SimplicialState(
            x=x,
            value=value + g.cost(x),
            cut=cut,
            vertices=vertices,
            cuts=cuts,
            evaluations=jnp.int32(1),
        )

    def step(self, problem: Function, state: SimplicialState) -> SimplicialState:
        f, g, _ = self.parts(problem)
        restore, slope = tree.ravel(state.x)[1], state.cut.slope
        v = inner.vertex_for(g, restore(slope))
        vertex, hull = inner.Vertex(tree.flat(v), g.cost(v)), state.vertices
        hull, _ = inner.with_vertex(hull, hull.points.point, vertex, vertex.point)
        least = state.cut.offset + slope @ vertex.point + vertex.height
        noise = 4 * tree.eps(slope) * (state.cut.size + abs(vertex.height))
        enough = LEFT_OVER * abs(state.value - least) + noise

        def round_(old: Any) -> Any:
            state, done, rounds = old
            state, gap = (_newton if state.cuts is None else _cutting_plane)(f, state)
            return tree.where(done, old, (state, ~(gap > enough), rounds + 1))

        start = state.replace(vertices=hull), jnp.asarray(False), jnp.int32(0)
        state = lax.while_loop(lambda c: any_lane(~c[1] & (c[2] < MOST_ROUNDS)), round_, start)[0]
        return state.replace(value=state.value + g.cost(state.x))

    def report(self, problem: Function, state: SimplicialState) -> Report:
        g, x = self.parts(problem).g, state.x
        report = inner.linearisation_report(g, x, state.value - g.cost(x), state.cut.minorant(x))
        smooth_plus_prox = state.cuts is None and g.supports("prox")
        return report._replace(residual=None) if smooth_plus_prox else report


def _cut_at(f: Function, x: Tree) -> tuple[jax.Array, Cut]:
    reply = ask([f], x)
    return reply.value[0], jax.tree.map(lambda u: u[0], reply.cut)


def _newton(f: Function, state: SimplicialState) -> tuple[SimplicialState, jax.Array]:
    """A Newton step in the weights: the state, with f as its value, and the gap over the hull."""
    (u, restore), hull = tree.ravel(state.x), state.vertices
    heights, live, weights = hull.points.height, hull.live, hull.weights
    edges = jnp.where(live[:, None], hull.points.point - u[None], 0)

    def curve(direction: jax.Array) -> jax.Array:
        return jax.jvp(lambda p: tree.flat(f.subgradient(restore(p))), (u,), (direction,))[1]

    hessian = edges @ jax.vmap(curve)(edges).T
    hessian = (hessian + hessian.T) / 2 + 64 * tree.eps(u) * jnp.diag(jnp.diagonal(hessian))
    slopes = edges @ state.cut.slope + heights
    change = improve_weights(WeightLayout(1, len(weights)), hessian, slopes, weights, live)
    # Where f has no curvature that Newton's method can use, this is a step of Frank and Wolfe.
    best = jax.nn.one_hot(jnp.argmin(jnp.where(live, slopes, jnp.inf)), len(live), dtype=u.dtype)
    change = jnp.where(change @ slopes < 0, change, best - weights)
    direction = change @ edges

    def slope_at(s: jax.Array) -> tuple[jax.Array, Any]:
        value, cut = _cut_at(f, restore(u + s * direction))
        return jnp.where(value < jnp.inf, cut.slope @ direction + change @ heights, jnp.inf), ()

    s, _, trials = limited_minimum(slope_at, change @ slopes, ())
    weights = jnp.maximum(weights + s * change, 0)
    hull = hull.replace(weights=weights / jnp.sum(weights))
    x = restore(hull.mean().point)
    value, cut = _cut_at(f, x)
    slopes = edges @ cut.slope + heights
    gap = hull.weights @ slopes - jnp.min(jnp.where(live, slopes, jnp.inf))
    evaluations = state.evaluations + trials + 1
    return state.replace(x=x, value=value, cut=cut, vertices=hull, evaluations=evaluations), gap


def _cutting_plane(f: Function, state: SimplicialState) -> tuple[SimplicialState, jax.Array]:
    """Minimise the cuts over the hull and add one there. Returns the same as `_newton`."""
    (u, restore), hull, cuts = tree.ravel(state.x), state.vertices, state.cuts
    assert cuts is not None
    g, slopes = inner.InnerModel(hull.points.height, hull.live), cuts.points.slope
    rows = slopes @ jnp.where(hull.live[:, None], hull.points.point - u[None], 0).T
    levels = cuts.points.offset + slopes @ u
    levels -= jnp.max(jnp.where(cuts.live, levels, -jnp.inf))
    exact, noise = ExactPart.of(g, lambda b: b), tree.eps(u) * state.cut.size
    master = Master(WeightLayout(1, len(rows)), rows, levels, cuts.live, hull.weights, exact, noise)
    t = tree.ratio(1, jnp.maximum(tree.max_abs(rows), tree.max_abs(g.heights)), 1)
    answer, _ = lowest_point(
        master, g, lambda b: b, cuts.weights, t, jnp.inf, t * tree.eps(t) ** -0.7
    )

    hull, cuts = hull.replace(weights=answer.x), cuts.replace(weights=answer.weights)
    u, aggregate = hull.mean().point, cuts.mean()
    value, cut = _cut_at(f, restore(u))
    cuts, _ = cuts.added(cut, tree.all_finite(cut))
    state = state.replace(x=restore(u), value=value, cut=aggregate, vertices=hull, cuts=cuts)
    gap = value - aggregate.offset - aggregate.slope @ u
    return state.replace(evaluations=state.evaluations + 1), gap
