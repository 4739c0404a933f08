"""Penalties and sets. Each draws a minimiser, and a subgradient of its own there."""

import jax.numpy as jnp
import numpy as np
from numpy.linalg import norm

import jaxcvx as cx
from tests.soak.parts import Part, Term, power


def _sparse_point(rng, size):
    """Entries 0 and 1 are in use, and entry 2 is not."""
    used = rng.random(size) < min(0.5, 4 / size)
    used[:3] = True, True, False
    return rng.normal(size=size) * used


def _sign(rng, u):
    return np.where(u == 0, rng.uniform(-1, 1, len(u)), np.sign(u))


def _twice(value):
    return value, value


def _priced(prices, excess):
    """A set has the value 0, but rounding its numbers moves the optimum by their prices."""
    return lambda x: (0.0, np.sum(prices * excess(x)[1]))


def free(rng, units):
    u, ray = rng.normal(size=(2, len(units.length)))
    return Term(u, 0 * u, lambda worth: Part(None), ray)


def _net(rng, units, l1, l2, make):
    u = _sparse_point(rng, len(units.length))

    def part(worth):
        a, b = units.rounded(worth * l1 / units.length, worth * l2 / units.length**2)
        return Part(make(a, b), lambda x: _twice(a @ abs(x) + b @ x**2 / 2))

    return Term(u, l1 * _sign(rng, u) + l2 * u, part)


def _weights(rng, units):
    """In a third of the draws, the first entry is not penalised."""
    weights = power(rng, -0.5, 0.5, len(units.length))
    weights[0] *= rng.random() > 1 / 3
    return weights


def lasso(rng, units):
    return _net(rng, units, _weights(rng, units), 0, lambda a, b: cx.L1(a))


def ridge(rng, units):
    return _net(rng, units, 0, _weights(rng, units), lambda a, b: cx.SquaredL2(b))


def net(rng, units):
    l2 = power(rng, -6, 0) * (rng.random() < 0.7)
    return _net(rng, units, _weights(rng, units), l2, lambda a, b: cx.L1(a) + cx.SquaredL2(b))


def groups(rng, units):
    """Pairs of entries."""
    size = len(units.length)
    u = rng.normal(size=(size // 2, 2)) * (np.arange(size // 2) % 3 != 1)[:, None]
    lengths = norm(u, axis=1, keepdims=True)
    normal = np.where(lengths > 0, u / np.maximum(lengths, 1e-300), rng.uniform(-0.7, 0.7, u.shape))

    def part(worth):
        (weight,) = units.rounded(worth / units.length[0])
        function = cx.GroupL2(weight, np.arange(size) // 2)
        return Part(function, lambda x: _twice(weight * norm(x.reshape(-1, 2), axis=1).sum()))

    return Term(u.ravel(), normal.ravel(), part)


def _bounds(units, lower, upper):
    lower, upper = units.rounded(*(np.clip(u * units.length, -1e35, 1e35) for u in (lower, upper)))

    def excess(x):
        return np.maximum(lower - x, x - upper), units.length * max(1, norm(x / units.length))

    return Part(cx.Box(lower, upper), excess=excess)


def _no_limit(rng, size):
    """In half of the draws, what to add to about half of some bounds that do not bind."""
    huge = rng.choice([1e9, 1e12, 1e15, 1e20, 1e30])
    return np.where(rng.random(size) < 0.5, huge, 0) * (rng.random() < 0.5)


def box(rng, units):
    """The bounds that do not bind may be very far away."""
    u = rng.normal(size=len(units.length))
    binds = _sparse_point(rng, len(u)) != 0
    far = abs(u) + power(rng, -1, rng.choice([1, 6]), len(u)) + _no_limit(rng, len(u))
    lower, upper = np.where(binds & (u < 0), u, -far), np.where(binds & (u > 0), u, far)
    normal = binds * np.sign(u) * power(rng, -2, 0, len(u))
    return Term(u, normal, lambda worth: _bounds(units, lower, upper))


def _ball(kind, units, u, normal, radius, beyond):
    (radius,) = units.rounded(radius * units.length[0])

    def excess(x):
        return np.atleast_1d(beyond(x, radius)), np.atleast_1d(radius + abs(x).sum())

    def part(worth):
        return Part(
            kind(radius), _priced(worth * abs(normal).max() / units.length[0], excess), excess
        )

    return Term(u, normal, part)


def l2_ball(rng, units):
    u = rng.normal(size=len(units.length))
    return _ball(cx.L2Ball, units, u, u / norm(u), norm(u), lambda x, r: norm(x) - r)


def l1_ball(rng, units):
    u = _sparse_point(rng, len(units.length))
    return _ball(cx.L1Ball, units, u, _sign(rng, u), norm(u, 1), lambda x, r: norm(x, 1) - r)


def simplex(rng, units):
    u = abs(_sparse_point(rng, len(units.length)))
    normal = 1 - (u == 0) * rng.exponential(size=len(u))
    return _ball(cx.Simplex, units, u, normal, u.sum(), lambda x, r: max(abs(x.sum() - r), -min(x)))


def _rows(kind, rng, units, A, b, prices):
    digits = rng.choice([0, 3, 8 if units.dtype == "float64" else 4])
    scales = units.rows * power(rng, -digits / 2, digits / 2, len(b))
    lengths = scales * norm(A, axis=1)
    A, b = units.rounded(scales[:, None] * A / units.length, np.minimum(scales * b, 1e35))

    def excess(x):
        amounts = abs(A @ x - b) if kind is cx.Affine else A @ x - b
        # The size of a row is ‖a‖·‖x‖ + |b|, with the units of the entries taken out.
        return amounts, lengths * max(1, norm(x / units.length)) + abs(b)

    return lambda worth: Part(kind(A, b), _priced(worth * abs(prices) / scales, excess), excess)


def affine(rng, units):
    u, A, prices = rng.normal(size=len(units.length)), units.matrix(rng, 3), rng.normal(size=3)
    return Term(u, prices @ A, _rows(cx.Affine, rng, units, A, A @ u, prices))


def polyhedron(rng, units):
    """Some rows bind, some of those at no price. It may be flat, and it may be empty."""
    size = len(units.length)
    (u, ray), A = rng.normal(size=(2, size)), units.matrix(rng, size + 4)
    A *= -np.sign(A @ ray)[:, None]
    binds = np.arange(len(A)) < rng.integers(2, size + 2)
    prices = binds * power(rng, -2, 0, len(A)) * (np.arange(len(A)) != 2)
    b = A @ u + ~binds * power(rng, -2, 1, len(A))
    b += ~binds * _no_limit(rng, len(A))
    shape = rng.choice(["open", "thin", "empty"], p=[0.65, 0.15, 0.2])
    if shape != "open":
        room = power(rng, -3, 0) if shape == "thin" else -power(rng, -0.5, 0.5)
        A[-1], b[-1], ray = -A[0] - A[1], room - b[0] - b[1], None
    return Term(
        u, prices @ A, _rows(cx.Polyhedron, rng, units, A, b, prices), ray, shape == "empty"
    )


def polytope(rng, units):
    """A polyhedron within a box that does not bind."""
    term = polyhedron(rng, units)
    reach = abs(term.u) + power(rng, -1, 1, len(term.u)) + _no_limit(rng, len(term.u))

    def part(worth):
        rows, bounds = term.part(worth), _bounds(units, -reach, reach)

        def excess(x):
            return tuple(map(np.concatenate, zip(rows.excess(x), bounds.excess(x), strict=True)))

        return Part(rows.function + bounds.function, rows.value, excess)

    return term._replace(part=part, ray=None)


def ellipsoid(rng, units):
    """‖Ax − b‖² ≤ level, as the user's own inequality."""
    size = len(units.length)
    u, A, way = rng.normal(size=size), units.matrix(rng, size), rng.normal(size=size)
    root, normal = np.sqrt(units.rows), way @ A
    A, b, level = units.rounded(
        root * A / units.length, root * (A @ u - way), units.rows * way @ way
    )
    on_device = [jnp.asarray(v) for v in (A, b, level)]

    def h(x):
        return jnp.sum((on_device[0] @ x - on_device[1]) ** 2) - on_device[2]

    def excess(x):
        r = A @ x - b
        return (r @ r - level)[None], (level + 2 * abs(r) @ (abs(A) @ abs(x) + abs(b)))[None]

    def part(worth):
        return Part(cx.Inequality(h, convex=True), _priced(worth / units.rows, excess), excess)

    return Term(u, normal, part)


ROUND = groups, l2_ball, l1_ball, simplex
"""These need one unit of length for all entries."""
ROWS = affine, polyhedron, polytope
"""These get units of length that lie further apart."""
