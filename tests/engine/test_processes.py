"""Two processes on loopback, each with two devices and its own rows. This file is their script."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxcvx as cx
from tests.catalogue import normal
from tests.storage.examples import watched

X = normal(0, 203, 11) * (normal(1, 203, 11) > 0.3)
Y = X @ normal(2, 11) + normal(3, 203)
LAMS, TOL = np.geomspace(0.3, 0.003, 7), 1e-9


def own_rows(split):
    return np.split(np.arange(203), [split])[jax.process_index()]


def rows(folder):
    mesh, half = jax.make_mesh((4,), ("rows",)), own_rows(100)[:100]
    layout = NamedSharding(mesh, PartitionSpec("rows"))
    data = (jax.make_array_from_process_local_data(layout, u[half]) for u in (X, 1.0 * (Y > 0)))
    yield "even", cx.solve(cx.Logistic(*data) + cx.SquaredL2(0.1), cx.Nesterov(), tol=TOL)

    own = own_rows(120)
    loss = cx.LeastSquares(cx.shard_rows(scipy.sparse.csr_array(X[own]), mesh), Y[own])
    yield "sparse", cx.solve(loss + cx.L1(0.05), cx.SAGA(batch_size=30), tol=TOL)
    with pytest.raises(ValueError, match="X contains NaN"):  # in both, though only one has it
        cx.shard_rows(X[own] * (np.nan if jax.process_index() else 1), mesh)


def lanes(folder):
    def path(loss, mesh, **options):
        def build(lam):
            return loss + cx.L1(lam), cx.Nesterov()

        return cx.sweep(build, {"lam": LAMS}, tol=TOL, mesh=mesh, **options)

    yield "lanes", path(cx.LeastSquares(X, Y), jax.make_mesh((4,), ("lanes",)))

    both, own = jax.make_mesh((2, 2), ("rows", "lanes")), own_rows(120)
    loss = cx.LeastSquares(cx.shard_rows(X[own], both), Y[own])
    with watched(lambda results: True):
        path(loss, both, checkpoint=cx.Checkpoint(folder / "run", every=0))
    yield "resumed", path(loss, both, checkpoint=folder / "run")


def work(part, address, folder, process):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(
        address,
        2,
        int(process),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    for name, sol in globals()[part](Path(folder)):
        cx.save(f"{folder}/{name}-{process}.npz", sol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "names"), [("rows", ["even", "sparse"]), ("lanes", ["lanes", "resumed"])]
)
def test_two_processes_give_the_answers_of_one(part, names, tmp_path):
    from sklearn.linear_model import LogisticRegression, lasso_path

    # Gloo listens at the address of the host's name, and JAX offers no way to give it another.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the name of this host is not on the loopback interface")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-m", "tests.engine.test_processes", part, address, tmp_path]
    children = [
        subprocess.Popen([*command, k], cwd=Path(__file__).parents[2], env=env) for k in "01"
    ]
    try:
        assert [child.wait(900) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
            child.wait()

    model = LogisticRegression(C=1 / 20, fit_intercept=False, tol=1e-12).fit(X[:200], Y[:200] > 0)
    exact = {"even": model.coef_[0], "sparse": lasso_path(X, Y, alphas=[0.05], tol=1e-14)[1][:, 0]}
    exact["lanes"] = exact["resumed"] = lasso_path(X, Y, alphas=LAMS, tol=1e-14)[1].T
    for name in names:
        first, second = (cx.load(tmp_path / f"{name}-{k}.npz") for k in "01")
        assert np.all(first.certified)
        assert_allclose(first.x, exact[name], atol=1e-4)
        assert_array_equal(first.x, second.x)


if __name__ == "__main__":
    work(*sys.argv[1:])
