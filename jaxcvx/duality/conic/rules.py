"""What each kind of function adds to the standard form.

A rule gets the function, the lowering, the function's argument and the factor in front of it. The
rule of a set returns the reader of its multiplier.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcvx.core import tree
from jaxcvx.core.function import Function
from jaxcvx.core.tree import Scalar, Tree
from jaxcvx.duality.conic.blocks import Blocks
from jaxcvx.duality.conic.constraint import ConeConstraint
from jaxcvx.duality.conic.lowering import Argument, Lowering, Reader
from jaxcvx.duality.conic.operators import ConstraintJacobian, Identity, OnColumns, diagonal_matrix
from jaxcvx.duality.conic.rows import Interval, Layout, SecondOrder, Semidefinite
from jaxcvx.functions.losses.classification import Hinge
from jaxcvx.functions.losses.loss import Loss
from jaxcvx.functions.losses.regression import LeastSquares
from jaxcvx.functions.losses.robust import AbsoluteError, Quantile
from jaxcvx.functions.max_affine import MaxAffine
from jaxcvx.functions.penalties.entrywise import Entrywise
from jaxcvx.functions.penalties.total_variation import TotalVariation
from jaxcvx.functions.penalties.vector_norms import L2, LInf
from jaxcvx.functions.penalties.weighted import spread
from jaxcvx.functions.polynomial import Linear, Quadratic
from jaxcvx.functions.sets.affine import Affine, Polyhedron
from jaxcvx.functions.sets.balls import L1Ball, L2Ball, Simplex
from jaxcvx.functions.sets.cones import PSDCone, SecondOrderCone
from jaxcvx.functions.sets.constraint import Equality, Inequality
from jaxcvx.functions.sets.halfspace import Halfspace, Hyperplane
from jaxcvx.linear import Dense, Operator, Sparse


class Rule(NamedTuple):
    add: Callable[..., Reader | None]
    plain: bool
    """Whether it serves a first-order method at least as well as the function's own prox."""


_RULES: dict[type, Rule] = {}


def rule_of(function: Function) -> Rule | None:
    """The rule of the function's class. A subclass that changes the formula inherits none."""
    for kind in type(function).__mro__:
        if kind in _RULES:
            return _RULES[kind]
        if vars(kind).keys() & {"__call__", "row_value", "project", "residuals"}:
            break
    return None


def _rule(*kinds: type, plain: bool = False) -> Callable[[Any], Any]:
    def register(add: Any) -> Any:
        _RULES.update(dict.fromkeys(kinds, Rule(add, plain)))
        return add

    return register


def times(matrix: Operator, u: Argument, form: Lowering) -> Argument:
    """matrix·u, where u is a vector or has columns."""
    _, *columns = u.layout.shapes[0]
    shape = matrix.shape[0], *columns
    if columns:
        matrix = OnColumns(matrix, math.prod(columns))
    return Argument(u.matrix.after(matrix, form.dtype), u.layout._replace(shapes=(shape,)))


def coefficients(u: Argument) -> Argument:
    """The first of the pair (coefficients, intercept), which is always x itself."""
    layout = Layout(jax.tree.structure(0), u.layout.shapes[:1])
    return Argument(Blocks.at(Identity(layout.size)), layout)


def predictions(loss: Loss, form: Lowering, u: Argument) -> Blocks:
    if not loss.intercept:
        return times(loss.X, u, form).matrix
    own, ones = coefficients(u), Dense(jnp.ones((loss.n_terms, 1), form.dtype))
    offsets = OnColumns(ones, math.prod(loss.outputs)) if loss.outputs else ones
    return times(loss.X, own, form).matrix + Blocks.at(offsets, own.size)


def _targets(loss: Loss) -> Any:
    """The targets of the loss less its offset, which Xx itself should match."""
    return loss.less_offset(loss.y)


def _column(form: Lowering, rows: int, place: int, value: float) -> Blocks:
    return Blocks.at(Dense(jnp.full((rows, 1), value, form.dtype)), place)


def _pattern(matrix: Any, form: Lowering) -> Operator:
    return Sparse.from_scipy(scipy.sparse.csr_array(matrix), form.dtype, None)


def _negated(matrix: Blocks, form: Lowering) -> Blocks:
    return matrix.after(Identity(matrix.shape[0], -1.0), form.dtype)


def _total(matrix: Blocks, form: Lowering) -> Blocks:
    return matrix.after(Dense(jnp.ones((1, matrix.shape[0]), form.dtype)), form.dtype)


def _scaled(factor: Scalar | None, value: Any) -> Any:
    return value if factor is None else factor * value


# Costs.


@_rule(Linear, plain=True)
def _linear(f: Linear, form: Lowering, u: Argument, factor: Scalar) -> None:
    form.linear(u.matrix, _scaled(factor, tree.flat(f.c)))


@_rule(Quadratic, plain=True)
def _quadratic(f: Quadratic, form: Lowering, u: Argument, factor: Scalar) -> None:
    form.linear(u.matrix, _scaled(factor, f.c))
    form.quadratic(u.matrix, f.Q, factor)
    if u is form.x and f.strong_convexity is not None:
        form.modulus = _scaled(factor, f.strong_convexity)


@_rule(Entrywise, plain=True)
def _entrywise(f: Entrywise, form: Lowering, u: Argument, factor: Scalar) -> Reader | None:
    single = u.layout.structure == jax.tree.structure(0)
    shape = u.layout.shapes[0] if single else u.size
    if f.l1 is not None:
        form.absolute(u.matrix, form.full(_scaled(factor, f.l1), shape))
    if f.l2 is not None:
        form.quadratic(u.matrix, form.full(_scaled(factor, f.l2), shape))
    if f.lower is None:
        return None
    read = form.between(u.matrix, form.full(f.lower, shape), form.full(f.upper, shape))
    return lambda y, w: u.layout.restore(read(y, w))


@_rule(LeastSquares, plain=True)
def _least_squares(f: Loss, form: Lowering, u: Argument, factor: Scalar) -> None:
    weights, target = _scaled(factor, f.weigh(jnp.ones_like(f.y))).ravel(), _targets(f).ravel()
    matrix = predictions(f, form, u)
    form.quadratic(matrix, weights)
    form.linear(matrix, -weights * target)
    form.offset += jnp.vdot(weights, target**2) / 2


def _kinked(f: Loss, form: Lowering, u: Argument, factor: Scalar, least: Any, most: Any) -> None:
    """A loss with the slope `least` below its target and `most` above."""
    weights = _scaled(factor, f.weigh(jnp.ones_like(f.y)))
    run = Interval(_targets(f), _targets(f), -least * weights, most * weights, equalities=False)
    read = form.rows(predictions(f, form, u), run)
    form.slopes.append(lambda y: jnp.clip(tree.ratio(read(y), weights), least, most))


@_rule(Hinge, plain=True)
def _hinge(f: Hinge, form: Lowering, u: Argument, factor: Scalar) -> None:
    _kinked(f, form, u, factor, jnp.minimum(-f.y, 0), jnp.maximum(-f.y, 0))


@_rule(AbsoluteError, Quantile, plain=True)
def _absolute(f: Quantile, form: Lowering, u: Argument, factor: Scalar) -> None:
    _kinked(f, form, u, factor, *f.slopes)


def _epigraph(form: Lowering, factor: Scalar | None, price: Scalar = 1) -> int:
    """Add a variable that costs factor·price, and say where it is."""
    place = form.variables(1)
    form.linear(Blocks.at(Identity(1), place), form.full(_scaled(factor, price), 1))
    return place


@_rule(MaxAffine)
def _max_affine(f: MaxAffine, form: Lowering, u: Argument, factor: Scalar) -> None:
    level = _column(form, len(f.b), _epigraph(form, factor), -1)
    form.at_most(times(f.A, u, form).matrix + level, -f.b)


def _weighted(f: L2 | LInf, form: Lowering, u: Argument) -> Blocks:
    weights = spread(f.weight, u.layout.restore(form.full(0, u.size)))
    return u.matrix.after(diagonal_matrix(weights), form.dtype)


@_rule(L2)
def _l2(f: L2, form: Lowering, u: Argument, factor: Scalar) -> None:
    rows = Blocks.stack([_column(form, 1, _epigraph(form, factor), -1), _weighted(f, form, u)])
    form.rows(rows, SecondOrder(jnp.zeros((1, 1 + u.size), form.dtype)))


@_rule(LInf)
def _l_inf(f: LInf, form: Lowering, u: Argument, factor: Scalar) -> None:
    level, entries = _column(form, u.size, _epigraph(form, factor), -1), _weighted(f, form, u)
    for side in (entries, _negated(entries, form)):
        form.at_most(side + level, 0)


@_rule(TotalVariation)
def _total_variation(f: TotalVariation, form: Lowering, u: Argument, factor: Scalar) -> None:
    place = np.arange(u.size)
    if f.axis is not None and len(u.layout.shapes) == 1:
        place = np.moveaxis(place.reshape(u.layout.shapes[0]), f.axis, -1)
    identity = scipy.sparse.eye_array(u.size, format="csr")
    jumps = _pattern(identity[place[..., 1:].ravel()] - identity[place[..., :-1].ravel()], form)
    weights = form.full(_scaled(factor, f.weight), place[..., 1:].shape)
    form.absolute(u.matrix.after(jumps, form.dtype), weights)


# Sets.


@_rule(Inequality, Equality, plain=True)
def _linearised(f: Inequality, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    """The tangents at the point that the lowering was given. An affine h is its own tangent."""
    point = u.matrix.matvec(form.point)
    residuals = f.residuals(u.layout.restore(point))
    slope = ConstraintJacobian(point, f, u.layout, (len(residuals), u.size))
    add = form.equal if f.equality else form.at_most
    return add(u.matrix.after(slope, form.dtype), slope.matvec(point) - residuals)


@_rule(Polyhedron, Affine, plain=True)
def _system(f: Polyhedron, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    return (form.equal if f.equality else form.at_most)(times(f.A, u, form).matrix, f.b)


@_rule(Halfspace, Hyperplane, plain=True)
def _one_row(f: Halfspace, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    row = u.matrix.after(Dense(tree.flat(f.a)[None]), form.dtype)
    return (form.equal if f.equality else form.at_most)(row, f.b)


@_rule(ConeConstraint, plain=True)
def _cones(f: ConeConstraint, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    return form.rows(times(f.A, u, form).matrix, *f.runs())


@_rule(Simplex)
def _simplex(f: Simplex, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    signs = form.between(u.matrix, form.full(0, u.size), form.full(jnp.inf, u.size))
    total = form.equal(_total(u.matrix, form), f.radius)
    return lambda y, w: u.layout.restore(signs(y, w) + total(y, w))


@_rule(L1Ball)
def _l1_ball(f: L1Ball, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    place = form.variables(u.size)
    sizes = Blocks.at(Identity(u.size, -1.0), place)
    up, down = (form.at_most(side + sizes, 0) for side in (u.matrix, _negated(u.matrix, form)))
    form.at_most(_total(Blocks.at(Identity(u.size), place), form), f.radius)
    return lambda y, w: u.layout.restore(up(y) - down(y))


@_rule(L2Ball)
def _l2_ball(f: L2Ball, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    offset = jnp.zeros((1, 1 + u.size), form.dtype).at[0, 0].set(f.radius)
    read = form.rows(Blocks.stack([Blocks((), (), (1, 0)), u.matrix]), SecondOrder(offset))
    return lambda y, w: u.layout.restore(read(y)[1:])


@_rule(SecondOrderCone)
def _second_order(f: Function, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    read = form.rows(_negated(u.matrix, form), SecondOrder(jnp.zeros((1, u.size), form.dtype)))
    return lambda y, w: u.layout.restore(-read(y))


@_rule(PSDCone)
def _semidefinite(f: Function, form: Lowering, u: Argument, factor: Scalar) -> Reader:
    order = u.layout.shapes[0][0]

    def mirrored(above: int, sign: float) -> Operator:
        """Rows of unit length that combine entry (i, j) with sign times entry (j, i)."""
        i, j = np.triu_indices(order, above)
        value, row = np.where(i == j, -0.5, -math.sqrt(0.5)), np.tile(np.arange(len(i)), 2)
        entries = np.append(value, sign * value), (row, np.append(i * order + j, j * order + i))
        return _pattern(scipy.sparse.coo_array(entries, shape=(len(i), u.size)), form)

    packed, skew = mirrored(0, 1), mirrored(1, -1)
    cone = Semidefinite(jnp.zeros((1, packed.shape[0]), form.dtype))
    symmetric = form.equal(u.matrix.after(skew, form.dtype), 0)
    definite = form.rows(u.matrix.after(packed, form.dtype), cone)

    def read(y: jax.Array, w: jax.Array) -> Tree:
        twist = skew.rmatvec(symmetric(y)) if order > 1 else 0
        return u.layout.restore(packed.rmatvec(definite(y)) + twist)

    return read
