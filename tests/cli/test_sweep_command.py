"""`jaxcvx sweep`, and what all subcommands share."""

import csv
import json
import os
import signal
import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import Lasso, LogisticRegression

from jaxcvx import cli
from jaxcvx.cli.sweep import data as datasets
from jaxcvx.cli.sweep import model

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(60, 4)) * [1, 2, 0.5, 1] + [0, 1, 0, 0]).round(3)
Y = (X @ [2, -1, 0, 0] + 5 + RNG.normal(size=60)).round(3)
NAMES = ["=cmd()", "größe $x$", "\x1b[31m", "d"]
SMALL = "--grid", 4, "--folds", 3


def write(path, y, features=X):
    with open(path, "w", newline="", encoding="utf-8") as file:
        rows = ([*row, value] for row, value in zip(features.tolist(), y, strict=True))
        csv.writer(file).writerows([[*NAMES, "out\x1b[2J"], *rows])
    return path


def cells(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.fixture
def file(tmp_path):
    return write(tmp_path / "rows.csv", Y)


@pytest.fixture
def sweep(capsys):
    def run(*arguments, status=0):
        code = cli.main(["sweep", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert code == status, out + err
        if status == 2:
            assert not out and err.startswith("jaxcvx: ") and err[:-1].isprintable()
            return err
        return json.loads(out) if "--json" in arguments else out

    return run


def column(facts, key):
    return np.array([row[key] for row in facts["table"]])


def test_the_table_and_the_files_hold_scikit_learns_cross_validation(sweep, file, tmp_path):
    outputs = "--coefficients", tmp_path / "c.csv", "--table", tmp_path / "t.csv"
    facts = sweep(file, *SMALL, "--tol", 1e-12, "--json", *outputs)
    folds = datasets.assign_folds(datasets.Dataset("", X, Y, NAMES, "", None), 3, 0)
    assert np.bincount(folds).tolist() == [20, 20, 20]
    for k, row in enumerate(facts["table"]):
        peer = Lasso(row["strength"], tol=1e-14)
        errors = [
            np.mean((peer.fit(X[folds != f], Y[folds != f]).predict(X) - Y)[folds == f] ** 2)
            for f in range(3)
        ]
        peer.fit(X, Y)
        value = np.mean((peer.predict(X) - Y) ** 2) / 2 + row["strength"] * abs(peer.coef_).sum()
        assert row["score"] == pytest.approx(np.mean(errors), rel=1e-5)
        assert row["standard_error"] == pytest.approx(np.std(errors, ddof=1) / 3**0.5, rel=1e-4)
        assert row["objective"] == pytest.approx(value, rel=1e-11) and row["certified"]
        assert row["non_zeros"] == np.count_nonzero(peer.coef_)
        if k == facts["best"]:
            best = [peer.intercept_, *peer.coef_]
    assert facts["best"] == column(facts, "score").argmin() and column(facts, "non_zeros")[0] == 0
    _, *written = cells(tmp_path / "c.csv")
    assert [row[0] for row in written] == ["(intercept)", "'=cmd()", NAMES[1], r"\x1b[31m", "d"]
    assert_allclose([float(row[1]) for row in written], best, atol=1e-5)
    header, *rows = cells(tmp_path / "t.csv")
    assert [float(row[header.index("score")]) for row in rows] == column(facts, "score").tolist()
    assert [row[-1] for row in rows].index("True") == facts["best"]


def test_the_terminal_gets_a_table_with_one_marked_row_and_no_control_character(sweep, file):
    lines = sweep(file, *SMALL).splitlines()
    assert all(map(str.isprintable, lines)) and "regression" in lines[1]
    assert {"strength", "validation", "non-zeros", "gap", "status"} <= set(lines[5].split())
    assert [line[0] for line in lines[6:10]].count("*") == 1
    assert lines[-1].startswith("16 of 16 lanes converged, 16 certified")


def test_standardised_fits_ignore_the_units_of_a_column(sweep, file, tmp_path):
    units, found = np.array([1e3, 1, 1e-3, 1]), []
    for path in file, write(tmp_path / "units.csv", Y, X * units):
        sweep(path, *SMALL, "--standardize", "--tol", 1e-12, "-o", tmp_path / "c.csv")
        found.append([float(row[1]) for row in cells(tmp_path / "c.csv")[1:]])
    assert_allclose(found[0], found[1] * np.append(1, units), atol=1e-5)


def test_the_figure_shows_names_as_text(sweep, file, tmp_path):
    sweep(file, *SMALL, "--plot", tmp_path / "path.svg")
    figure = (tmp_path / "path.svg").read_text(encoding="utf-8")
    assert "=cmd()" in figure and "held-out mean squared error" in figure and "\x1b" not in figure


def test_any_two_labels_give_the_same_logistic_fit(sweep, tmp_path):
    high, found = np.median(Y) < Y, []
    for pair in ("no", "Yes"), (1, 2), (-1, 1):
        path = write(tmp_path / "rows.csv", np.where(high, pair[1], pair[0]))
        facts = sweep(path, *SMALL, "--penalty", "ridge", "--json", "-o", tmp_path / "c.csv")
        assert (facts["loss"], facts["classes"]) == ("logistic", list(map(str, pair)))
        found.append([float(row[1]) for row in cells(tmp_path / "c.csv")[1:]])
    row = facts["table"][facts["best"]]
    peer = LogisticRegression(C=1 / (60 * row["strength"]), tol=1e-10).fit(X, high)
    assert_allclose(found, [[*peer.intercept_, *peer.coef_[0]]] * 3, atol=1e-2)
    assert facts["certified"] and 0 < row["error"] < 0.25


def test_a_named_method_that_stops_short_exits_with_one(sweep, file):
    arguments = "--method", "proximal-gradient", "--max-steps", 2, "--dtype", "float32", "--json"
    facts = sweep(file, *SMALL, *arguments, status=1)
    assert (facts["status"], facts["method"]) == ("max_steps", "ProximalGradient")
    assert facts["dtype"] == "float32" and facts["converged_lanes"] < 16


@pytest.mark.parametrize(
    ("values", "counts", "expected"),
    [
        ([0.5, 7.25], [1, 9], True),
        ([1, 2, 3], [50, 50, 2], True),
        (range(26), [30] * 26, True),
        (range(26), [100] * 25 + [3], False),
        ([1, 2, 3, 4], [1, 1, 1, 1], False),
        ([0.5, 1, 1.5], [50, 50, 50], False),
    ],
)
def test_classes_are_told_from_measurements(values, counts, expected):
    assert datasets._looks_like_classes(np.array(values, float), np.array(counts)) == expected


def test_every_training_set_holds_every_class():
    y = np.repeat([0, 1, 2], [37, 2, 1])
    folds = datasets.assign_folds(datasets.Dataset("", None, y, [], "", ["a", "b", "c"]), None, 3)
    assert all(set(y[folds != fold]) == {0, 1, 2} for fold in range(5))
    assert np.ptp(np.bincount(folds[:-1])) <= 1


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("a,b\n1,2\n3,\n", [], "rows, line 3: column 2 ('b'): the value is missing"),
        ("1 1:2\n-1 1:x\n", [], "rows, line 2: feature 1: 'x' is not a finite number"),
        ("a,b\n1,2\n3,2\n", [], "the target 'b' is the same in every row"),
        ("a,b\n1,2\n1,3\n1,4\n", [], "every feature is constant"),
        ("a,b\n1e200,2\n1,3\n1,4\n", [], "the feature 'a' is too large"),
        ("a,b\n1e50,2\n1,3\n1,4\n", ["--dtype", "float32"], "in float32, "),
        ("a,b\n1,u\n2,v\n3,w\n", [], "3 distinct values in 3 rows, too many for classes"),
        ("a,b\n1,u\n2,v\n", ["--loss", "Huber"], "--loss huber needs numbers"),
        ("a,b\n" + "1,u\n2,v\n3,w\n" * 2, ["--loss", "hinge"], "use --loss softmax"),
        ("a,b\n1,-2\n2,3\n3,4\n", ["--loss", "poisson"], "y must be non-negative"),
        ("a,b\n1,2\n2,3\n3,4\n", ["--folds", 4], "4 folds need as many rows"),
        ("a,b\n1,2\n2,3\n3,4\n", ["--grid", 10**9], "past the limit max_entries"),
        ("a,b\n1,2\n", ["--limit", "max_bytes=4"], "past the limit max_bytes=4"),
        ("a,b\n1,2\n", ["--target", "c"], "no column is called 'c'"),
        ("a,b\n1,2\n1,3\n", ["--target", 1], "the target 'a' is the same"),
        ("a,b\n1,2\n", ["--target", 0], "counts columns from 1"),
        ("a;b\n1,234;2\n", [], "say which with decimal= or --decimal"),
        ("a;b\n1,234;2\n", ["--decimal", ","], "the target 'b' is the same"),
        ("0,1,2\n0.5,1,2\n", ["--header"], "the target '2' is the same"),
        ("0,1,2\n0.5,1,2\n", ["--no-header"], "the target 'column 3' is the same"),
        ("1 1:2\n", ["--target", "a"], "--target is for a table"),
        ("", ["--tau", 0.9], "--tau needs --loss quantile"),
        ("", ["--folds", 1], "--folds: needs a whole number of at least 2"),
        ("", ["--tol", "nan"], "--tol: needs a number between 0 and 1"),
        ("", ["--method", "magic"], "there is no method 'magic'"),
        ("", ["--loss", "magic"], "invalid choice"),
        ("", ["--limit", "size=3"], "'size' is none of max_bytes"),
        ("", ["--encoding", "hex"], "there is no text encoding"),
        ("", ["--table", "rows"], "--table names the input file"),
        ("", ["--table", "t", "-o", "./t"], "--table names the file of --coefficients"),
        ("", ["--table", "nowhere/t"], "the folder of nowhere/t does not exist"),
        ("", ["--plot", "figure.txt"], "end figure.txt with a format"),
        (None, [], "rows: No such file"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(
    sweep, tmp_path, monkeypatch, content, arguments, message
):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        (tmp_path / "rows").write_text(content)
    assert message in sweep("rows", *arguments, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == [content] * (content is not None)


def test_an_interruption_says_how_to_resume(file, monkeypatch, capsys):
    monkeypatch.setattr(model, "fit", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    assert cli.main(["sweep", str(file), "--checkpoint", "saved"]) == 130
    assert capsys.readouterr().err == "jaxcvx: interrupted; the same command resumes\n"


def python(code, **environment):
    plain = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    return subprocess.Popen(
        [sys.executable, *code],
        env=plain | {key: str(value) for key, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_the_cache_goes_to_the_users_folder_unless_jax_was_told_otherwise(tmp_path):
    (tmp_path / "file").touch()
    code = """if True:
        import contextlib, os, jax, jaxcvx
        for home in "file", "first", "second":
            os.environ["XDG_CACHE_HOME"] = os.path.join(os.environ["BASE"], home)
            with contextlib.suppress(OSError):
                jaxcvx.cache_compilation()
            print(jax.config.jax_compilation_cache_dir)
    """
    out, err = python(["-c", code], BASE=tmp_path).communicate()
    assert out.splitlines() == ["None", *[str(tmp_path / "first" / "jaxcvx")] * 2], err


@pytest.mark.slow
def test_with_no_file_it_says_so_fills_its_cache_and_bears_a_closed_pipe(tmp_path):
    command = ["-m", "jaxcvx", "sweep"]
    with python(command, XDG_CACHE_HOME=tmp_path) as first:
        out, err = first.communicate()
    assert first.returncode == 0 and out.startswith("Synthetic data") and not err
    programs = set((tmp_path / "jaxcvx").iterdir())
    with python(command, XDG_CACHE_HOME=tmp_path) as second:
        second.stdout.close()
        assert not second.stderr.read() and second.wait() == 141
    assert set() < programs == set((tmp_path / "jaxcvx").iterdir())


@pytest.mark.slow
def test_a_checkpoint_resumes_and_refuses_another_grid(sweep, file, tmp_path):
    arguments = file, *SMALL, "--json", "--checkpoint", tmp_path / "saved"
    assert sweep(*arguments)["table"] == sweep(*arguments)["table"]
    assert "belongs to another" in sweep(*arguments, "--ratio", 0.1, status=2)


def cvxpy_loss(name, z, y):
    if name == "softmax":
        return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], z), axis=1)
    z = z[:, 0]
    return {
        "huber": lambda: cp.huber(y - z, 0.5) / 2,
        "quantile": lambda: cp.maximum(0.8 * (y - z), -0.2 * (y - z)),
        "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
        "hinge": lambda: cp.pos(1 - cp.multiply(2 * y - 1, z)),
    }[name]()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "penalty", "arguments"),
    [
        ("softmax", "group", []),
        ("huber", "elastic-net", ["--loss", "huber", "--delta", 0.5, "--l1-ratio", 0.7]),
        ("poisson", "l1", ["--loss", "poisson", "--no-intercept"]),
        ("quantile", "l1", ["--loss", "quantile", "--tau", 0.8]),
        ("hinge", "l2", ["--loss", "hinge"]),
    ],
)
def test_other_losses_and_penalties_agree_with_cvxpy(sweep, tmp_path, loss, penalty, arguments):
    y = {"softmax": np.digitize(Y, [3, 5]), "hinge": 1 * (Y > 4), "poisson": abs(Y).round()}.get(
        loss, Y
    )
    facts = sweep(
        write(tmp_path / "rows.csv", y), *SMALL, "--penalty", penalty, "--json", *arguments
    )
    assert facts["loss"] == loss and facts["certified"]
    outputs = 3 if loss == "softmax" else 1
    w, b = cp.Variable((4, outputs)), cp.Variable((1, outputs))
    fit = cp.sum(cvxpy_loss(loss, X @ w + np.full((60, 1), 1.0 * facts["intercept"]) @ b, y)) / 60
    l1, l2, group = cp.sum(cp.abs(w)), cp.sum_squares(w) / 2, cp.sum(cp.norm(w, axis=1))
    size = {"l1": l1, "l2": l2, "elastic-net": 0.7 * l1 + 0.3 * l2, "group": group}[penalty]
    for row in facts["table"]:
        with warnings.catch_warnings(action="ignore"):
            best = cp.Problem(cp.Minimize(fit + row["strength"] * size)).solve(cp.CLARABEL)
        assert row["objective"] == pytest.approx(best, rel=1.1e-6)
    # At the largest strength one coefficient is about to enter, and within `tol` it may have.
    assert penalty == "l2" or facts["table"][0]["non_zeros"] <= 1


def logistic_optimum(A, y, strength):
    """By scikit-learn's liblinear, for which a large constant column stands in for a free intercept;
    then SciPy finishes on the true problem."""
    options = {"solver": "liblinear", "intercept_scaling": 10, "tol": 1e-5, "random_state": 0}
    peer = LogisticRegression(C=1 / (len(y) * strength), l1_ratio=1, **options).fit(A, y)
    w, n = peer.coef_[0], A.shape[1]

    def split(v):
        margins = y * (A @ (v[:n] - v[n:-1]) + v[-1])
        slopes = -y * scipy.special.expit(-margins) / len(y)
        value, gradient = np.logaddexp(0, -margins).mean() + strength * v[:-1].sum(), slopes @ A
        return value, np.r_[strength + gradient, strength - gradient, slopes.sum()]

    start = np.r_[np.maximum(w, 0), np.maximum(-w, 0), peer.intercept_]
    bounds, options = (
        [(0, None)] * 2 * n + [(None, None)],
        {"ftol": 1e-13, "gtol": 1e-9, "maxcor": 50},
    )
    return scipy.optimize.minimize(split, start, jac=True, bounds=bounds, options=options).fun


@pytest.mark.slow
@pytest.mark.parametrize("name", ["housing_scale", "mushrooms.gz", "a9a.gz"])
def test_public_sets_are_certified_and_agree_with_scikit_learn(sweep, data, name):
    facts = sweep(data / "libsvm" / name, "--json")
    assert facts["certified_lanes"] == facts["lanes"] == 120
    A, y = load_svmlight_file(data / "libsvm" / name)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    for row in facts["table"][1 :: 6 if facts["classes"] else 1]:
        if facts["classes"]:
            best = logistic_optimum(A, np.where(y == y.max(), 1, -1), row["strength"])
        else:
            peer = Lasso(row["strength"], tol=1e-12, max_iter=10**5).fit(A.toarray(), y)
            best = np.mean((peer.predict(A) - y) ** 2) / 2 + row["strength"] * abs(peer.coef_).sum()
        assert row["objective"] == pytest.approx(best, rel=1e-6)
        assert row["objective"] - row["gap"] <= best * (1 + 1e-14)
