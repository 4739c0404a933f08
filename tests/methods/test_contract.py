"""What every method in the catalogue must satisfy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.methods import METHODS
from tests.catalogue import collect

CASES = collect("METHODS")
every_method = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def centre(case, dtype, shift=0.0):
    entries = jnp.asarray([1.0, -1.0, 0.75], dtype) + shift
    return {"a": entries[0], "b": (entries[None, 1:],)} if case.pytrees else entries


def origin(point):
    return jax.tree.map(jnp.zeros_like, point)


def assert_solves(case, sol, point):
    assert jax.tree.structure(sol.x) == jax.tree.structure(point)
    assert_allclose(ravel_pytree(sol.x)[0], ravel_pytree(case.answer(point))[0], atol=case.accuracy)
    assert sol.converged or not case.converges
    assert sol.gap >= 0 or sol.violation > 0


def test_every_exported_method_is_listed():
    assert set(METHODS) <= {type(case.make()) for case in CASES}


@every_method
def test_solves_in_float64_and_new_numbers_compile_nothing(case, compilations):
    points = [centre(case, "float64", shift) for shift in (0.0, 0.125)]
    starts, solutions = [origin(point) for point in points], []
    for point, x0 in zip(points, starts, strict=True):
        compilations.clear()
        with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
            solutions.append(cx.solve(case.problem(point), case.make(), x0, max_steps=case.steps))
    assert not compilations
    for point, sol in zip(points, solutions, strict=True):
        assert_solves(case, sol, point)


@every_method
def test_solves_in_float32_under_jit_and_vmap_and_a_nan_lane_stands_alone(case):
    def run(shift, start):
        point = centre(case, "float32", shift)
        x0 = jax.tree.map(lambda u: u + start, origin(point))
        return cx.solve(case.problem(point), case.make(), x0, max_steps=case.steps)

    shifts, starts = jnp.float32([0.0, 0.125, 0.0]), jnp.float32([0.0, 0.0, np.nan])
    sols = jax.jit(jax.vmap(run))(shifts, starts)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(sols)} <= {"float32", "int32", "bool"}
    for lane in (0, 1):
        assert_solves(case, sols[lane], centre(case, "float32", shifts[lane]))
    assert sols.status[2] in (cx.Status.NON_FINITE, cx.Status.INVALID) and sols.steps[2] == 0


@every_method
@pytest.mark.parametrize("x64", [True, False])
def test_step_keeps_the_types_of_the_state(case, x64):
    with jax.enable_x64(x64):
        point, method = centre(case, "float64" if x64 else "float32"), case.make()
        problem = case.problem(point)

        def both():
            state = method.init(problem, origin(point))
            return state, method.step(problem, state)

        first, second = jax.eval_shape(both)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (a.shape, a.dtype, a.weak_type) == (b.shape, b.dtype, b.weak_type)


def in_shard_map(run, shifts):
    mesh, lanes = jax.make_mesh((2,), ("lanes",)), jax.P("lanes")
    each = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=lanes, out_specs=lanes)
    return jax.device_get(each(jax.device_put(shifts, jax.NamedSharding(mesh, lanes))))[1]


def with_checks(run, shifts):
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        return run(shifts[1])


@every_method
@pytest.mark.slow
@pytest.mark.parametrize("mode", [in_shard_map, with_checks])
def test_solves_in_the_modes_of_jax(case, mode):
    def run(shift):
        point = centre(case, "float64", shift)
        with warnings.catch_warnings(action="ignore", category=cx.ConvergenceWarning):
            return cx.solve(case.problem(point), case.make(), origin(point), max_steps=case.steps)

    assert_solves(case, mode(run, jnp.array([0.0, 0.125])), centre(case, "float64", 0.125))
