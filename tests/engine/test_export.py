"""What can be shown about accelerators without one: the programs that they would be given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcvx as cx
from jaxcvx.engine import runner, stepwise
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family, Grid
from jaxcvx.engine.spread import Spread
from tests.catalogue import collect, normal

MARK = np.float32(1.2345678)
"""An entry of the data that shows wherever the data is written into a program."""
X = np.where(normal(0, 40, 30) > 1.5, MARK, np.float32(0))
LABELS = np.arange(40) % 2
QUICK = "Nesterov", "SAGA", "Subgradient"
"""The other methods are exported among the slow tests."""


def exported(fn, *arguments):
    return jax.export.export(fn, platforms=("cuda", "tpu"))(*arguments).mlir_module()


def faults(text):
    """The kinds of fault in a float32 program, each with a line that shows it."""
    found = {}
    for line in text.splitlines():
        if "custom_call" in line and "callback" in line:
            found["callback"] = line
        # In 64-bit mode Python's numbers and JAX's own tables are float64 until they meet an array.
        literal = re.search(r"\.constant |\.convert %cst", line)
        if not literal and re.search(r"xf64>|\.convert .*f32>\) -> tensor<f64>", line):
            found["float64"] = line
        if ".constant " in line and re.search(f"1\\.234567|{MARK.tobytes().hex().upper()}", line):
            found["data"] = line
        if ".dot_general" in line and "xf32>" in line and "[HIGHEST, HIGHEST]" not in line:
            found["precision"] = line
    return found


def faults_of_solve(*arguments):
    call = Call.of(*arguments)
    return faults(exported(jax.jit(Call.run), call, call.limits(None, None, False)))


def test_each_kind_of_fault_would_be_seen():
    def bad(x):
        return (x @ X).astype(np.float64).sum()

    assert faults(exported(jax.jit(bad), X[:, 0])).keys() == {"float64", "data", "precision"}
    asked = cx.Oracle(lambda x: (np.abs(x).sum(), np.sign(x)), host=True)
    with pytest.raises(NotImplementedError, match="callback"):  # the export refuses them itself
        faults_of_solve(asked, cx.Subgradient(), X[0])


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=case.name, marks=[pytest.mark.slow] * (case.name not in QUICK))
        for case in collect("METHODS")
    ],
)
def test_every_method_exports_for_cuda_and_tpu(case):
    centre = jnp.float32([MARK, -1, 0.75])
    assert not faults_of_solve(case.problem(centre), case.make(), jnp.zeros_like(centre))


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (lambda: cx.Logistic(scipy.sparse.csr_array(X), LABELS) + cx.L1(0.1), cx.SAGA()),
        (lambda: cx.Softmax(X, LABELS, intercept=True) + cx.SquaredL2(0.1), cx.LBFGS()),
        (lambda: lambda x: jnp.sum((X @ x - 1) ** 2), cx.Nesterov()),
    ],
    ids=["sparse", "dense", "closure"],
)
def test_data_enters_as_arguments(problem, method):
    assert not faults_of_solve(
        problem(), method, None if isinstance(problem(), cx.Function) else X[0]
    )


@pytest.mark.slow
def test_a_path_exports():
    def run(X, lams):
        return cx.sweep(lambda lam: cx.Logistic(X, LABELS) + cx.L1(lam), {"lam": lams})

    with jax.enable_x64(False):
        assert not faults(exported(jax.jit(run), jnp.asarray(X), jnp.array([0.02, 0.01])))


def test_the_state_is_donated_between_blocks():
    def donated(lowered):
        return len(re.findall(r"tf\.aliasing_output|jax\.buffer_donor", lowered.as_text()))

    def build(lam):
        return cx.LeastSquares(X, LABELS) + cx.L1(lam), cx.ProximalGradient(0.1)

    family, one = Family.of(build, Grid.of({"lam": [0.1, 0.2]})), np.int32(1)
    call, limits = family.template, family.template.limits(None, None, False)
    carry = jax.eval_shape(Call.start, call, limits)
    assert (
        donated(stepwise._advance.lower(call, limits, carry, one)) > len(jax.tree.leaves(carry)) / 2
    )
    calls, rest = family.lanes(np.arange(2)), (np.ones(2, bool), one, one, Spread())
    carry = runner._start(calls, limits, rest[0], Spread())
    assert donated(runner._advance.lower(calls, limits, carry, *rest)) > len(carry.varying) / 2


def test_a_step_has_the_operations_that_the_manual_counts():
    lanes, rows, features = 8, 400, 300
    problem, method = cx.LeastSquares(normal(0, rows, features), np.ones(rows)), cx.Nesterov(0.1)
    states = jax.eval_shape(jax.vmap(lambda x: method.init(problem, x)), normal(1, lanes, features))
    step = jax.jit(jax.vmap(method.step, (None, 0))).lower(problem, states)
    assert step.cost_analysis()["flops"] == pytest.approx(4 * lanes * rows * features, rel=0.05)
