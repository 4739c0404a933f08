"""Every prox, projection, linear oracle and conjugate, against CVXPY and against differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from tests.catalogue import normal

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

STEP = 0.7
SIZES = (0.0, 0.8, 30.0)
"""Zero weight or radius; an ordinary one; one that holds every point, or shrinks it to 0."""
POSITIVE = (0.01, 0.8, 30.0)
W = np.array([2.0, 0.0, 1.0, 0.5, 1.0, 3.0])
FALLING = np.array([2.0, 1.5, 1.5, 1.0, 0.2, 0.0])
A = np.array([1.0, -2.0, 0.0, 0.5, 1.0, 1.0])
ROWS = np.stack([A, W, A + W])
GROUPS = np.array([5, 2, 5, 5, 9, 2])
Q = normal(0, 6, 3) @ normal(0, 6, 3).T


class Case(NamedTuple):
    make: Callable
    model: Callable
    """(u, t) ↦ a CVXPY expression, or a list of constraints, or a pair of the two."""
    shape: tuple = (6,)
    sizes: tuple = SIZES
    slow: bool = False


def groups(u, weights):
    return sum(w * cp.norm(u[g == GROUPS]) for g, w in zip((2, 5, 9), weights, strict=True))


def ordered(total_of_largest, weights):
    drops = -np.diff(weights, append=0)
    return sum(drop * total_of_largest(k + 1) for k, drop in enumerate(drops) if drop)


def distance(u, inside):
    v = cp.Variable(u.shape)
    return cp.norm(u - v), inside(v)


def psd(u):
    return [u == u.T, u >> 0]


CASES = {
    "L1": Case(lambda t: cx.L1(t * W), lambda u, t: t * cp.norm1(cp.multiply(W, u))),
    "SquaredL2": Case(cx.SquaredL2, lambda u, t: t / 2 * cp.sum_squares(u)),
    "L2": Case(cx.L2, lambda u, t: t * cp.norm(u)),
    "L2-weighted": Case(lambda t: cx.L2(t * W), lambda u, t: t * cp.norm(cp.multiply(W, u))),
    "LInf": Case(cx.LInf, lambda u, t: t * cp.norm_inf(u), slow=True),
    "LInf-weighted": Case(
        lambda t: cx.LInf(t * W), lambda u, t: t * cp.norm_inf(cp.multiply(W, u))
    ),
    "GroupL2": Case(lambda t: cx.GroupL2(t * W[:3], GROUPS), lambda u, t: t * groups(u, W[:3])),
    "GroupL2-rows": Case(
        lambda t: cx.GroupL2(t, [0, 1, 1]),
        lambda u, t: t * (cp.norm(u[0]) + cp.norm(u[1:], "fro")),
        (3, 2),
        slow=True,
    ),
    "SparseGroupL1": Case(
        lambda t: cx.SparseGroupL1(t * W[:3], GROUPS, l1=0.3 * W),
        lambda u, t: t * groups(u, W[:3]) + 0.3 * cp.norm1(cp.multiply(W, u)),
    ),
    "groups-in-an-elastic-net": Case(
        lambda t: cx.L1(0.3) + cx.GroupL2(t, GROUPS) + cx.SquaredL2(2.0),
        lambda u, t: 0.3 * cp.norm1(u) + groups(u, [t] * 3) + cp.sum_squares(u),
        slow=True,
    ),
    "SortedL1": Case(
        lambda t: cx.SortedL1(t * FALLING),
        lambda u, t: t * ordered(lambda k: cp.sum_largest(cp.abs(u), k), FALLING),
    ),
    "TotalVariation": Case(
        lambda t: cx.TotalVariation(t * W[:5]),
        lambda u, t: t * cp.norm1(cp.multiply(W[:5], cp.diff(u))),
    ),
    "TotalVariation-axis": Case(
        lambda t: cx.TotalVariation(t, axis=0),
        lambda u, t: t * cp.sum(cp.abs(u[1:] - u[:-1])),
        (3, 2),
        slow=True,
    ),
    "Nuclear": Case(cx.Nuclear, lambda u, t: t * cp.normNuc(u), (3, 4)),
    "Nuclear-weighted": Case(
        lambda t: cx.Nuclear(t * np.array([1.5, 0.5, 0.5])),
        lambda u, t: t * (cp.sigma_max(u) + cp.normNuc(u) / 2),
        (4, 3),
        slow=True,
    ),
    "NegativeEntropy": Case(lambda t: cx.NegativeEntropy(t * W), lambda u, t: -t * W @ cp.entr(u)),
    "entropy-on-a-simplex": Case(
        lambda t: cx.NegativeEntropy(t) + cx.Simplex(2.0),
        lambda u, t: (-t * cp.sum(cp.entr(u)), [cp.sum(u) == 2]),
        slow=True,
    ),
    "LogBarrier": Case(cx.LogBarrier, lambda u, t: -t * cp.sum(cp.log(u)), sizes=POSITIVE),
    "NegativeLogDet": Case(
        cx.NegativeLogDet, lambda u, t: -t * cp.log_det((u + u.T) / 2), (3, 3), POSITIVE
    ),
    "Linear": Case(lambda t: cx.Linear(t * A), lambda u, t: t * A @ u),
    "Quadratic": Case(
        lambda t: t * cx.Quadratic(Q, A),
        lambda u, t: t * (cp.sum_squares(normal(0, 6, 3).T @ u) / 2 + A @ u),
    ),
    "Box": Case(lambda t: cx.Box(-t * W, t), lambda u, t: [-t * W <= u, u <= t]),
    "NonNegative": Case(lambda t: cx.NonNegative(), lambda u, t: [u >= 0]),
    "LInfBall": Case(cx.LInfBall, lambda u, t: [cp.abs(u) <= t]),
    "Simplex": Case(cx.Simplex, lambda u, t: [u >= 0, cp.sum(u) == t]),
    "L1Ball": Case(cx.L1Ball, lambda u, t: [cp.norm1(u) <= t]),
    "L2Ball": Case(cx.L2Ball, lambda u, t: [cp.norm(u) <= t]),
    "Halfspace": Case(lambda t: cx.Halfspace(A, t), lambda u, t: [A @ u <= t]),
    "Hyperplane": Case(lambda t: cx.Hyperplane(A, t), lambda u, t: [A @ u == t]),
    "Affine": Case(
        lambda t: cx.Affine(ROWS, t * (ROWS @ W)), lambda u, t: [ROWS[:2] @ (u - t * W) == 0]
    ),
    "BoxSection": Case(
        lambda t: cx.BoxSection(-t * W, t, A, t / 2),
        lambda u, t: [-t * W <= u, u <= t, A @ u == t / 2],
    ),
    "orthant-and-equation": Case(
        lambda t: cx.NonNegative() + cx.Affine(A[None], jnp.ones(1) * t),
        lambda u, t: [u >= 0, A @ u == t],
        slow=True,
    ),
    "box-and-halfspace": Case(
        lambda t: cx.Box(-1, 0.5) + cx.Halfspace(A, t - 1),
        lambda u, t: [u >= -1, u <= 0.5, A @ u <= t - 1],
        slow=True,
    ),
    "capped-simplex": Case(
        lambda t: cx.Simplex(t) + cx.Box(None, t / 4),
        lambda u, t: [u >= 0, u <= t / 4, cp.sum(u) == t],
        slow=True,
    ),
    "SecondOrderCone": Case(lambda t: cx.SecondOrderCone(), lambda u, t: [cp.norm(u[1:]) <= u[0]]),
    "MonotoneCone": Case(lambda t: cx.MonotoneCone(), lambda u, t: [cp.diff(u) >= 0]),
    "PSDCone": Case(lambda t: cx.PSDCone(), lambda u, t: psd(u), (3, 3)),
    "Spectraplex": Case(cx.Spectraplex, lambda u, t: [*psd(u), cp.trace(u) == t], (3, 3)),
    "NuclearBall": Case(cx.NuclearBall, lambda u, t: [cp.normNuc(u) <= t], (4, 3)),
    "TransportPolytope": Case(
        lambda t: cx.TransportPolytope(t * np.array([1.0, 2, 3]), t * np.array([2.0, 0, 1, 3])),
        lambda u, t: [
            u >= 0,
            cp.sum(u, axis=1) == t * np.array([1.0, 2, 3]),
            cp.sum(u, axis=0) == t * np.array([2.0, 0, 1, 3]),
        ],
        (3, 4),
        slow=True,
    ),
    "Translated": Case(
        lambda t: cx.Translated(cx.L1Ball(t), A), lambda u, t: [cp.norm1(u - A) <= t]
    ),
    "Conjugate-of-a-norm": Case(
        lambda t: cx.Conjugate(cx.L1(t * W)), lambda u, t: [cp.abs(u) <= t * W]
    ),
    "Conjugate-of-a-cone": Case(
        lambda t: cx.Conjugate(cx.SecondOrderCone()),
        lambda u, t: [cp.norm(u[1:]) <= -u[0]],
        slow=True,
    ),
    "Conjugate-of-a-set": Case(lambda t: cx.Conjugate(cx.Simplex(t)), lambda u, t: t * cp.max(u)),
    "MoreauEnvelope": Case(
        lambda t: cx.MoreauEnvelope(cx.L1(), t),
        lambda u, t: cp.sum(cp.huber(u, t)) / (2 * t),
        sizes=POSITIVE,
    ),
    "Distance": Case(
        lambda t: cx.Distance(cx.LInfBall(t)), lambda u, t: distance(u, lambda v: [cp.abs(v) <= t])
    ),
}


EVERY_CASE = [
    pytest.param(case, id=name, marks=[pytest.mark.slow] * case.slow)
    for name, case in CASES.items()
]
OWN_DERIVATIVE = [
    n for n, case in CASES.items() if not case.slow or n.startswith(("entr", "Trans"))
]
"""The other cases are variants that run the code of these."""


def points(shape):
    """Two random points, then ties or repeated eigenvalues, a point inside the cones, the origin."""
    if len(shape) == 1:
        special = [[2.0, 2, -2, 0, 2, -2], [3.0, 0, 0, 1, 1, 1], [-1.0, 0, 0, 0, 0.1, 0.1]]
    else:
        left, right = (np.linalg.qr(normal(1, n, n))[0] for n in shape)
        count = min(shape)
        special = [
            left[:, :count] * np.array(values[:count]) @ right[:, :count].T
            for values in ([2.0, 2, -2], [0.4, 0.4, 0])
        ]
        special.append(np.ones(shape))
    return np.array([normal(2, *shape), 3 * normal(3, *shape), *special, np.zeros(shape)])


def on_grid(operation, case, x):
    """operation(f, point) for every size and every point, in one program."""

    def run(t):
        f = case.make(t)
        return jax.vmap(lambda point: operation(f, point))(x)

    return jax.device_get(jax.jit(jax.vmap(run))(np.array(case.sizes)))


def operations(f, x):
    u = f.project(x) if f.is_set else f.prox(x, STEP)
    out = {"prox": u, "value": f(u)}
    if f.is_set and f.bounded:
        vertex = f.lmo(x)
        out.update(vertex=vertex, at_vertex=f(vertex), support=f.conjugate(-x))
    return out


def solver(case, t, objective):
    """point ↦ the minimiser and the least value of the model plus objective(u, point)."""
    u, point = cp.Variable(case.shape), cp.Parameter(case.shape)
    model = case.model(u, t)
    if not isinstance(model, tuple):
        model = (0, model) if isinstance(model, list) else (model, [])
    problem = cp.Problem(cp.Minimize(model[0] + objective(u, point)), model[1])

    def solve(value):
        point.value = value
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return u.value, problem.value

    return solve


@pytest.mark.parametrize("case", EVERY_CASE)
def test_prox_and_linear_oracle_agree_with_cvxpy(case):
    x = points(case.shape)
    out = on_grid(operations, case, x)
    for i, t in enumerate(case.sizes):
        nearest = solver(case, t, lambda u, point: cp.sum_squares(u - point) / (2 * STEP))
        furthest = solver(case, t, lambda u, point: cp.sum(cp.multiply(u, point)))
        for j, point in enumerate(x):
            (u, least), ours, where = nearest(point), out["prox"][i, j], f"size {t}, point {j}"
            reached = out["value"][i, j] + np.sum((ours - point) ** 2) / (2 * STEP)
            # At a tie an interior-point solver has only half its digits in u, and all in the value.
            assert_allclose(ours, u, atol=5e-4, err_msg=where)
            assert_allclose(reached, least, rtol=1e-7, atol=1e-7, err_msg=where)
            if "vertex" in out:
                found = np.vdot(out["vertex"][i, j], point), -out["support"][i, j]
                assert_allclose(found, furthest(point)[1], rtol=1e-7, atol=1e-7, err_msg=where)
                assert out["at_vertex"][i, j] == 0, where


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN_DERIVATIVE)
def test_derivatives_are_finite_at_kinks_and_right_elsewhere(name):
    case = CASES[name]
    x, h = points(case.shape), 1e-6
    way, weights = normal(4, *case.shape), normal(5, *case.shape)

    def probe(x, t, step):
        f = case.make(t)
        u = f.prox(x, step)
        return jnp.vdot(weights, u), jnp.vdot(weights, f.subgradient(u)) + f.cost(u)

    def derivatives(*arguments):
        (value, _), pull_back = jax.vjp(probe, *arguments)
        return value, jax.vmap(pull_back)(tuple(jnp.eye(2)))

    run = jax.jit(derivatives)
    for t in case.sizes:
        for point in x:
            assert all(np.isfinite(u).all() for u in jax.tree.leaves(run(point, t, STEP))), (
                t,
                point,
            )
    for point in x[:2]:
        dx, dt, dstep = jax.tree.map(lambda u: u[0], run(point, 0.8, STEP)[1])
        ahead, behind = (run(point + d * way, 0.8 + d / 3, STEP + d / 5)[0] for d in (h, -h))
        assert_allclose(
            np.vdot(dx, way) + dt / 3 + dstep / 5, (ahead - behind) / (2 * h), atol=1e-6
        )
