"""Files of which a careless reader would lose a row, a digit or a section."""

import pytest

import jaxcvx as cx


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text.replace(" / ", "\n") + "\n")
        return tmp_path / "file"

    return write


PROGRAM = "NAME t / ROWS /  N z /  L c / COLUMNS /  x z -1 c 1 / RHS /  r c 10 / ENDATA"


def test_a_quadratic_cost_after_endata_counts(file):
    problem = cx.io.read_mps(file(PROGRAM + " / NAME t / QUADOBJ /  x x 1 / ENDATA"))
    assert problem([1.0]) == -0.5


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (
            "True,False,yes / False,True,no / True,True,no / False,False,yes",
            [[1, 0], [0, 1], [1, 1], [0, 0]],
        ),
        (",0,1,2 / 0,5,7,1 / 1,6,9,0 / 2,4,4,1", [[5, 7], [6, 9], [4, 4]]),
        ('"u" "v" "y" / "1" 1.5 2 7 / "2" 3 4.5 8', [[1.5, 2], [3, 4.5]]),
        ('"u","y" / "Mazda RX4",1.5,7 / "Fiat",3,8', [[1.5], [3]]),
    ],
)
def test_a_table_keeps_its_rows(file, text, rows):
    assert cx.io.read_csv(file(text))[0].tolist() == rows


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        ("read_csv", "0,1,2 / 5,7,1 / 6,9,0 / 4,4,1", "header or data"),
        ("read_libsvm", "1 cost:2.0 1:1", "field 'cost:2.0'"),
        ("read_sdpa", "1 / 1 / 2 / 1.0 / 1 1 1 1 1.0 / *INTEGER / *1", "INTEGER"),
        ("read_mps", PROGRAM + " / BOUNDS /  UP b x 1 / ENDATA", "BOUNDS follows ENDATA"),
        (
            "read_mps",
            "NAME / ROWS /  N  z /  L  c d / COLUMNS / "
            "    x         z                   -1   c d       1.2345678901e-05 / ENDATA",
            "fixed form",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(file, reader, text, message):
    with pytest.raises(ValueError, match=message):
        getattr(cx.io, reader)(file(text))
