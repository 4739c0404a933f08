"""What every function in the catalogue must satisfy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.core.module import modules
from jaxcvx.functions.autodiff import UserFunction
from tests.catalogue import collect, normal

CASES = collect("FUNCTIONS")
every_function = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
STEP = 0.7


def points(case, count=12):
    """Random points of several sizes, and the origin, where the kinks are."""
    raw = [normal(seed, *case.shape) * 3.0 ** (seed % 3 - 1) for seed in range(count - 1)]
    return np.stack([case.point(v) for v in [*raw, np.zeros(case.shape)]])


def operations(f, x):
    """Everything that f can do, at x and at a point of its domain."""
    inside = f.prox(x, STEP) if f.supports("prox") else x
    out = {"inside": inside, "value": f(inside), "subgradient": f.subgradient(inside)}
    if f.supports("conjugate"):
        out["conjugate"] = f.conjugate(x)
        out["at_subgradient"] = f.conjugate(out["subgradient"])
        if f.supports("prox"):
            out["at_residual"] = f.conjugate(jax.tree.map(lambda a, b: (a - b) / STEP, x, inside))
    if f.bounded and f.supports("lmo"):
        out["vertex"] = f.lmo(x)
        out["at_vertex"] = f(out["vertex"])
    return out


@functools.cache
def evaluated(name):
    """All operations at all points, compiled once for the tests that share them."""
    case = next(case for case in CASES if case.name == name)
    return jax.device_get(jax.jit(jax.vmap(operations, (None, 0)))(case.make(1.3), points(case)))


def inner(a, b):
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def test_every_exported_function_is_listed():
    listed = {type(node) for case in CASES for node in modules(case.make(1.0))}
    exported = [getattr(cx, name) for name in cx.__all__]
    kinds = {k for k in exported if isinstance(k, type) and issubclass(k, cx.Function)}
    assert kinds - listed == {cx.Function, cx.Loss}


@every_function
def test_convex_analysis_holds(case):
    f, x, out = case.make(1.3), points(case), evaluated(case.name)
    u, value, g = out["inside"], out["value"], out["subgradient"]
    assert np.isfinite(value).all() and np.isfinite(g).all()

    def supports_all(slopes):
        # Row i is the affine function at u[i], and column j evaluates it at u[j].
        rise = inner(slopes, u)
        return np.all(value[:, None] + rise - np.diag(rise)[:, None] <= value[None] + 1e-8)

    if f.convex:
        assert supports_all(g), "subgradient inequality"
    if f.supports("prox"):
        assert supports_all((x - u) / STEP), "prox optimality"
    if "conjugate" in out:
        assert np.all(out["conjugate"][:, None] + value[None] >= inner(x, u) - 1e-8), (
            "Fenchel-Young"
        )
        assert_allclose(out["at_subgradient"] + value, np.diag(inner(g, u)), atol=1e-7)
    if "at_residual" in out:
        # Moreau: x splits into the prox of f and the prox of its conjugate, and their envelopes add up.
        rest = x - u
        envelopes = (
            value + out["at_residual"] + np.diag(inner(rest, rest) + inner(u, u)) / (2 * STEP)
        )
        assert_allclose(envelopes, np.diag(inner(x, x)) / (2 * STEP), atol=1e-7)
    if "vertex" in out:
        assert_allclose(out["at_vertex"], 0)
        assert np.all(np.diag(inner(x, out["vertex"]))[:, None] <= inner(x, u) + 1e-8)
    if f.smooth and f.smoothness is not None:
        change, move = (
            np.linalg.norm((a[1:] - a[:-1]).reshape(len(a) - 1, -1), axis=1) for a in (g, u)
        )
        assert np.all(change <= f.smoothness * move * (1 + 1e-8) + 1e-12)
    if f.floor is not None:
        assert np.all(value >= f.floor - 1e-12)


@every_function
def test_new_numbers_trace_nothing_and_float32_stays_float32(case):
    def signature(f):
        return jax.tree.structure(f), [jax.typeof(leaf) for leaf in jax.tree.leaves(f)]

    # The code of a user's function is part of the structure until `solve` has traced it.
    x = points(case, 2)[0].astype("float32")
    if not isinstance(case.make(1.0), UserFunction):
        assert signature(case.make(0.6)) == signature(case.make(1.3))
    out = jax.eval_shape(lambda t: operations(case.make(t), x), np.float64(1.3))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(out)} == {"float32"}


@pytest.mark.slow
@every_function
def test_float32_and_traced_numbers_give_the_same_and_no_derivative_is_nan_at_a_kink(case):
    def probe(t, x):
        f = case.make(t)
        inside = f.prox(x, STEP) if f.supports("prox") else x
        total = jnp.sum(inside) + jnp.sum(f.subgradient(inside)) + f(inside)
        return total, {"inside": inside, "value": f(inside)}

    x, wanted = points(case), evaluated(case.name)
    run = jax.jit(jax.vmap(jax.grad(probe, 1, has_aux=True)))
    slopes, got = jax.device_get(run(np.full(len(x), 1.3), x.astype("float32")))
    assert np.isfinite(slopes).all()
    for name in got:
        assert_allclose(got[name], wanted[name], rtol=2e-3, atol=2e-3)
    if (C := case.make(1.3)).is_set and C.supports("project"):
        for scale in (1e-6, 1e4):
            _, got = run(np.full(len(x), 1.3), (scale * x).astype("float32"))
            assert not np.any(got["value"]), "a projection is inside, from any distance"


@pytest.mark.parametrize("case", [c for c in CASES if c.pytrees], ids=lambda case: case.name)
def test_a_pytree_is_the_vector_of_its_entries(case):
    x = points(case)[1]
    split = jax.jit(operations)(case.make(1.3), {"a": x[0], "b": (x[1:3], x[3:][None])})
    for name, flat in evaluated(case.name).items():
        got = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(split[name])])
        assert_allclose(got, np.ravel(flat[1]), atol=1e-10)
