"""What the constructor of every function and set does with bad numbers, and with plain ones."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx
from jaxcvx.core.module import is_valid

MATRIX, PAIR, TRIPLE = [[1, 0, 1], [0, 1, 1]], [1, 0], [1, 1, 0]
DATA = {"X": MATRIX, "y": PAIR, "weights": [1, 1]}
ROWS, WEIGHT, RADIUS = {"A": MATRIX, "b": PAIR}, {"weight": TRIPLE}, {"radius": 1}
NON_NEGATIVE = {"weight", "weights", "radius", "l1", "tau", "delta", "smoothing", "smoothness"}
NON_NEGATIVE |= {"lipschitz", "rows", "columns", "factor"}
NO_WEIGHT = ({"weights": [0, 0]}, "weights are all zero")


class Case(NamedTuple):
    good: dict
    """Sound arguments. All are 0 or 1 where they can be, so that booleans say the same."""
    more: tuple = ()
    """Faults of its own: changed arguments, and what the error says."""
    make: Callable | None = None
    shape: tuple = (3,)


def product(x, row):
    return x @ row.astype(x.dtype)


def one_norm(x):
    return jnp.sum(abs(x)), jnp.sign(x)


def on_l1(rule):
    return Case(WEIGHT, make=lambda weight: rule(cx.L1(weight)))


def empty(**changes):
    return changes, "the set is empty"


def labels(**options):
    return Case(DATA, (NO_WEIGHT, ({"y": [1, 2.5]}, r"\by\b.*(label|0/1)")), **options)


CASES = {
    "LeastSquares": Case(DATA, (NO_WEIGHT,)),
    "AbsoluteError": Case(DATA, (NO_WEIGHT,)),
    "Huber": Case(DATA | {"delta": 1}, (({"delta": 0}, "delta must be positive"),)),
    "Quantile": Case(DATA | {"tau": 0.5}, (({"tau": 1}, "tau must be .* below 1"),)),
    "Poisson": Case(DATA, (({"y": [1, -1]}, "y must be non-negative"),)),
    "Tweedie": Case(
        DATA | {"power": 1},
        (({"power": 3}, "from 1 to 2"), ({"y": [1, 0], "power": 2}, "positive")),
    ),
    "NegativeBinomial": Case(
        DATA | {"dispersion": 1}, (({"y": [1, -1]}, "y must be non-negative"),)
    ),
    "RowLoss": Case(DATA | {"offset": [1, 0]}, make=partial(cx.RowLoss, lambda z, y: (z - y) ** 2)),
    "Logistic": labels(),
    "Hinge": labels(),
    "SquaredHinge": labels(),
    "Softmax": labels(make=partial(cx.Softmax, n_classes=2), shape=(3, 2)),
    **dict.fromkeys(["L1", "SquaredL2", "L2", "LInf", "NegativeEntropy"], Case(WEIGHT)),
    "SortedL1": Case(WEIGHT, (({"weight": [0, 1, 1]}, "weight must not increase"),)),
    "Nuclear": Case({"weight": PAIR}, shape=(3, 2)),
    "TotalVariation": Case({"weight": PAIR}),
    "GroupL2": Case({"weight": PAIR}, make=partial(cx.GroupL2, groups=[0, 0, 1])),
    "SparseGroupL1": Case(
        {"weight": PAIR, "l1": TRIPLE}, make=partial(cx.SparseGroupL1, groups=[0, 0, 1])
    ),
    "LogBarrier": Case({"weight": [1, 1, 1]}, ((WEIGHT, "weight must be positive"),)),
    "NegativeLogDet": Case({"weight": 1}, shape=(2, 2)),
    "Linear": Case({"c": TRIPLE}),
    "Quadratic": Case(
        {"Q": [[1, 0], [0, 1]], "c": PAIR}, (({"Q": [[0, 1], [1, 0]]}, "indefinite Q"),), shape=(2,)
    ),
    "MaxAffine": Case(ROWS),
    "SmoothMaxAffine": Case(ROWS | {"smoothing": 1}),
    "Box": Case(
        {"lower": [0, 0, 0], "upper": TRIPLE},
        (empty(lower=[0, 0, 1]), empty(lower=[np.inf] * 3, upper=[np.inf] * 3)),
    ),
    "BoxSection": Case(
        {"lower": [0, 0, 0], "upper": TRIPLE, "a": TRIPLE, "b": 1}, (empty(b=3), empty(b=-1))
    ),
    **dict.fromkeys(["Simplex", "L1Ball", "L2Ball", "LInfBall"], Case(RADIUS)),
    **dict.fromkeys(["NuclearBall", "Spectraplex"], Case(RADIUS, shape=(2, 2))),
    "Halfspace": Case({"a": TRIPLE, "b": 1}, (empty(a=[0, 0, 0], b=-1),)),
    "Hyperplane": Case({"a": TRIPLE, "b": 1}, (empty(a=[0, 0, 0]),)),
    "Affine": Case(ROWS, (empty(A=[TRIPLE, TRIPLE]),)),
    "Polyhedron": Case(ROWS, (empty(A=[TRIPLE, [0, 0, 0]], b=[1, -1]),)),
    "TransportPolytope": Case(
        {"rows": [1, 0, 0], "columns": PAIR}, (empty(rows=TRIPLE),), shape=(3, 2)
    ),
    "Inequality": Case(
        {"constant": 0}, (empty(constant=1),), lambda constant: cx.Inequality(cx.L2() + constant)
    ),
    "Equality": Case({"c": TRIPLE}, make=lambda c: cx.Equality(cx.Linear(c))),
    "Autodiff": Case({"smoothness": 1}, make=partial(cx.Autodiff, jnp.sum)),
    "Oracle": Case({"lipschitz": 1}, make=partial(cx.Oracle, one_norm)),
    "FiniteSum": Case({"data": MATRIX}, make=partial(cx.FiniteSum, product)),
    "MaxEigenvalue": Case(
        {"C": [[1, 0], [0, 1]], "A": [[[0, 1], [1, 1]]]},
        (({"C": [[1, 1], [0, 1]]}, "C must be symmetric"),),
        shape=(1,),
    ),
    "Translated": Case({"centre": TRIPLE}, make=partial(cx.Translated, cx.L1())),
    "MoreauEnvelope": Case({"smoothing": 1}, make=partial(cx.MoreauEnvelope, cx.L1())),
    "Distance": Case(RADIUS, make=lambda radius: cx.Distance(cx.L2Ball(radius))),
    "Conjugate": on_l1(cx.Conjugate),
    "Separable": on_l1(cx.Separable),
    "Maximum": on_l1(partial(cx.Maximum, cx.L2())),
    "factor * f": Case({"factor": 1}, make=lambda factor: factor * (cx.L1() + cx.L2Ball())),
    "f @ A": Case({"A": MATRIX}, make=lambda A: cx.L1([1, 2]) @ A),
}


def faults(name, case):
    """The changed arguments, and a pattern for the argument and the cause in the error."""
    yield from case.more
    for argument, good in case.good.items():
        spoilers = {np.nan: "NaN|nan", 1j: "complex"}
        if argument == "b" and name in ("Halfspace", "Polyhedron"):
            spoilers[-np.inf] = "-inf"
        elif argument not in ("lower", "upper"):
            spoilers[np.inf] = "inf"
        if argument in NON_NEGATIVE:
            spoilers[-1.0] = "non-negative|positive"
        for entry, cause in spoilers.items():
            bad = np.array(good, type(entry))
            bad.flat[-1] = entry
            yield {argument: bad}, rf"\b{argument}\b.*({cause})"
        yield {argument: "one"}, rf"\b{argument}\b.*number"
        if name != "FiniteSum":  # whose one array may have any number of rows
            longer = [*good, good[-1]] if isinstance(good, list) else [good, good]
            named = "|".join([*case.good, "x0"])
            yield {argument: longer}, rf"\b({named})\b.*(shape|rows|entries)"


def test_every_function_that_takes_numbers_is_listed():
    plain = {"NonNegative", "SecondOrderCone", "PSDCone", "MonotoneCone", "Loss"}
    assert set(cx.functions.__all__) - plain <= CASES.keys()


@pytest.mark.parametrize("name", CASES)
def test_a_fault_is_named_or_marks_its_lane_alone_and_plain_numbers_work(name):
    case = CASES[name]
    make, x = case.make or getattr(cx, name), np.ones(case.shape)

    lanes = [case.good]
    for changes, message in faults(name, case):
        with pytest.raises((TypeError, ValueError), match=message):
            cx.solve(make(**case.good | changes), cx.Subgradient(), x)
        if all(np.shape(v) == np.shape(case.good[k]) and is_real(v) for k, v in changes.items()):
            lanes.append(case.good | changes)

    stacked = {k: np.array([lane[k] for lane in lanes], float) for k in case.good}
    valid = jax.jit(jax.vmap(lambda arguments: is_valid(make(**arguments))))(stacked)
    assert valid.tolist() == [True] + [False] * (len(lanes) - 1)

    def numbers(convert):
        f = make(**{k: v if isinstance(v, float) else convert(v) for k, v in case.good.items()})
        assert jax.eval_shape(f, x).dtype == np.float64
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(f)])

    wanted = numbers(partial(np.array, dtype=float))
    for convert in (lambda v: v, np.array, partial(np.array, dtype=bool)):
        assert_allclose(numbers(convert), wanted)


def is_real(value):
    return np.asarray(value).dtype.kind in "fi"


def test_a_marked_lane_ends_invalid_and_the_others_are_solved():
    def build(lane):
        target, weight, upper = lane
        return cx.LeastSquares([[1, 0], [0, 2]], target) + cx.L1(weight) + cx.Box(0, upper)

    targets = np.array([[3, 4], [3, np.nan], [3, 4], [3, 4]])
    grid = {"lane": (targets, np.array([0.5, 0.5, -1, 0.5]), np.array([5, 5, 5, -1]))}
    with pytest.warns(cx.ConvergenceWarning, match="3 of 4 lanes"):
        sols = cx.sweep(lambda lane: (build(lane), cx.ProximalGradient(0.5)), grid, tol=1e-12)
    assert sols.status.tolist() == [cx.Status.CONVERGED] + [cx.Status.INVALID] * 3
    assert_allclose(sols.x[0], [2, 1.75], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.LeastSquares(np.zeros((0, 2)), []), "X has no rows"),
        (lambda: cx.MaxAffine(np.zeros((0, 2)), []), "A has no rows"),
        (lambda: cx.MaxAffine([[1, 2], [3]], [0, 0]), "A must be an array of numbers"),
        (lambda: cx.FiniteSum(product, (MATRIX, TRIPLE)), "data needs the same number of rows"),
        (lambda: cx.Linear(None), "c holds no array"),
        (lambda: cx.Linear(TRIPLE)([1.0]), r"needs x of shape \[3\]"),
        (lambda: cx.Halfspace(None, 1), "a holds no array"),
        (lambda: cx.GroupL2(1.0, [0, 0.5]), "groups must hold one integer label"),
        (lambda: cx.GroupL2(1.0), "groups is needed"),
        (lambda: cx.TotalVariation()(np.ones((2, 2))), "give the axis"),
        (lambda: cx.PSDCone().project(np.ones((2, 3))), "square matrix"),
        (lambda: cx.Distance(cx.Polyhedron(MATRIX, PAIR)), "Polyhedron has no cheap project"),
        (lambda: cx.Maximum(cx.L1(), cx.L2Ball()), "L2Ball is a set"),
        (lambda: cx.Inequality(cx.L2Ball()), "h is the set"),
        (lambda: cx.Inequality(lambda x: x < 1)([0.0]), "not as a comparison"),
        (lambda: cx.Separable({"w": cx.L1()})({"v": 1.0}), "Separable needs x like"),
    ],
)
def test_a_fault_of_form_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
