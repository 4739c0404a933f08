"""Traffic, flows, assignments and games against SciPy, CVXPY and closed forms."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, linprog
from scipy.sparse.csgraph import dijkstra

import jaxcvx as cx

P = cx.problems
slow = pytest.mark.slow


def ring_with_chords(n, seed):
    pairs = {(i, (i + step) % n) for i in range(n) for step in (1, -1)}
    pairs |= {(i, j) for i, j in np.random.default_rng(seed).integers(0, n, (2 * n, 2)) if i != j}
    return np.array(sorted(pairs)).T


@pytest.mark.parametrize("first_thru_node", [0, 3])
def test_all_or_nothing_takes_dijkstras_routes(first_thru_node):
    (tails, heads), rng = ring_with_chords(30, 1), np.random.default_rng(0)
    demand, times = rng.uniform(size=(5, 5)), rng.integers(0, 4, len(tails)).astype(float)
    routings = P.traffic_equilibrium(tails, heads, demand, 1, 1, first_thru_node=first_thru_node)

    @jax.jit
    def load(routings, times):
        flows = routings.lmo(times)
        return flows, routings.violation(flows)[1], routings.violation(0 * flows)[1]

    flows, violation, of_nothing = load(routings.terms[1], np.tile(times, (5, 1)))
    for origin in range(5):
        usable = (tails >= first_thru_node) | (tails == origin)
        links = times[usable] + 1e-300, (tails[usable], heads[usable])
        distance = dijkstra(scipy.sparse.csr_array(links, shape=(30, 30)), indices=origin)
        assert_allclose(flows[origin] @ times, distance[:5] @ demand[origin], atol=1e-12)
        assert not flows[origin, ~usable].any()
    assert violation < 1e-14 and of_nothing == 1


def test_the_gradient_of_beckmanns_function_is_the_travel_time():
    curve = {"b": [0.15, 2, 1], "power": [4, 0.5, 0], "fixed_cost": [0, 1, 0]}
    f = P.traffic_equilibrium([0] * 3, [1] * 3, [[0, 1], [0, 0]], [2, 3, 4], [5, 1, 0], **curve)
    x = np.array([[10.0, 4, 1], [0, 0, 0]])
    slopes = jax.jit(lambda f, x: (f.subgradient(x), jax.grad(f)(x)))(f.terms[0], x)
    assert_allclose(np.vstack(slopes), [[2 * (1 + 0.15 * 16), 3 * 5 + 1, 8]] * 4)


def test_braess_paradox():
    def travel_time(bridge):
        free = [1e-8, 50, 50, bridge, 1e-8]
        slope = jax.numpy.array([10.0, 1, 1, 1, 10]) / jax.numpy.array(free)
        demand = [[0, 6], [0, 0]]
        problem = P.traffic_equilibrium([0, 0, 2, 2, 3], [2, 3, 1, 3, 1], demand, free, 1, slope, 1)
        sol = cx.solve(problem, cx.SimplicialDecomposition(), tol=1e-10)
        return (problem.terms[0].subgradient(sol.x) * sol.x).sum() / 6, sol.certified

    times, certified = jax.vmap(travel_time)(np.array([10.0, 1000.0]))
    assert certified.all()
    assert_allclose(times, [92, 83], rtol=1e-5)


def flow_data(seed=0, n=12):
    (tails, heads), rng = ring_with_chords(n, seed), np.random.default_rng(seed)
    incidence = 1.0 * (tails == np.arange(n)[:, None]) - (heads == np.arange(n)[:, None])
    supply = incidence @ rng.uniform(0, 2, len(tails))
    return incidence, (tails, heads, supply, rng.uniform(-1, 5, len(tails)), 0, 2)


def test_network_flow_and_its_dual_meet_at_the_solution_of_highs():
    incidence, data = flow_data()
    program = linprog(data[3], A_eq=incidence, b_eq=data[2], bounds=(0, 2))
    value = jax.jit(lambda f, x: f(x))
    assert_allclose(value(P.network_flow(*data), program.x), program.fun)
    assert value(P.network_flow(*data), program.x / 2) == np.inf
    assert_allclose(-value(P.network_flow_dual(*data), -program.eqlin.marginals), program.fun)


def test_dual_ascent_gives_a_flow_that_closes_the_gap():
    incidence, data = flow_data()
    dual = P.network_flow_dual(*data, curvature=0.5)
    sol = cx.solve(dual, cx.Nesterov(), tol=1e-10)
    flow = np.asarray(jax.jit(lambda x: dual.relaxed(x).point)(sol.x))
    assert_allclose(incidence @ flow, data[2], atol=1e-8)
    assert_allclose(data[3] @ flow + flow @ flow / 4, -sol.value)


def costs_of_kind(kind, rng, shape=(20, 24)):
    costs = rng.integers(0, 3 if kind == "ties" else 1000, shape).astype(float)
    forbidden = (rng.uniform(size=shape) < 0.8) & ~np.eye(*shape, dtype=bool)
    return {
        "forbidden": np.where(forbidden, np.inf, costs),
        "tiny": 1e-8 * rng.normal(size=shape),
        "huge": 1e8 * costs,
        "offset": costs + 1e4,
        "equal": np.ones(shape),
        "zero": np.zeros(shape),
    }.get(kind, costs)


@pytest.mark.parametrize(
    "kind", ["integers", "ties", "forbidden", "tiny", "huge", "offset", "equal", "zero"]
)
def test_auction_agrees_with_scipy(kind):
    costs = costs_of_kind(kind, np.random.default_rng(0))
    sol = cx.solve(P.assignment(costs), P.Auction(), tol=1e-9)
    optimum, columns = costs[linear_sum_assignment(costs)].sum(), np.asarray(sol.dual)
    assert sol.certified and len(set(columns)) == len(costs)
    assert_allclose(costs[np.arange(len(costs)), columns].sum(), optimum, rtol=1e-9)
    assert sol.lower_bound <= -optimum


def test_auction_says_when_there_is_no_assignment():
    costs = costs_of_kind("integers", np.random.default_rng(0))
    costs[:3, 2:] = np.inf
    with pytest.warns(cx.ConvergenceWarning):
        sol = cx.solve(P.assignment(costs), P.Auction(), tol=1e-9)
    assert sol.status == cx.Status.UNBOUNDED and (sol.dual == -1).all()


@slow
def test_both_players_of_a_game_meet_the_value_of_highs():
    payoffs = np.random.default_rng(0).normal(size=(15, 15))
    A = np.hstack([payoffs, -np.ones((15, 1))])
    bounds = [(0, None)] * 15 + [(None, None)]
    value = linprog([0] * 15 + [1], A, np.zeros(15), [[1] * 15 + [0]], [1], bounds).fun
    for matrix, sign in ((payoffs, 1), (-payoffs.T, -1)):
        sol = cx.solve(P.matrix_game(matrix), cx.Bundle(), tol=1e-9)
        assert sol.certified
        assert_allclose(sign * sol.value, value, rtol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: P.traffic_equilibrium([0], [1], [[0, 0], [1, 0]], 1, 1), "no route joins"),
        (lambda: P.traffic_equilibrium([0], [1], [[0, -1], [0, 0]], 1, 1), "demand must be non-"),
        (lambda: P.traffic_equilibrium([0], [1], [[0, 1], [0, 0]], 1, 0), "capacity must be pos"),
        (
            lambda: P.traffic_equilibrium([0], [1], [[0, 1], [0, 0]], [1, 2], 1),
            "free_flow_time has",
        ),
        (
            lambda: P.network_flow([0], [2], [1, -1], 1),
            "heads must hold nodes, numbered from 0 to 1",
        ),
        (lambda: P.network_flow([0], [1, 1], [1, -1], 1), "heads needs one node for each arc"),
        (lambda: P.network_flow([0], [1], [1, 1], 1), "supply must add up to 0"),
        (lambda: P.network_flow([0], [1], [1, -1], 1, 2, 1), "lower exceeds upper"),
        (lambda: P.network_flow_dual([0], [1], [1, -1], 1), "needs a finite lower and upper"),
        (lambda: P.assignment(np.ones((3, 2))), "pass its transpose"),
        (lambda: P.assignment([[np.inf]]), "all infinite"),
        (lambda: P.Auction(1.0), "reduction must exceed 1"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_auction_refuses_other_problems():
    with pytest.raises(TypeError, match=r"Auction needs cx\.problems\.assignment"):
        cx.solve(cx.MaxAffine([[1.0]], [0.0]), P.Auction())
