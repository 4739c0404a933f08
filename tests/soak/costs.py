"""Costs. Each is drawn so that its subgradient at the term's point cancels that of the term."""

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxcvx as cx
from tests.soak.parts import Cost, Part, power

ROWS = 24
TAU = 0.25
ENDLESS = 0.25
"""The share of piecewise-linear costs that fall for ever, where the term allows that."""


def _shares(rng, slopes, intercept):
    """Row weights that sum to 1. With an intercept, the weighted slopes must cancel."""
    weights = power(rng, -0.5, 0.5, ROWS)
    if intercept:
        weights[slopes > 0] *= -(weights @ np.minimum(slopes, 0)) / (
            weights @ np.maximum(slopes, 0)
        )
    return weights / weights.sum()


def _steered(X, pull, gradient):
    """X, changed in one direction so that Xᵀ·pull is the gradient."""
    return X + np.outer(pull, gradient - pull @ X) / (pull @ pull)


def _linear_model(rng, units, term, make, row, X, y, shares, intercept, data, worth):
    """`row(z, y)` is the loss and its slope. An intercept makes up for columns that are off centre."""
    shift = intercept * rng.normal(size=len(term.u)) * power(rng, -1, 3.2 if units.raw else 1.5)
    level = 0
    if units.raw and intercept and make in (cx.LeastSquares, cx.Huber):
        level = rng.choice([0, power(rng, 0, 3.5)])
    X, y, weights, c = units.rounded(
        data * (X + shift) / units.length, data * (y + level), shares, units.objective
    )
    whole = np.column_stack([X, np.ones(ROWS)]) if intercept else X
    shares = weights / weights.sum(dtype=np.longdouble)

    def value(x):
        losses, slopes = row(whole @ x, y)
        sizes = abs(whole) @ abs(x) + abs(y)
        blurred = abs(row(whole @ x + np.finfo(units.dtype).eps * sizes, y)[1] - slopes)
        return c * (shares @ losses), c * (shares @ (abs(losses) + (abs(slopes) + blurred) * sizes))

    slope = c * (shares * abs(row(np.zeros(ROWS), y)[1])) @ abs(whole)
    part = Part(float(c) * make(X, y, weights=weights, intercept=intercept), value)
    return Cost(
        part, worth * units.objective, slope, data * (level - shift @ term.u) if intercept else None
    )


def _regression(rng, units, term, intercept, make, row, residuals, slopes, noise, degree):
    """The residuals are `noise` times those given, and the slopes `noise`^(degree − 1) times."""
    shares, strength = _shares(rng, slopes, intercept), power(rng, -2, 0)
    X = _steered(units.matrix(rng, ROWS), shares * slopes, -strength * term.normal)
    y, worth = X @ term.u + noise * residuals, strength * noise ** (degree - 1) * units.data**degree
    return _linear_model(rng, units, term, make, row, X, y, shares, intercept, units.data, worth)


def _residuals(rng):
    return np.resize([1, -1], ROWS) * rng.exponential(size=ROWS)


def _square(z, y):
    return (z - y) ** 2 / 2, z - y


def squares(rng, units, term, intercept=False, make=cx.LeastSquares):
    """Some fits are good, and some exact."""
    r, noise = _residuals(rng), rng.choice([1, power(rng, -5, 0), 0], p=[0.5, 0.4, 0.1])
    return _regression(rng, units, term, intercept, make, _square, r, -r, noise, 2)


def _mean_square(x, X, y, weights):
    return weights @ (X @ x - y) ** 2 / 2


def own_squares(rng, units, term):
    """The same as the user's own code, of which the library knows neither units nor a floor."""

    def make(X, y, weights, intercept):
        return cx.Autodiff(_mean_square, X, y, weights, convex=True)

    return squares(rng, units, term, make=make)


def _row_residual(x, row):
    return jnp.sqrt(row[2]) * (row[0] @ x - row[1])


def residuals(rng, units, term):
    """The same as a sum of squared residuals, with the factor in the weights."""

    def make(X, y, weights, intercept):
        data = X, y, weights * np.asarray(units.objective, units.dtype)
        return cx.NonlinearLeastSquares(_row_residual, data=data, convex=True)

    cost = squares(rng, units, term, make=make)
    return cost._replace(part=cost.part._replace(function=cost.part.function.function))


def huber(rng, units, term, intercept=False):
    r, noise = _residuals(rng), power(rng, -3, 0)
    delta = float(units.rounded(noise * units.data)[0])

    def row(z, y):
        slope = np.clip(z - y, -delta, delta)
        return slope * (z - y - slope / 2), slope

    def make(X, y, **options):
        return cx.Huber(X, y, delta=delta, **options)

    return _regression(rng, units, term, intercept, make, row, r, -np.clip(r, -1, 1), noise, 2)


def quantile(rng, units, term, intercept=False):
    r = _residuals(rng) * (np.arange(ROWS) >= rng.integers(0, 8))
    slopes = np.where(r == 0, rng.uniform(-TAU, 1 - TAU, ROWS), (r < 0) - TAU)

    def row(z, y):
        return np.maximum(TAU * (y - z), (TAU - 1) * (y - z)), (z > y) - TAU

    def make(X, y, **options):
        return cx.Quantile(X, y, tau=TAU, **options)

    return _regression(rng, units, term, intercept, make, row, r, slopes, power(rng, -3, 0), 1)


def _predictions(rng, units, term):
    """A centred X, and z = Xu of a size near 1."""
    X = units.matrix(rng, ROWS)
    X -= X.mean(axis=0)
    X *= power(rng, -0.5, 0.5) / np.std(X @ term.u)
    return X, X @ term.u


def _with_slopes(rng, units, term, intercept, make, row, X, y, slopes):
    """Where y ties the slopes to z, the term gets the one strength at which steering keeps z."""
    shares = _shares(rng, slopes, intercept)
    strength = -(shares * slopes) @ X @ term.u / (term.normal @ term.u)
    assert strength > 0
    X = _steered(X, shares * slopes, -strength * term.normal)
    return _linear_model(rng, units, term, make, row, X, y, shares, intercept, 1.0, strength)


def logistic(rng, units, term, intercept=False):
    def row(z, y):
        return np.logaddexp(0, -y * z), -y * expit(-y * z)

    X, z = _predictions(rng, units, term)
    y = np.sign(z) * np.where(abs(z) == abs(z).min(), rng.choice([-1, 1]), 1)
    return _with_slopes(rng, units, term, intercept, cx.Logistic, row, X, y, row(z, y)[1])


def poisson(rng, units, term, intercept=False):
    def row(z, y):
        return np.exp(z) - y * z, np.exp(z) - y

    X, z = _predictions(rng, units, term)
    y = np.exp(z) * (1 + rng.uniform(0.1, 1, ROWS) * np.tanh(z))
    return _with_slopes(rng, units, term, intercept, cx.Poisson, row, X, y, row(z, y)[1])


def hinge(rng, units, term, intercept=False):
    def row(z, y):
        return np.maximum(1 - y * z, 0), -y * (y * z < 1 + 1e-4)

    X, z = _predictions(rng, units, term)
    y, kinks = np.sign(z), [z.argmin(), z.argmax()]
    slopes = -y * (abs(z) < 1)
    X[kinks] /= abs(z[kinks, None])
    slopes[kinks] = -y[kinks] * rng.uniform(0.1, 1, 2)
    return _with_slopes(rng, units, term, intercept, cx.Hinge, row, X, y, slopes)


def quadratic(rng, units, term):
    """Q may be singular."""
    root = units.matrix(rng, rng.choice([ROWS, len(term.u) - 2], p=[0.8, 0.2]))
    Q, strength = root.T @ root / len(root), power(rng, -3, 1)
    c = units.objective * (-strength * term.normal - Q @ term.u) / units.length
    Q, c = units.rounded(units.objective * Q / np.outer(units.length, units.length), c)

    def value(x):
        return x @ (Q @ x / 2 + c), abs(x) @ (abs(Q) @ abs(x) + abs(c))

    return Cost(Part(cx.Quadratic(Q, c), value), units.objective * strength, abs(c))


def _tilted(rng, term, slopes):
    """The slopes, or else slopes that all fall along the term's ray; and which it is."""
    if term.ray is None or rng.random() > ENDLESS:
        return slopes, False
    ray = term.ray / np.linalg.norm(term.ray)
    return slopes - (np.max(slopes @ ray) + power(rng, -1, 0)) * ray, True


def linear(rng, units, term):
    c, endless = _tilted(rng, term, -term.normal)
    (c,) = units.rounded(units.objective * c / units.length)
    part = Part(cx.Linear(c), lambda x: (c @ x, abs(c) @ abs(x)))
    return Cost(part, units.objective, abs(c), endless=endless)


def _pieces(rng, units, term, count):
    """Slopes, and heights at u, of which the highest have a mean slope that cancels the term's."""
    active = np.arange(count) < rng.integers(2, len(term.u) + 2)
    shares = active * power(rng, -1, 0, count)
    A = _steered(units.matrix(rng, count), shares / shares.sum(), -term.normal)
    level = rng.choice([0, rng.normal(), 100 * rng.normal()], p=[0.15, 0.7, 0.15])
    return *_tilted(rng, term, A), level - ~active * power(rng, -2, 1, count)


def max_affine(rng, units, term):
    A, endless, heights = _pieces(rng, units, term, ROWS)
    A, b = units.rounded(
        units.objective * A / units.length, units.objective * (heights - A @ term.u)
    )

    def value(x):
        return np.max(A @ x + b), np.max(abs(A) @ abs(x) + abs(b))

    return Cost(Part(cx.MaxAffine(A, b), value), units.objective, abs(A).mean(0), endless=endless)


def max_eigenvalue(rng, units, term):
    """Those pieces on the diagonal, other entries that vanish at u, and then a rotation."""
    order = len(term.u) + 2
    slopes, endless, heights = _pieces(rng, units, term, order)
    A = np.triu(rng.normal(size=(len(term.u), order, order)), 1) * (not endless)
    A += slopes.T[:, :, None] * np.eye(order)
    turn = np.linalg.qr(rng.normal(size=(order, order)))[0]
    C, A = np.diag(heights) - np.tensordot(term.u, A, 1), A / units.length[:, None, None]
    C, A = (units.objective / 2 * turn @ M @ turn.T for M in (C, A))
    C, A = units.rounded(C + C.T, A + A.swapaxes(1, 2))

    def value(x):
        size = np.linalg.norm(abs(C) + np.tensordot(abs(x), abs(A), 1))
        return np.linalg.eigvalsh((C + np.tensordot(x, A, 1)).astype(float))[-1], size

    part = Part(cx.MaxEigenvalue(C, A), value)
    return Cost(part, units.objective, abs(A).max((1, 2)), endless=endless)


def nothing(rng, units, term):
    """Any feasible point is a minimiser."""
    return Cost(Part(None), 0.0, 0 * term.u)


BLACK_BOXES = own_squares, residuals, quantile, hinge, max_affine, max_eigenvalue
"""These may be judged by the plain norm of a subgradient, and not in the units of each column."""
