"""The bundle method on the public instances. The bounds are those of linear programs, from HiGHS."""

import json

import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx

pytestmark = pytest.mark.slow


def reference(data, file):
    entries = json.loads((data / "manifest.json").read_text())
    return next(entry["reference"] for entry in entries if entry["file"] == file)


@pytest.mark.parametrize("name", ["gr17", "ulysses22", "att48", "berlin52", "eil76", "kroA100"])
def test_bundle_converges_to_the_held_karp_bound_within_1000_calls(data, name):
    file = f"tsplib/{name}.tsp"
    sol = cx.solve(cx.problems.held_karp(cx.io.read_tsplib(data / file)), cx.Bundle())
    assert sol.converged and sol.evaluations <= 1000
    assert_allclose(-sol.value, reference(data, file)["held_karp"], rtol=1e-6)


def test_the_dynamic_method_reaches_a_linear_ordering_bound_within_350_calls(data):
    file = "lolib/N-t59b11xx"
    f, bound = cx.problems.linear_ordering(cx.io.read_lolib(data / file)), reference(data, file)
    sol = cx.solve(f, cx.Bundle(working_set=2000), tol=0, max_steps=349)
    assert 1 - 1e-12 <= sol.value / bound["lp_bound"] <= 1 + 1e-4
