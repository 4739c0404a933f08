"""`checkpoint=`."""

import errno
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcvx as cx
from jaxcvx.engine import runner, stepwise
from jaxcvx.engine.call import Call
from jaxcvx.engine.identity import of_solve
from jaxcvx.storage import identity, layout
from jaxcvx.storage.checkpoint import Journal
from jaxcvx.storage.snapshots import Snapshots
from tests.catalogue import normal
from tests.storage import examples
from tests.storage.examples import LAMS, lasso, minimiser, path, watched

every_version = pytest.mark.parametrize("version", range(1, layout.VERSION + 1))


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def newest(folder):
    snapshots = Snapshots(folder)
    return snapshots.read(snapshots.numbers()[-1])


def assert_same(sols, wanted):
    jax.tree.map(assert_array_equal, sols, wanted)


@pytest.fixture(scope="module")
def whole():
    sols = path(None)
    assert_allclose(sols.x, minimiser(LAMS), atol=1e-5)
    return sols


@pytest.fixture(scope="module")
def _interrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interrupted")
    with watched(examples.amid_the_second_chunk) as finished:
        path(cx.Checkpoint(folder, every=0))
    assert finished and len(finished) < len(LAMS)
    return folder


@pytest.fixture
def half_done(_interrupted, tmp_path):
    """Two snapshots of a sweep with four lanes finished, and the other four under way."""
    return shutil.copytree(_interrupted, tmp_path / "run")


def test_a_sweep_resumes_in_the_middle_of_its_lanes(half_done, whole, monkeypatch):
    starts, advance = [], runner._advance

    def spy(calls, limits, carry, *rest):
        starts.append(carry and int(np.min(carry.tree.checks)))
        return advance(calls, limits, carry, *rest)

    spy.lower = advance.lower
    monkeypatch.setattr(runner, "_advance", spy)
    with watched() as finished:
        sols = path(half_done)
    assert sorted(finished) == [4, 5, 6, 7] and all(starts)
    assert_same(sols, whole)
    before, starts[:] = contents(half_done), []
    assert_same(path(half_done), whole)
    assert not starts and contents(half_done) == before


def test_ctrl_c_keeps_the_lanes_finished_since_the_last_write(tmp_path, whole):
    with watched(lambda results: results.done.any()) as first:
        path(cx.Checkpoint(tmp_path, every=1e9))
    with watched() as second:
        sols = path(tmp_path)
    assert first and second and sorted(first + second) == list(range(8))
    assert_same(sols, whole)


@pytest.mark.parametrize("devices", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_sweep_resumes_with_other_memory_and_devices(half_done, whole, devices):
    mesh = jax.make_mesh((devices,), ("lanes",)) if devices > 1 else None
    sols = path(half_done, memory=5000, mesh=mesh)
    assert_array_equal(sols.steps, whole.steps)
    assert_allclose(sols.x, whole.x, atol=1e-12)


@pytest.mark.slow
def test_a_sweep_with_no_method_named_resumes(tmp_path):
    loss = cx.LeastSquares(normal(0, 30, 8), normal(1, 30), intercept=True)
    arguments = tmp_path, lambda lam: loss + cx.L1(lam), np.r_[np.geomspace(0.3, 0.01, 11), -1]
    with watched(lambda results: results.done.any()) as first:
        path(*arguments, memory=20_000)
    with watched() as second, pytest.warns(cx.ConvergenceWarning, match="1 INVALID"):
        sols = path(*arguments, memory=20_000)
    assert 0 < len(first) < 12 and sorted(first + second) == list(range(12))
    values = jax.vmap(loss)(sols.x) + arguments[2] * np.sum(abs(sols.x[0]), 1)
    assert_allclose(sols.value[:11], values[:11])
    assert sols.certified[:11].all()


def test_a_solve_resumes_and_a_finished_one_is_only_read(tmp_path, monkeypatch):
    x0, steps, write = jnp.ones(3), [], Journal.write
    options = {"tol": 0, "max_steps": 60, "history": 5}

    def run():
        where = cx.Checkpoint(tmp_path, every=0)
        return cx.solve(lasso(0.25)[0], cx.SAGA(), x0, **options, checkpoint=where)

    def once(self, tree):
        write(self, tree)
        steps.append(int(tree["carry"][".steps"]) if "carry" in tree else None)
        if len(steps) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "write", once)
    with pytest.raises(KeyboardInterrupt):
        run()
    sol = run()
    assert steps[:-1] == sorted(set(steps[:-1])) and len(steps) > 3
    assert_same(sol, cx.solve(lasso(0.25)[0], cx.SAGA(), x0, **options, progress=True))
    assert sol.steps == 60 and sol.value < sol.history.value[0]
    monkeypatch.setattr(stepwise, "_advance", None)
    assert_same(run(), sol)


@every_version
def test_a_stored_sweep_of_each_version_resumes(version, tmp_path):
    folder = shutil.copytree(examples.STORED / f"version-{version}/sweep", tmp_path / "run")
    with watched() as finished:
        sols = path(folder)
    assert sorted(finished) == [4, 5, 6, 7] and sols.certified.all()
    assert_allclose(sols.x, minimiser(LAMS), atol=1e-5)


@every_version
def test_a_stored_solve_of_each_version_is_read(version, tmp_path, monkeypatch):
    folder = shutil.copytree(examples.STORED / f"version-{version}/solve", tmp_path / "run")
    monkeypatch.setattr(stepwise, "_advance", None)
    sol = cx.solve(*lasso(0.25), tol=1e-12, checkpoint=folder)
    assert sol.certified
    assert_allclose(sol.x, minimiser(0.25), atol=1e-5)


def test_a_build_function_may_be_rewritten_if_its_lanes_stay(half_done, whole):
    assert_same(path(half_done, lambda lam: lasso(2 * lam / 2)), whole)


def test_lanes_whose_state_no_longer_fits_start_again(half_done, whole):
    snapshots, tree = Snapshots(half_done), newest(half_done)
    tree["running"]["carry"].popitem()
    snapshots.write(tree, snapshots.manifest(snapshots.numbers()[-1])["identity"])
    assert_same(path(half_done), whole)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda folder: path(folder, lams=LAMS[::-1]), "grid"),
        (lambda folder: path(folder, lambda lam: lasso(lam, (4.0, 3.0, 8.0))), "problem"),
        (lambda folder: path(folder, lambda lam: lasso(2 * lam)), "build function"),
        (lambda folder: path(folder, lambda lam: (lasso(lam)[0], cx.HeavyBall())), "method"),
        (lambda folder: path(folder, lambda lam: (*lasso(lam), [1, 0, 0])), "x0"),
        (lambda folder: path(folder, tol=1e-3, max_steps=7), "tol and max_steps"),
        (lambda folder: cx.solve(*lasso(0.25), checkpoint=folder), "kind of call"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_untouched(half_done, call, named):
    before = contents(half_done)
    with pytest.raises(cx.CheckpointError, match=f"run belongs to another {named}\\."):
        call(half_done)
    assert contents(half_done) == before


def subclass(power):
    class Mine(cx.Function):
        exponent = power

        def __call__(self, x):
            return jnp.sum(x**self.exponent)

    return Mine()


def jitted(d):
    return jax.jit(lambda x: jnp.sum((x - d) ** 2))


@pytest.mark.parametrize(
    "make",
    [
        subclass,
        lambda t: lambda x: jnp.sum(x**2) * (1 + t * 1e-15),
        lambda t: jitted(np.array([t, 0.0])),
        lambda t: (lambda d: cx.Oracle(lambda x: (x @ d, d), host=True))(np.array([t, 0.0])),
        lambda t: cx.LeastSquares(*cx.stream([([[1.0, (-1) ** (t // 2)]], [1.0])])),
    ],
    ids=["subclass", "number", "inner-jit", "host", "stream"],
)
def test_a_change_in_the_users_code_or_its_data_is_another_problem(make):
    def of(t):
        call = Call.of(make(t), cx.Subgradient(), np.zeros(2))
        return of_solve(call, call.limits(None, None, False))

    assert identity.differences(of(2), of(2)) == []
    assert identity.differences(of(2), of(4)) == ["problem"]


def test_any_truncated_file_is_named_and_the_snapshot_before_is_usable(half_done, whole):
    previous, last = sorted(half_done.iterdir())
    for file, content in contents(last).items():
        file.write_bytes(content[: len(content) // 2])
        with pytest.raises(cx.CheckpointError, match=f"damaged: .*{file.name}.*{previous.name}"):
            path(half_done)
        file.write_bytes(content)
    shutil.rmtree(last)
    assert_same(path(half_done), whole)


@pytest.mark.parametrize("failing", ["before", "after"])
def test_a_full_disk_is_named_and_leaves_the_checkpoint(half_done, whole, monkeypatch, failing):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before, usage = contents(half_done), shutil.disk_usage(half_done)
    with monkeypatch.context() as patch:
        if failing == "before":
            patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=4096))
        else:
            patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"Cannot write the checkpoint.*No space.*is intact"):
            path(half_done)
    assert contents(half_done) == before
    assert_same(path(half_done), whole)


OVER_QUOTA = """
import pathlib, resource, sys, numpy as np
from jaxcvx.storage.snapshots import Snapshots
snapshots = Snapshots(pathlib.Path(sys.argv[1]))
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
try:
    snapshots.write({"x": np.random.default_rng(0).random(10_000)}, {})
except OSError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_write_that_fails_midway_is_named_and_leaves_the_checkpoint(half_done, whole):
    done = subprocess.run([sys.executable, "-c", OVER_QUOTA, half_done], capture_output=True)
    assert re.search(rb"Cannot write the checkpoint.*File too large.*is intact", done.stdout)
    with watched() as finished:
        assert_same(path(half_done), whole)
    assert len(finished) == 4


def test_other_files_in_the_folder_are_left_alone(half_done):
    (half_done / "snapshot-notes.txt").write_text("mine")
    path(half_done)
    assert len(list(half_done.iterdir())) == 3 and (half_done / "snapshot-notes.txt").exists()


def test_misuse_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="must be a folder"):
        path(tmp_path / "file")
    with pytest.raises(TypeError, match="folder's path, got bool"):
        path(True)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda lams: path(tmp_path, lams=lams))(LAMS)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match=r"pip install .jaxcvx\[checkpoint\]"):
        path(tmp_path / "new")
    assert not (tmp_path / "new").exists()


CHILD = """
import sys, jax, numpy as np, jaxcvx as cx
from tests.storage.examples import path, watched
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
def tell(results):
    if results.done.any():
        print(*np.flatnonzero(results.done), flush=True)
with watched(tell):
    path(cx.Checkpoint(sys.argv[1], every=0), lams=np.arange(1, 401) / 1024)
"""


@pytest.mark.slow
def test_a_sweep_killed_at_random_resumes_to_the_same_results(tmp_path):
    folder, rng, torn, kept = tmp_path / "run", np.random.default_rng(0), 0, set()
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "programs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for turn in range(3):
        with subprocess.Popen(
            [sys.executable, "-c", CHILD, folder],
            cwd=Path(__file__).parents[2],
            env=cache | os.environ,
            stdout=subprocess.PIPE,
        ) as child:
            lines = [child.stdout.readline() for _ in range(rng.integers(2, 7))]
            time.sleep(rng.uniform(0, 0.1))
            while turn and child.poll() is None and not any(folder.glob(".*partial*/*")):
                time.sleep(0.001)  # until a write is under way
            child.kill()
            lines += child.stdout.readlines()
        assert child.returncode < 0
        torn += any(folder.glob(".*partial*"))
        # Nothing that was saved is done again, and nothing that was reported is lost.
        assert kept <= set(map(int, lines[0].split()))
        kept = set(np.flatnonzero(newest(folder)["done"]))
        assert kept >= set(map(int, lines[-1].split())) > set()
    lams = np.arange(1, 401) / 1024
    with watched() as finished:
        sols = path(folder, lams=lams)
    assert torn and sorted([*kept, *finished]) == list(range(400))
    assert not any(folder.glob(".*"))
    wanted = path(None, lams=lams)
    assert_array_equal(sols.steps, wanted.steps)
    assert_allclose(sols.x, wanted.x, atol=1e-12)
