"""Telling the format of an instance file, whatever it is called and however it was saved."""

import json

import pytest

from jaxcvx.io import FileError
from jaxcvx.io.instances.recognition import recognise
from tests.io.instances.test_instance_readers import SAMPLES, VARIANTS

SQUARE = "1 2 3\n4 5 6\n7 8 9\n"


@pytest.fixture
def form(tmp_path):
    def call(text, name="instance.txt"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return recognise(tmp_path / name)

    return call


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_told_in_every_variant(form, name):
    called = {"lolib": "N-three", "game": "payoffs.csv"}.get(name, "instance.txt")
    found = {variant: form(save(SAMPLES[name][0]), called) for variant, save in VARIANTS.items()}
    assert found == dict.fromkeys(VARIANTS, name)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        (SQUARE, "a.GAME.gz", "game"),
        ("3\n" + SQUARE, "assign3.txt", "assignment"),
        ("2\n1 1\n3 4 5\n1 1\n6 7 8\n", "gap1.txt", "gap"),
        ("2 2 1 2 3 4 5 6 7 8 9 10", "one-line", "gap"),
        ("3 2\n1 2\n2 3\n", "unweighted", "gset"),
        ("4 3\n1 2 1\n", "cut-short", "gset"),
        ("2 5\n1 2 3 4 5\n", "cut-short", "gap"),
        ("1 2 3\n4 5 6\n", "N-cut-short", "lolib"),
        ("1 2 3\n4 5 6\n", "table.csv", None),
        ("1 1:0.5 2:1\n-1 2:3\n", "heart_scale", None),
        ("only words\n", "notes", None),
        ("7\n", "seven", None),
    ],
)
def test_names_and_layouts(form, text, name, expected):
    assert form(text, name) == expected


@pytest.mark.parametrize("text", [SQUARE, "3\n" + SQUARE])
def test_a_bare_square_matrix_says_what_it_is_taken_for(form, text):
    with pytest.warns(UserWarning, match="taken for a linear ordering.*--format game"):
        assert form(text) == "lolib"


def test_a_bad_field_is_named_with_its_line(form):
    with pytest.raises(FileError, match="line 3: column 2: 'x'"):
        form("3 2\n1 2 1\n2 x 1\n")


def test_the_public_files_are_recognised(data):
    for entry in json.loads((data / "manifest.json").read_text()):
        if entry["kind"] in SAMPLES:
            assert recognise(data / entry["file"]) == entry["kind"]
