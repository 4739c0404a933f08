"""`jaxcvx solve` on small programs. Most share one shape, and so one compilation."""

import csv
import json

import pytest

from jaxcvx.cli import main

MAXIMUM = "OBJSENSE / MAXIMIZE / ROWS / N z / L r / COLUMNS / a z 3 r 2 / RHS / s r 8 z -5"
NEGATIVE = "ROWS / N z / G r / COLUMNS / a z 1 r 1 / RHS / s r -6 / BOUNDS / UP b a -2"
QUADRATIC = "ROWS / N z / L r / COLUMNS / a z -5 r 1 / b z -4 r 1 / RHS / s r 9"
TRIANGLE = " / b b 2 / a b 1 / a a 2"


@pytest.fixture
def solve(tmp_path, capsys):
    """Returns the exit status, the JSON object, the rows written, and the standard error."""

    def run(lines, *options, name="program.mps"):
        path, output = tmp_path / name, tmp_path / "solution.csv"
        lines = ["NAME T", *(" " * (" " in s) + s for s in lines.split(" / ")), "ENDATA"]
        path.write_text("\n".join(lines))
        status = main(["solve", str(path), "--json", "-o", str(output), *options])
        out, err = capsys.readouterr()
        rows = list(csv.reader(output.read_text().splitlines()))[1:] if output.exists() else []
        rows = {name: (float(value), float(dual)) for _, name, value, dual in rows}
        return status, out and json.loads(out), rows, err

    return run


def near(value):
    return pytest.approx(value, abs=1e-6)


def test_a_maximum_is_in_the_sense_of_the_file_with_its_constant_and_shadow_prices(solve):
    status, facts, rows, err = solve(MAXIMUM, name="no-suffix")
    assert (status, facts["status"], facts["objective"], err) == (0, "converged", near(17), "")
    assert facts["bound"] is None or facts["bound"] >= 17
    assert rows == {"a": near((4, 0)), "r": near((8, 1.5))}


def test_a_negative_upper_bound_frees_the_lower_one_with_a_warning(solve):
    _, facts, rows, err = solve(NEGATIVE)
    assert facts["objective"] == near(-6) and rows == {"a": near((-6, 0)), "r": near((-6, 1))}
    assert err.count("warning") == 1 and "line 10: 'a' has a negative upper bound" in err


@pytest.mark.parametrize("section", ["QUADOBJ", "QMATRIX / b a 1"])
def test_both_spellings_of_a_quadratic_give_its_minimum(section, solve):
    _, facts, rows, _ = solve(f"{QUADRATIC} / {section}{TRIANGLE}", "--tol", "1e-12")
    assert (facts["objective"], rows["a"][0], rows["b"][0]) == near((-7, 2, 1))
    assert facts["certified"]


@pytest.mark.parametrize(
    ("old", "new", "wanted"), [("r 8", "r -8", "infeasible"), ("L r", "G r", "unbounded")]
)
def test_a_program_with_no_solution_has_a_status_and_no_numbers(old, new, wanted, solve):
    status, facts, rows, err = solve(MAXIMUM.replace(old, new))
    assert (status, facts["status"], facts["objective"], rows) == (0, wanted, None, {})
    assert "no solution to write" in err


@pytest.mark.slow
def test_crossed_bounds_with_no_rows_are_infeasible(solve):
    facts = solve("ROWS / N z / COLUMNS / a z 1 / BOUNDS / LO b a 2 / UP b a 1")[1]
    assert facts["status"] == "infeasible"


def test_a_solve_that_stops_short_exits_with_1(solve):
    status, facts, *_ = solve(MAXIMUM, "--max-steps", "1")
    assert (status, facts["status"], facts["steps"]) == (1, "max_steps", 1)


def test_integers_are_refused_unless_relaxed(solve):
    integer = MAXIMUM + " / BOUNDS / LI b a 1"
    status, _, _, err = solve(integer)
    assert status == 2 and "'a' an integer variable" in err and "--relax" in err
    facts = solve(integer, "--relax")[1]
    assert facts["objective"] == near(17) and "relaxation" in facts["meaning"]


def test_an_objective_that_is_not_convex_is_refused(solve):
    status, _, _, err = solve(f"{QUADRATIC} / QUADOBJ / a b 1")
    assert status == 2 and "not convex; --method SQP" in err


def test_names_stay_text_in_the_solution(solve):
    assert set(solve(MAXIMUM.replace("/ a z", "/ =1+1 z"))[2]) == {"'=1+1", "r"}


def test_the_plain_report_names_the_status_and_the_objective(solve, tmp_path, capsys):
    solve(MAXIMUM)
    assert main(["solve", str(tmp_path / "program.mps")]) == 0
    report = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert report["status"].startswith("converged") and float(report["objective"]) == near(17)
