"""The reader of sparse SDPA files."""

import contextlib
import gzip
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcvx as cx

PROGRAM = """"a comment
2 = mDIM
2 = nBLOCK
{2, -2}
10.5 20
0 1 1 2 3
0 2 2 2 4
1 1 1 1 1.5
1 2 1 1 5
2 1 1 2 7
2 1 2 2 6
"""
ROOT = np.sqrt(2)


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        path = tmp_path / "program.dat-s"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return cx.io.read_sdpa(path, **options)

    return from_text


SAVED = {
    "clean": str,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows-1252": lambda text: ("* café\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf and blank rows": lambda text: text.replace("\n", "\r\n\r\n"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "semicolons": lambda text: text.replace(" ", ";"),
    "commas": lambda text: text.replace(" ", ","),
    "a title": lambda text: "Truss design\n" + text,
    "costs on two lines": lambda text: text.replace("10.5 20", "+1.05D1\n20"),
    "the lower triangle": lambda text: text.replace("1 1 2 ", "1 2 1 "),
}


@pytest.mark.parametrize("how", SAVED)
def test_the_slack_is_the_packed_matrix_however_the_file_is_saved(how, read):
    cost, cones = read(SAVED[how](PROGRAM)).terms
    assert (cones.nonnegative, cones.semidefinite) == (2, (2,))
    assert_allclose(cost.c, [10.5, 20])
    slack = np.asarray(cones.b) - np.asarray(cones.A.dense("float64")) @ [2, 3]
    assert_allclose(slack, [10, -4, 3, 18 * ROOT, 18])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", "line 8: an entry needs .* decimal point"),
        ("10.5", "10,5", "line 5: expected 2 more for the costs"),
        ("2 1 2 2 6", "2 1 2 2", "line 11: an entry needs"),
        ("2 1 2 2 6", "2 1 2 2 nan", "line 11: 'nan' is not a finite number"),
        ("2 1 2 2 6", "2 1 2 1 6", "line 11: this entry is given twice"),
        ("2 1 2 2 6", "3 1 2 2 6", "line 11: matrix 3, block 1 is not among"),
        ("1 2 1 1 5", "1 2 1 2 5", r"line 9: \(1, 2\) is outside a diagonal block"),
        ("{2, -2}", "2 0", "a block has the size 0"),
        ("{2, -2}", "900000000 -2", "limit max_dimension"),
        ("2 = mDIM", "9" * 17, "limit max_dimension"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, read):
    with pytest.raises(cx.io.FileError, match=message):
        read(PROGRAM.replace(old, new))


def test_a_damaged_file_gives_a_program_or_a_file_error(read):
    rng, accepted = random.Random(0), 0
    words = PROGRAM.replace("\n", " \n ").split(" ")
    pool = [*words, "inf", "1.7e308", "-1", "0", "9" * 30, "1.5", "*", "٣"]
    for _ in range(500):
        damaged = list(words)
        place = rng.randrange(len(damaged))
        damaged[place : place + rng.randint(0, 2)] = rng.choices(pool, k=rng.randint(0, 2))
        with contextlib.suppress(cx.io.FileError):
            cost, cones = read(" ".join(damaged)).terms
            assert cones.A.shape == (len(cones.b), len(cost.c))
            accepted += 1
    assert 20 < accepted < 480
    with pytest.raises(cx.io.FileError, match="line 10"):
        read(PROGRAM.replace("1 2 7", "1 2 1.7e308"))
