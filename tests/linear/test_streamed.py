"""Losses over data that is read a chunk at a time."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LogisticRegression

import jaxcvx as cx
from jaxcvx.linear import Dense, convert
from jaxcvx.linear.streamed import Streamed
from tests.catalogue import normal

X = normal(0, 203, 11) * (normal(1, 203, 11) > 0.3)
Y = X @ normal(2, 11) + normal(3, 203)
POINT, SMALL = normal(4, 11), 4000


class Source:
    """Pieces of uneven length, one of them empty. It counts its passes."""

    def __init__(self, form=np.asarray):
        self.form, self.passes = form, 0

    def __iter__(self):
        self.passes += 1
        for rows in np.split(np.arange(203), [3, 3, 90, 91, 160]):
            yield self.form(X[rows]), Y[rows]


@pytest.fixture
def mapped(tmp_path):
    np.save(tmp_path / "X.npy", X)
    return np.load(tmp_path / "X.npy", mmap_mode="r")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_products_and_their_derivatives_are_those_of_the_matrix(form):
    matrix, y = cx.stream(Source(form), chunk_bytes=SMALL)
    assert matrix.chunks.count > 3
    assert_allclose(y, Y)
    assert_allclose(matrix.matvec(jnp.asarray(POINT)), X @ POINT)
    assert_allclose(matrix.squared_norms(0), np.sum(X**2, 0))
    assert_allclose(matrix.squared_norms(1), np.sum(X**2, 1))
    assert_allclose(jax.grad(lambda x: matrix.matvec(x) @ Y)(POINT), Y @ X)


def test_a_certificate_takes_one_pass_for_all_lanes():
    source = Source()
    loss = cx.LeastSquares(*cx.stream(source, chunk_bytes=SMALL))

    def certify(x):
        value, _, (slope, offset, _) = loss.evaluate(x)
        return value, slope, offset(0.5)

    points, source.passes = np.stack([POINT, 2 * POINT]), 0
    values, slopes, _ = jax.block_until_ready(jax.jit(jax.vmap(certify))(points))
    assert source.passes == 1
    assert_allclose(values, np.mean((points @ X.T - Y) ** 2, 1) / 2)
    assert_allclose(slopes, (points @ X.T - Y) @ X / 203)


def test_a_sweep_over_a_stream_is_certified():
    loss = cx.LeastSquares(*cx.stream(Source().__iter__, chunk_bytes=SMALL), intercept=True)
    path = cx.sweep(lambda lam: loss + cx.L1(lam), {"lam": [0.1, 0.01]}, tol=1e-12)
    assert path.certified.all()
    assert_allclose(
        path.x[0], [Lasso(a, tol=1e-14).fit(X, Y).coef_ for a in (0.1, 0.01)], atol=1e-6
    )


@pytest.mark.parametrize("method", [cx.LBFGS, pytest.param(cx.SAGA, marks=pytest.mark.slow)])
def test_a_large_mapped_array_is_streamed_unasked(mapped, monkeypatch, method):
    assert isinstance(cx.Logistic(mapped, Y > 0).X, Dense)
    monkeypatch.setattr(convert, "MAPPED_LIMIT", 1000)
    monkeypatch.setattr(convert, "CHUNK_BYTES", SMALL)
    loss = cx.Logistic(np.asarray(mapped), Y > 0)
    assert isinstance(loss.X, Streamed)
    sol = cx.solve(loss + cx.SquaredL2(0.1), method(), tol=1e-12)
    model = LogisticRegression(C=1 / 20.3, fit_intercept=False, tol=1e-12).fit(X, Y > 0)
    assert sol.certified
    assert_allclose(sol.x, model.coef_[0], atol=1e-5)


def test_a_derivative_keeps_no_chunks():
    loss = cx.LeastSquares(*cx.stream(normal(0, 2000, 100), np.ones(2000), chunk_bytes=40_000))
    compiled = jax.jit(jax.grad(loss.__call__)).lower(np.ones(100)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2000 * 100 * 8 / 4


def test_the_next_chunk_is_read_without_being_asked_for():
    reached = threading.Event()

    def source():
        yield X[:10], Y[:10]
        reached.set()
        yield X[10:20], Y[10:20]

    chunks = cx.stream(source, chunk_bytes=X[:10].nbytes)[0].chunks
    reached.clear()
    assert_allclose(chunks.fetch(0)[0], X[:10])
    assert reached.wait(60)


def test_a_source_may_fill_one_buffer_again():
    def source():
        rows, targets = np.empty((7, 11)), np.empty(7)
        for start in range(0, 203, 7):
            rows[:], targets[:] = X[start : start + 7], Y[start : start + 7]
            yield rows, targets

    matrix, y = cx.stream(source, chunk_bytes=SMALL)
    assert_allclose(matrix.rmatvec(y), Y @ X)


@pytest.mark.parametrize(
    "change", [list.reverse, list.pop, lambda pieces: pieces.append(pieces[0])]
)
def test_a_source_that_changes_between_passes_is_refused(change):
    pieces = list(Source())
    chunks = cx.stream(pieces, chunk_bytes=SMALL)[0].chunks
    change(pieces)
    with pytest.raises(ValueError, match="other rows than at its first pass"):
        list(map(chunks.fetch, range(chunks.count)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((iter(Source()),), "can be read only once"),
        (("X.npy",), "mmap_mode"),
        ((X,), "a matrix and y"),
        (([],), "has no rows"),
        (([X],), r"must yield \(X, y\) pairs"),
        (([(X, Y[1:])],), "beside y of shape"),
        (([(X, Y), (X[:, 1:], Y)],), "changes its columns or its format at row 203"),
        (([(X, Y), (X * np.nan, Y)],), "NaN or infinity in rows 203 to 405"),
    ],
)
def test_a_bad_source_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.stream(*arguments)
