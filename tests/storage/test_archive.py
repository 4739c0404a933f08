"""`save` and `load`."""

import errno
import json
import os
import zipfile
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxcvx as cx
from jaxcvx.storage import layout
from tests.storage import examples


class Model(NamedTuple):
    weights: np.ndarray
    bias: np.ndarray


@pytest.fixture
def saved(tmp_path):
    cx.save(tmp_path / "sol.npz", examples.solution())
    return tmp_path / "sol.npz"


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()


def rewrite(path, change, **options):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w", **options) as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("version", range(1, layout.VERSION + 1))
def test_a_file_of_each_version_opens_whole(version):
    assert_same(cx.load(examples.STORED / f"version-{version}/solution.npz"), examples.solution())


def test_every_field_comes_back_bit_for_bit(saved):
    assert all(value is not None for value in vars(examples.solution()).values())
    assert_same(cx.load(saved), examples.solution())
    assert_array_equal(np.load(saved, allow_pickle=False)["0"], examples.solution().x["w"][0])


def test_the_solutions_of_solve_and_sweep_come_back(tmp_path):
    sols = examples.path(None)
    for sol in (sols, sols[3]):
        cx.save(tmp_path / "sol", sol)
        assert_same(cx.load(tmp_path / "sol"), sol)


def test_a_class_comes_back_as_its_fields_or_like_an_example(saved):
    model = Model(np.ones((8, 2)), np.zeros(8))
    cx.save(saved, examples.solution().replace(x=model))
    assert list(cx.load(saved).x) == ["weights", "bias"]
    assert_same(cx.load(saved, like=model).x, model)
    with pytest.raises(ValueError, match="like has 1 arrays"):
        cx.load(saved, like=model.bias)


def test_bounds_are_not_rounded_when_64_bit_mode_is_off(saved):
    with jax.enable_x64(False):
        assert_same(cx.load(saved), examples.solution())


def test_a_field_may_be_missing_or_unknown(saved):
    def rename(manifest):
        fields = manifest["tree"]["solution"]
        fields["later"] = fields.pop("grid")

    rewrite(saved, rename)
    assert_same(cx.load(saved), examples.solution().replace(grid=None))


def test_a_newer_version_is_refused(saved):
    rewrite(saved, lambda manifest: manifest.update(version=layout.VERSION + 1))
    with pytest.raises(cx.CheckpointError, match=r"format version \d+.*upgrade"):
        cx.load(saved)


def test_a_damaged_file_is_refused_or_reads_as_it_was_written(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(whole), size=150):
        saved.write_bytes(whole[:place])
        with pytest.raises(cx.CheckpointError, match=r"sol\.npz"):
            cx.load(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            found = cx.load(saved)
        except cx.CheckpointError:
            continue
        assert_same(found, examples.solution())


def test_other_files_are_named(saved, tmp_path):
    np.savez(tmp_path / "plain.npz", x=np.ones(3))
    rewrite(saved, lambda m: m.update(padding=" " * 10**6), compression=zipfile.ZIP_DEFLATED)
    for path in (tmp_path / "plain.npz", saved):
        with pytest.raises(cx.CheckpointError, match="is not a jaxcvx solution"):
            cx.load(path)
    with pytest.raises(cx.CheckpointError, match="is a folder"):
        cx.load(tmp_path)
    with pytest.raises(FileNotFoundError):
        cx.load(tmp_path / "absent")
    with pytest.raises(TypeError, match=r"takes \(path, solution\)"):
        cx.save(examples.solution(), saved)


def test_a_failed_save_leaves_the_older_file(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"Cannot save the solution: No space.*sol\.npz"):
        cx.save(saved, examples.solution()[0])
    assert list(saved.parent.iterdir()) == [saved]
    assert_same(cx.load(saved), examples.solution())
