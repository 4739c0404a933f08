"""`read_csv` and `read_libsvm`: right values, files as people save them, limits and damage."""

import bz2
import gzip
import io
import lzma
import pickle
import random
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from jaxcvx.io import FileError, Limits, libsvm, read_csv, read_libsvm, table, text

CSV = "größe,rate,price\n1.5,-2,10\n0.25,1e3,20.5\n3,4,30\n"
SVM = "10 1:1.5 2:-2\n20.5 1:0.25 2:1e3\n30 1:3 2:4\n"
X, Y = [[1.5, -2], [0.25, 1000], [3, 4]], [10, 20.5, 30]


@pytest.fixture
def read(tmp_path):
    def call(reader, content, *arguments, **options):
        path = tmp_path / "rows"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found, y = reader(path, *arguments, **options)
        return (found.toarray() if scipy.sparse.issparse(found) else found).tolist(), y.tolist()

    return call


ANY_TEXT = {
    "clean": str.encode,
    "byte-order mark": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.encode("utf-16"),
    "UTF-16 without a mark": lambda s: s.encode("utf-16-be"),
    "UTF-32": lambda s: s.encode("utf-32"),
    "Windows-1252": lambda s: ("Études\n" + s).encode("cp1252"),
    "CRLF": lambda s: s.replace("\n", "\r\n"),
    "CR": lambda s: s.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank rows": lambda s: "\n" + s.replace("\n", "\n \n"),
    "title": lambda s: "Prices of 2024, second draft\n\n" + s,
    "comment on top": lambda s: "# made on 3 May\n" + s,
    "capitals": str.upper,
    "minus sign": lambda s: s.replace("-", "−"),
    "end-of-file mark": lambda s: s + "\x1a",
    "gzip": lambda s: gzip.compress(s.encode()),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode("utf-16")),
}
TABLES = {
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "aligned with spaces": CSV.replace(",", "   ").replace("\n", " \n "),
    "spaces after commas": CSV.replace(",", ", "),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted": '"' + CSV.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "quoted decimal commas": 'a,b,c\n"1,5",-2,10\n"0,25",1000,"20,5"\n3,4,30\n',
    "digit groups": CSV.replace("1e3", '"1,000.0"'),
    "digit groups with decimal commas": "a;b;c\n1,5;-2;10\n0,25;1.000;20,5\n3;4;30\n",
    "no header": CSV.partition("\n")[2],
    "separator line": "sep=;\n" + CSV.replace(",", ";"),
    "padded title and empty rows": "Prices,,\n,,\n" + CSV + ",,\n",
    "a time in the title": "Saved at 12:30\n" + CSV,
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "a data frame's index": ",a,b,c\n0,1.5,-2,10\n1,0.25,1e3,20.5\n2,3,4,30\n",
    "a name over two lines": CSV.replace("rate", '"rate\n(%)"'),
    "the target in front": "Label,a,b\n10,1.5,-2\n20.5,0.25,1e3\n30,3,4\n",
    "numbered features": "0,1,target\n" + CSV.partition("\n")[2],
}
ROWS = {
    "tabs": SVM.replace(" ", "\t"),
    "trailing spaces": SVM.replace("\n", " \n"),
    "spaced colons": SVM.replace(":", ": "),
    "comments": SVM.replace("\n", " # 9:9\n"),
    "queries": SVM.replace(" 1:", " qid:7 1:"),
    "unsorted": SVM.replace("1:3 2:4", "2:4 1:3"),
    "from zero": SVM.replace("1:", "0:").replace("2:", "1:"),
    "decimal commas": SVM.replace(":1.5", ":1,5").replace(":0.25", ":0,25"),
    "plus signs": SVM.replace("30 1:3", "+30 1:+3"),
}


@pytest.mark.parametrize("form", ANY_TEXT)
@pytest.mark.parametrize(
    ("reader", "clean"), [(read_csv, CSV), (read_libsvm, SVM)], ids=["csv", "svm"]
)
def test_any_way_of_saving_text_reads_like_the_clean_file(read, reader, clean, form):
    assert read(reader, ANY_TEXT[form](clean)) == (X, Y)


@pytest.mark.parametrize("form", TABLES)
def test_any_form_of_table_reads_like_the_clean_one(read, form):
    assert read(read_csv, TABLES[form]) == (X, Y)
    assert not libsvm.looks_like_libsvm(TABLES[form])


@pytest.mark.parametrize("form", ROWS)
def test_any_form_of_libsvm_reads_like_the_clean_one(read, form):
    assert read(read_libsvm, ROWS[form]) == (X, Y)
    assert libsvm.looks_like_libsvm(ROWS[form])


def test_libsvm_counts_from_one_unless_the_file_or_the_caller_says_zero(read):
    assert read(read_libsvm, "1 2:5\n-1 0:7 1:3") == ([[0, 0, 5], [7, 3, 0]], [1, -1])
    assert read(read_libsvm, "1 2:5\n-1 1:3", zero_based=True)[0] == [[0, 0, 5], [0, 3, 0]]
    assert read(read_libsvm, "1 2:5\n-1 1:3")[0] == [[0, 5], [3, 0]]
    assert read(read_libsvm, "1\n-1 1:3", 3)[0] == [[0, 0, 0], [3, 0, 0]]


@pytest.mark.parametrize("target", [0, -3, np.int64(0), "größe", " GRÖSSE"])
def test_the_target_is_a_name_or_a_position(read, target):
    assert read(read_csv, CSV, target) == ([[-2, 10], [1000, 20.5], [4, 30]], [1.5, 0.25, 3])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Yes", "no", "YES", "No"], ["Yes", "no", "Yes", "no"]),
        (["+", "-", "-", "+"], None),
        (["0", "sick", "0", "sick"], None),
        (["<=50K", ">50K", "<=50K", ">50K"], None),
    ],
)
def test_text_labels_stay_text(read, labels, expected):
    rows = "".join(f"{k}.5,{label}\n" for k, label in enumerate(labels))
    assert read(read_csv, rows)[1] == read(read_csv, "a,b\n" + rows)[1] == (expected or labels)
    assert read(read_libsvm, "".join(f"{label} 1:2\n" for label in labels))[1] == (
        expected or labels
    )


def test_one_label_in_three_spellings_of_its_accent_is_one_label(read):
    mixed = "1,café\n2,cafe\u0301\n".encode() + "3,café\n".encode("cp1252")
    assert read(read_csv, mixed)[1] == ["café"] * 3


def test_true_and_false_are_features(read):
    assert read(read_csv, "a,b,y\n2,True,5\n3,FALSE,6\n") == ([[2, 1], [3, 0]], [5, 6])


def test_the_decimal_mark_is_told_from_the_whole_file(read):
    whole = "a;b\n" + "1;2\n" * 2 * table.SAMPLE
    assert read(read_csv, whole + "1,234;2\n0,5;2\n")[0][-2:] == [[1.234], [0.5]]
    with pytest.raises(FileError, match=f"line {2 * table.SAMPLE + 2}: '1,234' may be"):
        read(read_csv, whole + "1,234;2\n")


def test_options_settle_what_is_ambiguous(read):
    assert read(read_csv, "a;b\n1,234;2\n", decimal=",")[0] == [[1.234]]
    assert read(read_csv, "a;b\n1,234;2\n", decimal=".")[0] == [[1234]]
    assert read(read_csv, "0,1,2\n0.5,1,7\n", header=True)[1] == [7]
    assert read(read_csv, "0,1,2\n0.5,1,7\n", header=False)[1] == [2, 7]
    assert read(read_csv, "1:2\n3:4\n", delimiter=":") == ([[1], [3]], [2, 4])
    assert read(read_csv, "1,да\n2,нет\n".encode("cp1251"), encoding="cp1251")[1] == ["да", "нет"]


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_csv, "a,b,c\n1,2,3\n4,,6\n", r"line 3: column 2 \('b'\): the value is missing"),
        (read_csv, "a,b,c\n1,2,3\n\n4,5,NA\n", r"line 4: column 3 \('c'\): the value is missing"),
        (read_csv, "id,b,c\nu1,2,3\nu2,5,6\n", r"line 2: column 1 \('id'\): 'u1' is not a finite"),
        (read_csv, "1,2,3\n4,inf,6\n", "line 2: column 2: 'inf' is not a finite"),
        (read_csv, "1,2,3\n4,1e999,6\n", "line 2: column 2: '1e999' is not a finite"),
        (read_csv, "1,2,3\n4,1_0,6\n", "line 2: column 2: '1_0' is not a finite"),
        (read_csv, "a,b\n1,2\n3,4\n5,six\n", "line 4: column 2 .*'six' is not a finite"),
        (read_csv, "a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3: 2 fields, where the table has 3"),
        (read_csv, "a,b,c\n1,2,3\n4,5,6,7\n6,7,8\n", "line 3: 4 fields, where the table has 3"),
        (read_csv, "a;b\n1,5;2\n2.5;3\n", "line 3: .*does not use the decimal mark ','"),
        (read_csv, 'a,b\n1,cat\n2,"dog\n3,cat\n', "line 3: .*is a quote left open"),
        (read_csv, "1,x,3\n4,5,6\n", "line 1: this may be a header or data"),
        (read_csv, "a,b\n1,$2\n3,$4.5\n5,$6\n", r"line 2: column 2 .*'\$2' is not a finite"),
        (read_csv, "a,b,c\n", "line 1: there is a header, but no rows"),
        (read_csv, "1\n2\n", "a target and at least one feature"),
        (read_csv, " \n", "the file is empty"),
        (read_csv, b"PK\x03\x04...", "a zip archive or a workbook"),
        (read_csv, b"\x93NUMPY\x01\x00\x00\x00", "a binary file"),
        (read_csv, gzip.compress(CSV.encode())[:-9], "damaged or cut short"),
        (read_libsvm, "1 1:2\n-1 2:x\n", "line 2: feature 2: 'x' is not a finite"),
        (read_libsvm, "1 1:2\n-1 2:nan\n", "line 2: feature 2: the value is missing"),
        (read_libsvm, "1 1:2\n-1 2:\n", "line 2: feature 2: the value is missing"),
        (read_libsvm, "1 1:2\n-1 2:1.2.3\n", "line 2: feature 2: '1.2.3' is not a finite"),
        (read_libsvm, "1 1:2\n-1 -2:1\n", "line 2: the index '-2' is not a count"),
        (read_libsvm, "1 1:2\n\n-1 2:1 1:1 2:3\n", "line 3: the index 2 occurs twice"),
        (read_libsvm, "1 1:2\n2:1\n", "line 2: the row starts with '2:1', not a label"),
        (read_libsvm, "1 1:2\nabc 1:1\n", "line 2: the label: 'abc' is not a finite"),
        (read_libsvm, "1,2 1:2\n", "line 1: .*several labels, or a decimal comma"),
        (read_libsvm, "1 1:1,234\n", "line 1: '1,234' may be 1.234 or 1234"),
        (read_libsvm, "1 2 3\n", "line 1: .*read a table with read_csv"),
        (read_libsvm, "# nothing\n", "no rows"),
        (read_libsvm, "word\n" * 100_000, "no line has an index:value pair"),
        (read_libsvm, "1 1:\x1b[2J\n", r"'\\x1b\[2J' is not"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_line_with_the_place_and_the_cause(read, reader, content, message):
    with pytest.raises(FileError, match=message) as caught:
        read(reader, content)
    assert "rows" in caught.value.path and str(caught.value).isprintable()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("reader", "content", "options", "message"),
    [
        (read_csv, CSV, {"target": "cost"}, "no column is called 'cost'; the columns are 'größe'"),
        (read_csv, CSV, {"target": 3}, "past its 3 columns"),
        (read_csv, CSV, {"target": 1.5}, "target must be"),
        (read_csv, CSV, {"delimiter": '"'}, "delimiter must be"),
        (read_csv, CSV, {"encoding": "ascii"}, "cannot be decoded"),
        (read_libsvm, SVM, {"n_features": 1}, "line 1: the index 2 is past n_features=1"),
        (read_libsvm, SVM, {"n_features": 2.5}, "n_features must be"),
        (read_libsvm, SVM, {"zero_based": "auto"}, "zero_based must be"),
        (read_libsvm, "1 0:1", {"zero_based": False}, "line 1: index 0"),
    ],
)
def test_an_option_that_does_not_fit_is_named(read, reader, content, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(reader, content, **options)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_past_a_limit_the_refusal_allocates_nothing_large(read, monkeypatch):
    monkeypatch.setattr(text, "HELD", 2**20)
    packed = gzip.compress(b"0" * 2**20) * 4096

    def refused(reader, content, name, **limits):
        with pytest.raises(FileError, match=f"past the limit {name}=.*--limit {name}="):
            read(reader, content, limits=Limits(**limits))

    assert (
        peak_bytes(lambda: refused(read_libsvm, "1 99999999999999999999:1", "max_dimension"))
        < 2**22
    )
    assert peak_bytes(lambda: refused(read_csv, packed, "max_expansion", max_expansion=10)) < 2**23
    refused(read_csv, CSV, "max_bytes", max_bytes=20)
    refused(read_libsvm, gzip.compress(SVM.encode() * 100), "max_bytes", max_bytes=1000)


def test_a_limit_can_be_raised(tmp_path, read, monkeypatch):
    (tmp_path / "wide").write_text("1 4000000000:2\n")
    wide, _ = read_libsvm(tmp_path / "wide", limits=Limits(max_dimension=2**32))
    assert wide.shape == (1, 4_000_000_000) and wide.indices.tolist() == [3_999_999_999]
    monkeypatch.setattr(text, "HELD", 100)
    packed = gzip.compress(SVM.encode() * 100)
    assert read(read_libsvm, packed, limits=Limits(max_expansion=10**4)) == (X * 100, Y * 100)


@pytest.mark.parametrize(("reader", "row"), [(read_csv, "1.25,"), (read_libsvm, "{}:1.25 ")])
def test_memory_is_a_small_multiple_of_the_file(tmp_path, monkeypatch, reader, row):
    monkeypatch.setattr(text, "CHUNK", 2**12)
    monkeypatch.setattr(table, "FIELDS_AT_ONCE", 2**10)
    cells = "".join(row.format(k) for k in range(30))
    path = tmp_path / "rows"
    path.write_text((f"{cells}1\n" if reader is read_csv else f"1 {cells}\n") * 2000)
    assert peak_bytes(lambda: reader(path)) < 10 * path.stat().st_size


def test_random_files_read_as_scikit_learn_and_numpy_wrote_them(read, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 100)
    rng = np.random.default_rng(0)
    for draw in range(20):
        dense = rng.normal(size=(15, 6)) * 10.0 ** rng.integers(-20, 20, (15, 6))
        dense = (dense if draw % 2 else abs(dense).round()) * (rng.random((15, 6)) < 0.5)
        rows, plain = io.BytesIO(), io.BytesIO()
        dump_svmlight_file(dense[:, 1:], dense[:, 0], rows, zero_based=False, comment="a comment")
        theirs = load_svmlight_file(io.BytesIO(rows.getvalue()), n_features=5, zero_based=False)
        assert read(read_libsvm, rows.getvalue(), 5) == (theirs[0].toarray().tolist(), [*theirs[1]])
        np.savetxt(
            plain, dense, delimiter=", \t;"[draw % 4], header="a b c d e f" * (draw % 3 == 0)
        )
        assert read(read_csv, plain.getvalue(), 0) == (dense[:, 1:].tolist(), [*dense[:, 0]])


@pytest.mark.parametrize(
    "name", ["heart_scale", "housing_scale", "abalone_scale.gz", "mushrooms.gz"]
)
def test_public_files_read_as_in_scikit_learn(data, name):
    ours, theirs = (f(data / "libsvm" / name) for f in (read_libsvm, load_svmlight_file))
    assert not (ours[0] != theirs[0]).nnz
    assert_array_equal(ours[1], theirs[1])


PIECES = [
    *'\n\n\t  ::,,;;.."#-+eE019_²',
    "",
    "nan",
    "inf",
    "1e999",
    "9" * 30,
    "qid:1",
    "\x0c",
    "\x85",
]


def damaged(rng, clean):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(clean) + 1)
        piece = rng.choice([*PIECES, clean[rng.randrange(len(clean) + 1) :][:12]])
        clean = clean[:at] + piece + clean[at + rng.choice([0, 0, 1, 1, 3, 20]) :]
    return clean


def outcome(parse, *arguments):
    try:
        found, y, *_ = parse(*arguments)
    except FileError as error:
        return str(error)
    values = found.data if scipy.sparse.issparse(found) else found
    assert found.shape[0] == len(y) > 0 and np.isfinite(values).all()
    assert y.dtype == object or np.isfinite(y).all()
    return found.shape, values.tolist(), getattr(found, "indices", y).tolist(), y.tolist()


def test_a_damaged_table_gives_finite_numbers_or_a_file_error():
    rng, samples = random.Random(0), [CSV, *TABLES.values()]
    options = [(None,), (None,), (0,), ("a",), (None, None, None, True), (-1, None, None, False)]
    found = [
        outcome(table.parse_table, damaged(rng, rng.choice(samples)), "f", *rng.choice(options))
        for _ in range(3000)
    ]
    assert 300 < sum(isinstance(result, str) for result in found) < 2700


def test_on_damaged_libsvm_the_fast_parser_agrees_with_the_careful_one(monkeypatch):
    rng, samples = random.Random(0), [SVM, "1 1:1 7:1\n-1\n1 3:1\n", *ROWS.values()]
    texts = [damaged(rng, rng.choice(samples)) or "1" for _ in range(1500)]

    def outcomes():
        return [outcome(libsvm.parse_libsvm, s, "f", None, None, Limits()) for s in texts]

    fast = outcomes()
    monkeypatch.setattr(libsvm, "_at_once", lambda block, first: None)
    assert [s for s, a, b in zip(texts, fast, outcomes(), strict=True) if a != b] == []
    assert 150 < sum(isinstance(result, str) for result in fast) < 1350
