"""Lanes and rows across four simulated devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jaxcvx as cx
from jaxcvx.core import sharding
from jaxcvx.core.lanes import Lanes
from jaxcvx.engine import runner
from jaxcvx.engine.call import Call
from jaxcvx.engine.family import Family, Grid
from jaxcvx.engine.spread import Spread
from jaxcvx.functions.losses import local_rows
from tests.catalogue import normal

pytestmark = pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")

ROWS, COLUMNS, EVEN = 203, 11, 200
X = normal(0, ROWS, COLUMNS) * (normal(1, ROWS, COLUMNS) > 0.3)
Y = X @ normal(2, COLUMNS) + normal(3, ROWS)
LAMS, FOLDS = np.geomspace(0.3, 0.003, 7), 1.0 * (normal(4, 3, ROWS) > -1)


def mesh(**axes):
    return jax.make_mesh(tuple(axes.values()), tuple(axes), devices=jax.devices()[:4])


def by_rows(array):
    return jax.device_put(array, NamedSharding(mesh(rows=4), PartitionSpec("rows")))


def jax_sparse(n_batch):
    matrix = BCOO.fromdense(X[:EVEN], n_batch=n_batch, nse=COLUMNS if n_batch else 1000)
    return BCOO((by_rows(matrix.data), by_rows(matrix.indices)), shape=matrix.shape)


FORMS = {
    "dense": lambda: (by_rows(X[:EVEN]), by_rows(Y[:EVEN])),
    "uneven": lambda: (cx.shard_rows(X, mesh(rows=4)), Y),
    "sparse": lambda: (cx.shard_rows(scipy.sparse.csr_array(X), mesh(rows=4)), Y),
    "BCOO-rows": lambda: (jax_sparse(1), Y[:EVEN]),
    "BCOO-entries": lambda: (jax_sparse(0), Y[:EVEN]),
}


def reference(lam, rows=ROWS, weights=None, intercept=False):
    model = Lasso(lam, fit_intercept=intercept, tol=1e-14)
    return model.fit(X[:rows], Y[:rows], sample_weight=weights).coef_


def collectives(compiled):
    """Of each: its kind, how many numbers it moves, and where in the program it stands."""
    pattern = r"= (.*?) (all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\((.*)"
    found = []
    for result, kind, rest in re.findall(pattern, compiled.as_text()):
        shapes = re.findall(r"\[([\d,]*)\]", result)
        size = sum(int(np.prod([int(n) for n in s.split(",") if n])) for s in shapes)
        found.append((kind, size, "".join(re.findall(r'op_name="(.*?)"', rest))))
    return found


def compiled_step(problem, method):
    state = jax.jit(method.init)(problem, jnp.zeros(COLUMNS))
    return jax.jit(method.step).lower(problem, state).compile()


@pytest.mark.parametrize(
    "form", ["dense", pytest.param("uneven", marks=pytest.mark.slow), "sparse"]
)
def test_sharded_rows_give_the_answer_of_one_device(form):
    matrix, y = FORMS[form]()
    sol = cx.solve(
        cx.LeastSquares(matrix, y, intercept=True) + cx.L1(0.05), cx.Nesterov(), tol=1e-12
    )
    assert sol.certified
    assert_allclose(sol.x[0], reference(0.05, len(y), intercept=True), atol=1e-6)
    # The answer goes together with the user's own arrays, whatever their mesh.
    assert_allclose(by_rows(X[:EVEN]) @ sol.x[0], X[:EVEN] @ np.asarray(sol.x[0]))


@pytest.mark.parametrize("form", FORMS)
def test_a_step_is_one_all_reduce_of_the_size_of_x(form):
    matrix, y = FORMS[form]()
    loss, x = cx.LeastSquares(matrix, y), normal(5, COLUMNS)
    part = X[: len(y)]
    gradient = jax.jit(lambda f: f.subgradient(x))(loss)
    assert_allclose(gradient, (part @ x - Y[: len(y)]) @ part / len(y))
    found = collectives(compiled_step(loss + cx.L1(0.05), cx.Nesterov(0.1)))
    assert [(kind, size) for kind, size, _ in found] == [("all-reduce", COLUMNS)]


@pytest.mark.parametrize("form", ["dense", "sparse", "FiniteSum"])
def test_a_batch_of_an_incremental_method_is_one_all_reduce(form):
    if form == "FiniteSum":
        terms = cx.FiniteSum(lambda x, row: (row[0] @ x - row[1]) ** 2, FORMS["dense"]())
    else:
        terms = cx.LeastSquares(*FORMS[form]())
    found = collectives(compiled_step(terms + cx.L1(0.05), cx.SAGA(0.01, batch_size=4)))
    assert {(kind, size) for kind, size, _ in found} == {("all-reduce", COLUMNS)}
    assert sum("while/body" in place for *_, place in found) == 1


@pytest.mark.parametrize(
    ("form", "method"),
    [
        ("sparse", cx.SAGA),
        pytest.param("dense", cx.SVRG, marks=pytest.mark.slow),
        pytest.param("uneven", cx.SAG, marks=pytest.mark.slow),
        pytest.param("BCOO-rows", cx.IAG, marks=pytest.mark.slow),
    ],
)
def test_incremental_methods_converge_on_local_rows(form, method):
    matrix, y = FORMS[form]()
    sol = cx.solve(cx.LeastSquares(matrix, y) + cx.L1(0.05), method(batch_size=8), tol=1e-10)
    assert sol.certified
    assert_allclose(sol.x, reference(0.05, len(y)), atol=1e-5)


def test_the_blocks_of_a_sharded_loss_have_it_as_their_mean():
    loss, x = cx.LeastSquares(*FORMS["sparse"](), weights=FOLDS[0]), normal(5, COLUMNS)
    blocks = local_rows.stacked(loss, local_rows.device_count(loss))
    values = jax.jit(jax.vmap(lambda block: block(x)))(blocks)
    assert_allclose(np.mean(values), np.average((X @ x - Y) ** 2 / 2, weights=FOLDS[0]))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_uneven_blocks_on_one_device_have_the_loss_as_their_mean(form, monkeypatch):
    monkeypatch.setattr("jaxcvx.linear.convert.DENSE_LIMIT", 0)
    loss, x = cx.LeastSquares(form(X), Y, weights=FOLDS[0]), normal(5, COLUMNS)
    values = jax.jit(lambda f: jax.vmap(lambda block: block(x))(local_rows.stacked(f, 5)))(loss)
    assert_allclose(np.mean(values), np.average((X @ x - Y) ** 2 / 2, weights=FOLDS[0]))


@pytest.mark.parametrize("form", ["dense", pytest.param("sparse", marks=pytest.mark.slow)])
def test_consensus_admm_solves_each_devices_rows_there(form):
    matrix, y = FORMS[form]()
    problem, method = cx.LeastSquares(matrix, y) + cx.L1(0.05), cx.ADMM(form="consensus")
    call = Call.of(problem, method)
    limits = call.limits(1e-9, None, False)
    compiled = jax.jit(Call.run).lower(call, limits).compile()
    sol = compiled(call, limits)
    assert sol.certified
    assert_allclose(sol.x, reference(0.05, len(y)), atol=1e-4)
    found = collectives(compiled)
    assert max(size for _, size, _ in found) <= 4 * COLUMNS
    in_steps = [(kind, size) for kind, size, place in found if place.count("while/body") > 1]
    assert in_steps == [("all-gather", 4 * COLUMNS)]


def test_constructors_never_bring_a_sharded_array_to_the_host(monkeypatch):
    matrix, labels, weights = map(by_rows, (X[:EVEN], 1.0 * (Y[:EVEN] > 0), FOLDS[0, :EVEN]))
    convert = np.asarray

    def guarded(value, *args, **options):
        assert not sharding.is_split(value)
        return convert(value, *args, **options)

    monkeypatch.setattr(np, "asarray", guarded)
    loss = cx.Logistic(matrix, labels, weights=weights)
    assert all(sharding.is_split(leaf) for leaf in jax.tree.leaves(loss) if leaf.ndim)
    shards = (u.addressable_data(0) for u in (matrix, loss.X.matrix))
    assert len({shard.unsafe_buffer_pointer() for shard in shards}) == 1
    with pytest.raises(ValueError, match="X contains NaN"):
        cx.Logistic(matrix * np.nan, labels)
    with pytest.raises(ValueError, match="3 distinct labels"):
        cx.Logistic(matrix, labels + weights)


def test_softmax_takes_uneven_sharded_rows():
    labels, x = np.digitize(Y, [-1, 1]), normal(5, COLUMNS, 3)
    sharded, whole = (cx.Softmax(matrix, labels) for matrix in (FORMS["sparse"]()[0], X))
    gradient = jax.jit(lambda f: f.subgradient(x))
    assert_allclose(gradient(sharded), gradient(whole))


def cross_validation(matrix):
    def build(lam, fold):
        return cx.LeastSquares(matrix, Y, weights=fold) + cx.L1(lam), cx.Nesterov()

    return build, {"lam": LAMS, "fold": FOLDS}


def assert_cross_validated(sols):
    assert np.all(sols.certified)
    exact = [[reference(lam, weights=fold) for fold in FOLDS] for lam in LAMS]
    assert_allclose(sols.x, exact, atol=1e-6)


def test_lanes_are_redistributed_as_others_finish(monkeypatch):
    sizes, advance = [], runner._advance

    def spy(calls, limits, carry, alive, *rest):
        sizes.append({len(shard.data) for u in calls.own() for shard in u.addressable_shards})
        return advance(calls, limits, carry, alive, *rest)

    spy.lower = advance.lower
    monkeypatch.setattr(runner, "_advance", spy)
    monkeypatch.setattr(runner, "LEAST_WORK", 1)
    assert_cross_validated(cx.sweep(*cross_validation(X), tol=1e-12, mesh=mesh(devices=4)))
    assert sizes == [{6}, {4}]  # 21 lanes on 4 devices


@pytest.mark.slow
def test_lanes_and_rows_combine_on_two_axes():
    both = mesh(lanes=2, rows=2)
    matrix = cx.shard_rows(scipy.sparse.csr_array(X), both)
    assert_cross_validated(cx.sweep(*cross_validation(matrix), tol=1e-12, mesh=both))


@pytest.mark.slow
def test_a_mesh_works_under_the_users_jit():
    both = mesh(lanes=2, rows=2)
    run = jax.jit(lambda matrix: cx.sweep(*cross_validation(matrix), tol=1e-12, mesh=both))
    assert_cross_validated(run(cx.shard_rows(X, both)))


@pytest.mark.parametrize("axes", [{"lanes": 4}, {"lanes": 2, "rows": 2}], ids=str)
def test_lanes_exchange_one_count_between_blocks_and_nothing_within(axes):
    devices = mesh(**axes)
    build, grid = cross_validation(cx.shard_rows(X, devices) if "rows" in axes else X)
    family = Family.of(build, Grid.of(grid))
    spread, limits = Spread.of(devices, family.first), family.template.limits(None, None, False)
    found = collectives(runner.first_program(family.first, limits, 24, spread))
    assert {kind for kind, *_ in found} == {"all-reduce"}
    assert [size for _, size, place in found if "psum" in place] == [1]
    within = [size for _, size, place in found if place.count("while/body") > 1]
    assert within == [12 * COLUMNS] * ("rows" in axes)


def test_what_devices_no_longer_share_becomes_each_lanes_own():
    spread = Spread(sharding.as_mesh(mesh(lanes=4)), ("lanes",))
    carry = Lanes((jnp.arange(8), jnp.full(4, np.nan), jnp.arange(4)), (True, False, False))
    merged = spread.merged(carry, 8)
    assert merged.varying == (True, False, True) and np.isnan(merged.tree[1])
    assert_array_equal(merged.tree[2], [0, 0, 1, 1, 2, 2, 3, 3])


@pytest.mark.slow
def test_a_mesh_with_automatic_axes_may_be_the_context():
    with jax.set_mesh(Mesh(jax.devices()[:4], ("rows",))) as _:
        matrix = cx.shard_rows(X, jax.sharding.get_mesh())
        sol = cx.solve(cx.LeastSquares(matrix, Y) + cx.L1(0.05), cx.Nesterov(), tol=1e-12)
    assert_allclose(sol.x, reference(0.05), atol=1e-6)


def test_misuse_of_a_mesh_is_named():
    rows, uneven = mesh(rows=4), FORMS["uneven"]()[0]
    with pytest.raises(TypeError, match=r"mesh must be a jax\.sharding\.Mesh"):
        cx.sweep(*cross_validation(X), mesh=jax.devices())
    with pytest.raises(ValueError, match="another mesh"):
        cx.sweep(*cross_validation(uneven), mesh=mesh(lanes=4))
    with pytest.raises(ValueError, match="no axis 'rows'"):
        cx.shard_rows(X, mesh(a=2, b=2))
    with pytest.raises(ValueError, match="X contains NaN"):
        cx.shard_rows(X * np.nan, rows)
    with pytest.raises(ValueError, match="X has 203 rows, but y has shape"):
        cx.LeastSquares(uneven, Y[1:])
    with pytest.raises(ValueError, match="do not divide evenly"):
        cx.Box(1, 2) @ uneven
    with jax.set_mesh(rows), pytest.raises(ValueError, match=r"outside jax\.set_mesh"):
        cx.LeastSquares(*FORMS["dense"]())
