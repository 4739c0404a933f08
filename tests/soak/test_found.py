"""The false answers that the hunt has found."""

import numpy as np
import pytest

import jaxcvx as cx
from tests.soak import draws
from tests.soak.programs import PROGRAMS
from tests.soak.verdict import falsehoods

pytestmark = pytest.mark.slow


def answers(name, *numbers, seed=0):
    (program,) = (program for program in PROGRAMS if program.name == name)
    for number in numbers:
        draw = draws.draw(program, seed, number)
        sol = draws.solve(draw)
        assert not list(falsehoods(draw, sol))
        yield draw, sol


def test_a_bound_from_the_origin_allows_for_the_distance_to_the_minimiser():
    for draw, sol in answers("unnamed-squares-free-float32", 27, 49, 50, 52, 58, 64):
        # These fits are so close that float32 leaves a gap of a few percent of the value.
        assert sol.lower_bound <= draw.value(draw.minimiser)[0]
        assert sol.status in (cx.Status.CONVERGED, cx.Status.STALLED)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("unnamed-poisson-ridge-float64-intercept", (22, 39)), ("SAG-logistic-ridge-float64", (14,))],
)
def test_a_wild_dual_point_does_not_pass_for_rounding(name, numbers):
    for draw, sol in answers(name, *numbers):
        assert not sol.converged or sol.gap <= draw.tol * sol.value


@pytest.mark.parametrize("method", [cx.SteepestDescent(), cx.EpsilonDescent()], ids=repr)
def test_a_descent_without_end_is_unbounded(method):
    f = cx.MaxAffine(np.float32([[-1, 1], [-2, -1]]), [0, 1])
    with pytest.warns(cx.ConvergenceWarning):
        sol = cx.solve(f, method)
    assert sol.status == cx.Status.UNBOUNDED and sol.lower_bound == -np.inf
    assert float(sol.value) == pytest.approx(float(f(sol.x)), rel=1e-5)


def test_a_slope_whose_square_underflows_still_counts():
    ((_, sol),) = answers("InteriorPoint-squares-l2_ball-float32", 61)
    assert sol.gap >= 0
    tiny = np.array([3e-170, 4e-170])
    assert float(cx.GroupL2(1e-170, [0, 0]).dual_scale(tiny)) == pytest.approx(0.2, rel=1e-4)


def test_a_descent_along_an_entry_in_small_units_is_not_convergence():
    ((_, sol),) = answers("SteepestDescent-max_affine-free-float64", 15, seed=1)
    assert sol.status == cx.Status.UNBOUNDED


def test_rows_that_contradict_each_other_do_not_pass_far_from_the_origin():
    for _, sol in answers("AlternatingProjections-nothing-polyhedron-float64", 122, 200):
        assert not sol.converged
    ((_, sol),) = answers("ManifoldSuboptimization-quadratic-polyhedron-float64", 141)
    assert not sol.converged


def test_a_face_is_not_optimal_for_one_entry_in_small_units():
    ((draw, sol),) = answers("ManifoldSuboptimization-quadratic-polyhedron-float64", 69)
    assert not sol.converged or sol.value == pytest.approx(draw.value(draw.minimiser)[0], rel=1e-2)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("unnamed-logistic-net-float64-sweep-wide", (7, 15)),
        ("unnamed-squares-net-float32-wide", (44,)),
    ],
)
def test_the_default_method_comes_back_from_a_far_start(name, numbers):
    assert all(sol.converged for _, sol in answers(name, *numbers))


def test_steps_that_rounding_has_made_tiny_end_the_solve():
    for _, sol in answers("unnamed-squares-lasso-float64-intercept-raw", 79, 174):
        assert sol.steps < 100
