"""`jaxcvx solve` on the instance files: every answer is in the sense of its file."""

import csv
import json

import pytest
from numpy.testing import assert_allclose

from jaxcvx.cli import main

slow = pytest.mark.slow

ONE_WAY = """TYPE: ATSP
DIMENSION: 3
EDGE_WEIGHT_TYPE: EXPLICIT
EDGE_WEIGHT_FORMAT: FULL_MATRIX
EDGE_WEIGHT_SECTION
0 1 2
9 0 3
8 4 0
"""
JOBS = "2 2\n1 1\n3 4\n2 2\n1 1\n{} {}\n"
FLOW = "p min 3 3\nn 1 4\nn 3 -4\na 1 2 0 3 1\na 2 3 0 -1 1\na 1 3 0 9 5\n"
TRIANGLE = "begin\n6 3 real\n5 -1 0\n5 0 -1\n0 1 0\n0 0 1\n1 -1 -1\n5 1 1\nend\n"


@pytest.fixture
def solve(capsys):
    def call(path, *options):
        code = main(["solve", str(path), "--json", *map(str, options)])
        out, err = capsys.readouterr()
        return {**json.loads(out or "{}"), "code": code, "err": err}

    return call


@pytest.fixture
def file(tmp_path):
    def write(text, name="instance.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "options", "objective"),
    [
        (JOBS.format(2, 2), [], 4),
        (JOBS.format(2, 1), ["--format", "gap-max"], 5),
        ("3 -1\n-2 1\n", ["--format", "game"], 1 / 7),
        pytest.param("3\n9 3 0\n0 9 2\n1 0 9\n", [], 5, marks=slow),
        pytest.param(ONE_WAY, [], 12, marks=slow),
        pytest.param(FLOW, [], 11, marks=slow),
        pytest.param(TRIANGLE, [], 0.5, marks=slow),
    ],
    ids=["gap", "gap-max", "game", "lolib", "atsp", "dimacs", "ine"],
)
def test_a_small_file_gives_its_known_answer(solve, file, text, options, objective):
    found = solve(file(text), *options)
    assert (found["status"], found["code"]) == ("converged", 0)
    assert_allclose(found["objective"], objective, rtol=1e-6)


def test_an_assignment_is_written_as_columns(solve, file, tmp_path):
    found = solve(file("2\n1 2\n1 5\n", "assign2.txt"), "--output", tmp_path / "columns.csv")
    assert found["objective"] == 3 and 2.99 < found["bound"] <= 3 and found["certified"]
    with open(tmp_path / "columns.csv", encoding="utf-8-sig") as written:
        assert [row["value"] for row in csv.DictReader(written)] == ["2", "1"]


@pytest.mark.parametrize(
    "text", [JOBS.format(1, 1), "p asn 4 2\nn 1\nn 2\na 1 3 1\na 2 3 2\n"], ids=["gap", "asn"]
)
def test_an_unbounded_dual_is_reported_as_an_infeasible_file(solve, file, text):
    found = solve(file(text))
    assert (found["status"], found["objective"]) == ("infeasible", None)


def test_of_several_instances_the_first_is_solved_with_a_warning(solve, file):
    found = solve(file("2\n" + JOBS.format(2, 2) + JOBS.format(4, 4)))
    assert "only the first of 2 instances" in found["err"]
    assert_allclose(found["objective"], 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4 3\n1 2 1\n", "3 edges are declared, but 1 are listed"),
        (FLOW.replace("n 3 -4", "n 3 -5"), "supply must add up to 0"),
        ("1 2 3\n4 5 6\n", "pass --format"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(solve, file, text, cause):
    found = solve(file(text))
    assert found["code"] == 2 and "instance.txt" in found["err"] and cause in found["err"]


@slow
@pytest.mark.parametrize(
    ("name", "key", "side", "accuracy"),
    [
        ("tsplib/gr17.tsp", "held_karp", -1, 1e-5),
        ("gap/c05100", "lp_bound", -1, 1e-5),
        ("gap/d10100", "lp_bound", -1, 1e-5),
        ("gap/e10200", "lp_bound", -1, 1e-5),
        ("gset/G1", "sdp_bound", 1, 1e-3),
        ("gset/G14", "sdp_bound", 1, 1e-3),
        ("tntp/SiouxFalls_net.tntp", "beckmann", 1, 1e-6),
    ],
)
def test_a_public_file_reaches_its_reference_from_the_safe_side(
    solve, data, name, key, side, accuracy
):
    entries = json.loads((data / "manifest.json").read_text())
    reference = next(entry["reference"][key] for entry in entries if entry["file"] == name)
    found = solve(data / name, "--tol", min(accuracy, 1e-6) if side < 0 else accuracy)
    assert found["status"] == "converged"
    assert -1e-9 <= side * (found["objective"] / reference - 1) <= accuracy
    if side > 0:
        assert found["certified"] and found["bound"] <= reference * (1 + 1e-9)
        assert found["objective"] - found["bound"] <= accuracy * found["objective"]
