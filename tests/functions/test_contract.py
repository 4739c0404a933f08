"""What every function in the catalogue must satisfy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.core.module import modules
from tests.catalogue import collect, normal

CASES = collect("FUNCTIONS")
every_function = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
STEP = 0.7


def points(case, count=12):
    """Random points of several sizes, and the origin, where the kinks are."""
    raw = [normal(seed, *case.shape) * 3.0 ** (seed % 3 - 1) for seed in range(count - 1)]
    return jnp.stack([case.point(v) for v in [*raw, np.zeros(case.shape)]])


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


def inner(a, b):
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def test_every_exported_function_is_listed():
    listed = {type(node) for case in CASES for node in modules(case.make(1.0))}
    exported = [getattr(cx, name) for name in cx.__all__]
    kinds = {k for k in exported if isinstance(k, type) and issubclass(k, cx.Function)}
    assert kinds - listed == {cx.Function}


@every_function
def test_convex_analysis_holds(case):
    f, x = case.make(1.3), np.asarray(points(case))
    out = jax.device_get(jax.jit(jax.vmap(operations, (None, 0)))(f, x))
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
def test_traced_numbers_and_float32_give_the_same(case):
    x, traces = points(case, 3)[1], []

    @jax.jit
    def run(f, x):
        traces.append(None)
        return operations(f, x)

    wanted = [run(case.make(t), x) for t in (0.6, 1.3)]
    assert len(traces) == 1 or "Autodiff" in case.name or "FiniteSum" in case.name
    swept = jax.jit(jax.vmap(lambda t: operations(case.make(t), x.astype("float32"))))
    got = swept(jnp.array([0.6, 1.3]))
    for name in ("inside", "value"):
        assert got[name].dtype == np.float32
        assert_allclose(got[name], [out[name] for out in wanted], rtol=2e-3, atol=2e-3)


@every_function
def test_no_derivative_is_nan_at_a_kink(case):
    f, x = case.make(1.3), points(case, 2)

    def probe(x):
        inside = f.prox(x, STEP) if f.supports("prox") else x
        return jnp.sum(inside) + jnp.sum(f.subgradient(inside)) + f.cost(inside)

    assert np.isfinite(jax.jit(jax.vmap(jax.grad(probe)))(x)).all()


@pytest.mark.parametrize("case", [c for c in CASES if c.pytrees], ids=lambda case: case.name)
def test_a_pytree_is_the_vector_of_its_entries(case):
    f, x = case.make(1.3), points(case, 3)[1]
    run = jax.jit(
        lambda x: (operations(f, x), operations(f, {"a": x[0], "b": (x[1:3], x[3:][None])}))
    )
    flat, split = run(x)
    for name in flat:
        got = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(split[name])])
        assert_allclose(got, np.ravel(flat[name]), atol=1e-10)
