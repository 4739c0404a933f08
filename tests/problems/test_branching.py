"""Branch and bound against dynamic programming and HiGHS."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, milp

import jaxcvx as cx

P = cx.problems
CHEAP = cx.Subgradient(cx.steps.Diminishing(1.0))
"""Its loose bounds make the trees deep enough to test the branching."""


def shortest_tour(distances):
    n = len(distances)
    best = {(1 << j, j): distances[0, j] for j in range(1, n)}
    for size in range(2, n):
        for cities in itertools.combinations(range(1, n), size):
            seen = sum(1 << j for j in cities)
            for j in cities:
                best[seen, j] = min(
                    best[seen ^ 1 << j, i] + distances[i, j] for i in cities if i != j
                )
    return min(best[2**n - 2, j] + distances[j, 0] for j in range(1, n))


def cities(seed, n=11):
    upper = np.triu(np.random.default_rng(seed).integers(-20, 100, (n, n)), 1)
    return (upper + upper.T).astype(float)


class Unaided(P.SearchTree):
    """The tours, counted only at the leaves: a branch that loses the optimum then shows."""

    tours: P.SearchTree

    def root(self):
        return self.tours.root()

    def relax(self, node):
        return self.tours.relax(node)

    def branch(self, node, multipliers):
        found = self.tours.branch(node, multipliers)
        value, slope = self.relax(node).value_and_subgradient(multipliers)
        return found._replace(cost=jnp.where((slope == 0).all(), -value, jnp.inf))


@pytest.mark.parametrize("scale", [1, 1e-3 * np.pi])
def test_tours_are_the_shortest(scale):
    nodes = 0
    for seed in range(8):
        distances = scale * cities(seed)
        sol = P.branch_and_bound(P.travelling_salesman(distances), CHEAP, node_steps=2)
        tour, optimum = np.asarray(sol.x), shortest_tour(distances)
        assert sol.certified and sorted(tour) == list(range(11)) and tour[0] == 0
        assert_allclose([sol.value, distances[tour, np.roll(tour, 1)].sum()], optimum)
        assert sol.lower_bound <= optimum + 1e-12 and sol.gap <= 1e-6 * abs(optimum)
        nodes += sol.steps
    assert nodes > 50


@pytest.mark.slow
def test_the_branches_lose_no_tour():
    for seed in range(20):
        sol = P.branch_and_bound(Unaided(P.travelling_salesman(cities(seed))), CHEAP, node_steps=1)
        assert_allclose(sol.value, shortest_tour(cities(seed)), atol=1e-9)


def test_a_search_that_is_cut_short_keeps_a_true_bound():
    with pytest.warns(cx.ConvergenceWarning, match="raise max_nodes"):
        sol = P.branch_and_bound(P.travelling_salesman(cities(0)), CHEAP, node_steps=1, max_nodes=2)
    assert sol.status == cx.Status.MAX_STEPS and not sol.converged and sol.steps == 2
    assert sol.lower_bound < shortest_tour(cities(0)) <= sol.value


class Packing(P.SearchTree):
    """The most valuable items within several limits. A node holds each item's least and most."""

    values: jax.Array
    sizes: jax.Array
    limits: jax.Array

    def root(self):
        return np.zeros(len(self.values)), np.ones(len(self.values))

    def relax(self, node):
        return P.price_decomposition(
            lambda y, item: -y * item[0],
            lambda y, item: y * item[1],
            lambda prices, item: jnp.where(item[0] > prices @ item[1], item[3], item[2]),
            (self.values, self.sizes, *node),
            self.limits,
        )

    def branch(self, node, multipliers):
        least, most = node
        margins = self.values - self.sizes @ multipliers
        k = jnp.argmin(jnp.where(least < most, abs(margins), jnp.inf))
        children = jnp.stack([least, least.at[k].set(1)]), jnp.stack([most.at[k].set(0), most])
        y = jnp.where(margins > 0, most, least)
        cost = jnp.where((y @ self.sizes <= self.limits).all(), -y @ self.values, jnp.inf)
        splits = (least < most).any() & (least @ self.sizes <= self.limits).all()
        return P.Branch(children, jnp.stack([splits, splits]), y, cost)


def test_a_users_own_tree_agrees_with_highs_and_can_be_infeasible():
    rng = np.random.default_rng(0)
    values, sizes, limits = rng.uniform(1, 2, 14), rng.uniform(0, 1, (14, 2)), np.array([2.5, 2.0])
    rows = LinearConstraint(sizes.T, ub=limits)
    program = milp(
        -values, integrality=1, bounds=(0, 1), constraints=rows, options={"mip_rel_gap": 0}
    )
    sol = P.branch_and_bound(Packing(values, sizes, limits), CHEAP)
    assert sol.certified and sol.steps > 1
    assert_allclose(sol.x, program.x, atol=1e-6)
    with pytest.warns(cx.ConvergenceWarning, match="INFEASIBLE"):
        sol = P.branch_and_bound(Packing(values, sizes, -limits), CHEAP)
    assert sol.status == cx.Status.INFEASIBLE and sol.value == np.inf


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="search must be"):
        P.branch_and_bound(P.held_karp(cities(0)))
    with pytest.raises(ValueError, match="batch_size must be"):
        P.branch_and_bound(P.travelling_salesman(cities(0)), batch_size=0)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(P.branch_and_bound)(P.travelling_salesman(cities(0)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "length"), [("gr17", 2085), ("att48", 10628)])
def test_the_optimal_tours_of_public_instances_are_proved(data, name, length):
    distances = cx.io.read_tsplib(data / "tsplib" / f"{name}.tsp")
    sol = P.branch_and_bound(P.travelling_salesman(distances))
    tour = np.asarray(sol.x)
    assert sol.certified and sol.lower_bound == sol.value == length
    assert sorted(tour) == list(range(len(distances)))
    assert distances[tour, np.roll(tour, 1)].sum() == length
