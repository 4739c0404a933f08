"""The MPS and QPS reader, against HiGHS's and on files as people save them."""

import contextlib
import dataclasses
import gzip
import random
import warnings

import highspy
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxcvx as cx
from jaxcvx.io.mps import read_model

INF = np.inf
EVERYTHING = """NAME demo
OBJSENSE
    MAX
ROWS
 N cost
 L less
 G more
 E up
 E down
 E même
 N spare
COLUMNS
 a cost 1.5 less 1
 a spare 9
 b cost -2 more 1
 c up 1 down 1D1
 d même 1
 e less 2
 f more 3
 g up 4
RHS
 rhs cost -7 less 4
 rhs more 1 up 2
 rhs down 3 même 5
RANGES
 rng less 2.5 more -2
 rng up 1 down -1
BOUNDS
 UP bnd a 4
 LO bnd b -1
 FX bnd c 2
 FR bnd d
 MI bnd e
 PL bnd f
 LO bnd g -1e30
 UP bnd g 1e+20
QUADOBJ
 a a -2
 a b 1
 b b -2
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        path = tmp_path / "program.mps"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_model(path, **options)

    return from_text


def numbers(model):
    fields = (getattr(model, field.name) for field in dataclasses.fields(model))
    return [u.toarray() if scipy.sparse.issparse(u) else u for u in fields]


def test_every_section_and_bound_type_has_its_meaning(read):
    model = read(EVERYTHING)
    assert model.maximise and model.constant == 7
    assert model.rows == ["less", "more", "up", "down", "même"] and model.columns == list("abcdefg")
    assert_array_equal(model.c, [1.5, -2, 0, 0, 0, 0, 0])
    assert_array_equal(model.A @ np.arange(1, 8), [11, 20, 31, 30, 4])
    assert_array_equal([model.row_lower, model.row_upper], [[1.5, 1, 2, 2, 5], [4, 3, 3, 3, 5]])
    assert_array_equal(model.lower, [0, -1, 2, -INF, -INF, 0, -INF])
    assert_array_equal(model.upper, [4, INF, 2, INF, INF, INF, INF])
    assert_array_equal(model.Q.toarray()[:2, :2], [[-2, 1], [1, -2]])


SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no indent": lambda text: text.replace("\n ", "\n"),
    "all indented": lambda text: text.replace("\n", "\n  "),
    "blank rows and comments": lambda text: text.replace("\n", "  \n\n* note\n"),
    "a title": lambda text: "Blending model, March\n\n" + text,
    "no name": lambda text: text.replace("NAME demo\n", ""),
    "no last line end": str.rstrip,
    "lower-case keywords": lambda text: text.lower(),
    "sense on one line": lambda text: text.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
    "no set names": lambda text: text.replace(" rhs", "").replace(" rng", "").replace(" bnd", ""),
    "both triangles": lambda text: text.replace("QUADOBJ", "QMATRIX\n b a 1"),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_saved_another_way_reads_like_the_clean_one(how, read):
    np.testing.assert_equal(numbers(read(SAVED[how](EVERYTHING))), numbers(read(EVERYTHING)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", r"line 13: '1,5' is not a finite number; write it with a decimal point"),
        ("1.5", "nan", "line 13: 'nan' is not a finite number"),
        (" d même 1", " d même", "line 17: a line of COLUMNS needs 3 or 5 fields"),
        (" d même 1", " d;même;1", "line 17: a line of COLUMNS needs"),
        ("e less", "e LESS", "line 18: 'LESS' is not declared in ROWS; letter case counts"),
        ("a spare", "a less", "line 14: this entry is given twice"),
        (" E up", " E more", "line 8: the row 'more' is declared twice"),
        (" FR bnd", " XX bnd", "'XX' is not a type of bound"),
        ("QUADOBJ", "QMATRIX", "QMATRIX is not symmetric"),
        ("QUADOBJ", "QCMATRIX less", "holds quadratic constraints"),
        ("QUADOBJ", "SOS", "special ordered sets"),
        ("ENDATA", "", "may be cut short"),
        (" d même", " m 'MARKER' 'INTORG'\n d même", "INTORG makes 'd' an integer.*relax=True"),
        (" FR bnd", " BV bnd", "BV makes 'd' an integer"),
        (" UP bnd a", " SC bnd a", "SC makes 'a' a semi-continuous"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, read):
    with pytest.raises(cx.io.FileError, match=message):
        read(EVERYTHING.replace(old, new))


def test_the_relaxation_keeps_the_bounds_of_integer_variables(read):
    text = EVERYTHING.replace(" FR bnd d", " BV bnd d").replace(" LO bnd b", " LI bnd b")
    text = text.replace(" f more 3", " m 'MARKER' 'INTORG'\n f more 3\n m 'MARKER' 'INTEND'")
    model = read(text.replace(" PL bnd f\n", "").replace(" UP bnd a", " UI bnd a"), relax=True)
    assert_array_equal(model.lower, [0, -1, 2, 0, -INF, 0, -INF])
    assert_array_equal(model.upper, [4, INF, 2, 1, INF, 1, INF])


def test_names_with_spaces_are_read_in_the_fixed_form(read):
    line = " {:2} {:8}  {:8}  {:>12}".format
    rows = ["ROWS", line("N", "my cost", "", ""), line("L", "row 1", "", "")]
    columns = ["COLUMNS", line("", "col 1", "my cost", -1), line("", "col 1", "row 1", 2)]
    model = read("\n".join([*rows, *columns, "RHS", line("", "", "row 1", 8), "ENDATA"]))
    assert (model.rows, model.columns) == (["row 1"], ["col 1"])
    assert (model.c[0], model.A[0, 0], model.row_upper[0]) == (-1, 2, 8)


def test_limits_are_named_and_can_be_raised(read):
    with pytest.raises(cx.io.FileError, match="limit max_dimension=6"):
        read(EVERYTHING, limits=cx.io.Limits(max_dimension=6))
    assert read(EVERYTHING, limits=cx.io.Limits(max_dimension=7)).A.shape == (5, 7)


def test_a_damaged_file_gives_a_program_or_a_file_error(read):
    rng, accepted = random.Random(0), 0
    words = EVERYTHING.replace("\n", " \n ").split(" ")
    pool = [*words, "inf", "-inf", "1e308", "-1e308", "1e999", "$", "*", "'MARKER'", "OBJNAME"]
    for _ in range(600):
        damaged = list(words)
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(damaged))
            damaged[place : place + rng.randint(0, 2)] = rng.choices(pool, k=rng.randint(0, 2))
        with contextlib.suppress(cx.io.FileError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            model = read(" ".join(damaged).replace(" \n ", "\n"), relax=True)
            assert np.all(model.row_lower <= model.row_upper) and np.isfinite(model.c).all()
            assert np.all(np.append(model.lower, model.row_lower) < INF)
            assert np.all(np.append(model.upper, model.row_upper) > -INF)
            accepted += 1
    assert 20 < accepted < 580


@pytest.mark.parametrize("folder", ["netlib", "netlib-infeasible", "maros"])
def test_the_public_files_read_as_in_highs(folder, data, tmp_path):
    for path in (data / folder).iterdir():
        model, solver, copy = read_model(path), highspy.Highs(), tmp_path / "copy.mps"
        copy.write_bytes(path.read_bytes())
        solver.silent()
        solver.readModel(str(copy))
        lp, Q = solver.getLp(), solver.getModel().hessian_
        A = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        assert abs(model.A - scipy.sparse.csc_array(A, shape=model.A.shape)).max() <= 1e-9
        ours = model.c, model.lower, model.upper, model.row_lower, model.row_upper, [model.constant]
        theirs = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_
        assert_allclose(np.concatenate(ours), np.concatenate([*theirs, [lp.offset_]]), rtol=1e-14)
        if Q.dim_:
            lower = scipy.sparse.csc_array((Q.value_, Q.index_, Q.start_), shape=model.Q.shape)
            assert abs(scipy.sparse.tril(model.Q) - lower).max() <= 1e-9


def test_a_sense_is_read_wherever_it_stands_and_one_in_a_comment_is_pointed_out(tmp_path):
    def read(sense):
        (path := tmp_path / "model.mps").write_text(
            f"NAME t\n{sense}\nROWS\n N cost\n L row\nCOLUMNS\n x cost 1 row 1\nENDATA\n"
        )
        return read_model(path)

    for sense in " OBJSENSE MAX", "OBJSENSE MAX * maximise", "objsense * which\n max":
        assert read(sense).maximise
    with pytest.warns(UserWarning, match="only OBJSENSE counts"):
        assert not read("*SENSE:Maximize").maximise
