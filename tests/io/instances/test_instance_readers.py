"""The instance readers: right values, files as people save them, limits, and damaged files."""

import codecs
import gzip
import json
import random
import re
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse

from jaxcvx.io import FileError, Limits, instances

TSP = """NAME : four
TYPE : TSP
COMMENT : café stops
DIMENSION : 4
EDGE_WEIGHT_TYPE : EUC_2D
NODE_COORD_SECTION
1 0 0
2 3.5 0
3 3.5 4.25
4 0 12
EOF
"""
NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
~ init term capacity length time b power speed toll type ;
1 2 10.5 1 7 0.15 4 0 2 1 ;
1 3 20 2 1 0.25 2 0 0 1 ;
3 2 30 3 2 0 0 0 0 1;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 7.5
<END OF METADATA>
Origin 1
1 : 0.0; 2 : 7.5;
Origin 2
"""
LINKS = [[0, 0, 2], [1, 2, 1], [[0, 7.5], [0, 0]], [7, 1, 2], [10.5, 20, 30], [0.15, 0.25, 0]]
SAMPLES = {
    "tsplib": (TSP, [[[0, 4, 6, 12], [4, 0, 4, 13], [6, 4, 0, 9], [12, 13, 9, 0]]]),
    "lolib": ("3\n9 1 2.5\n3 9 4\n5 6 9\n", [[[9, 1, 2.5], [3, 9, 4], [5, 6, 9]]]),
    "game": ("1 -2 0.5\n3 4 5\n", [[[1, -2, 0.5], [3, 4, 5]]]),
    "gset": ("3 2\n1 2 1.5\n3 2 -1\n", [[[0, 1.5, 0], [1.5, 0, -1], [0, -1, 0]]]),
    "gap": ("2 2\n1 2.5 3\n4 5 6 7 8\n9 10\n", [[[1, 2.5], [3, 4]], [[5, 6], [7, 8]], [9, 10]]),
    "tntp": (NET, [*LINKS, [4, 2, 0], [0, 0, 0], 2]),
    "dimacs": (
        "c a flow\np min 3 2\nn 1 4\nn 3 -4\na 1 2 0 9 1.5\na 2 3 1 -1 2\n",
        [[0, 1], [1, 2], [4, 0, -4], [1.5, 2], [0, 1], [9, np.inf]],
    ),
    "assignment": (
        "p asn 4 3\nn 1\nn 3\na 1 2 5.5\na 3 2 6\na 3 4 7\n",
        [[[5.5, np.inf], [6, 7]]],
    ),
    "ine": (
        "H-representation\nbegin\n3 3 rational\n0 1 0\n0 0 1.5\n1/2 -1 -1\nend\n",
        [[[-1, 0], [0, -1.5], [1, 1]], [0, 0, 0.5]],
    ),
}


@pytest.fixture
def read(tmp_path):
    def call(name, text, trips=TRIPS, **options):
        for path, data in (("a_net.tntp", text), ("a_trips.tntp", trips)):
            (tmp_path / path).write_bytes(data if isinstance(data, bytes) else data.encode())
        found = getattr(instances, f"read_{name}")(tmp_path / "a_net.tntp", **options)
        found = found.toarray() if scipy.sparse.issparse(found) else found
        return list(found) if isinstance(found, tuple) else [found]

    return call


def between_numbers(separator):
    return lambda text: re.sub(r"(?<=\d) (?=[\d-])", separator, text)


def decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


def quoted_numbers(text):
    def quote(line):
        numeric = re.fullmatch(r"[\d ,.-]+", line)
        return ",".join(f'"{field}"' for field in line.split()) if numeric else line

    return "\n".join(map(quote, text.split("\n")))


VARIANTS = {
    "clean": str,
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no_last_newline": str.rstrip,
    "blank_rows": lambda text: "\n" + text.replace("\n", "\n \n;;;\n"),
    "indented": lambda text: "  " + text.replace("\n", " \n\t"),
    "lower": str.lower,
    "upper": str.upper,
    "title": lambda text: "Exported on 3 May 2020 from the archive\n" + text,
    "comments": lambda text: text.replace("\n", "\n# 1 2 3\n"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "semicolons": between_numbers(";"),
    "commas": between_numbers(","),
    "commas_and_spaces": between_numbers(", "),
    "decimal_commas": decimal_commas,
    "spreadsheet": lambda text: decimal_commas(between_numbers(";")(text)).replace("\n", ";;\n"),
    "quoted": quoted_numbers,
    "quoted_decimal_commas": lambda text: quoted_numbers(decimal_commas(text)),
    "minus_sign": lambda text: re.sub(r"-(?=\d)", "\u2212", text),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, name, variant):
    text, expected = SAMPLES[name]
    found = read(name, VARIANTS[variant](text), VARIANTS[variant](TRIPS))
    assert [np.asarray(item).tolist() for item in found] == expected


FULL = np.array([[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]])
LAYOUTS = {
    "FULL_MATRIX": "99 1 2 3 1 99 4 5\n2 4 99 6 3 5 6 99",
    "UPPER_ROW": "1 2 3 4 5 6",
    "LOWER_ROW": "1 2 4 3 5 6",
    "UPPER_COL": "1 2 4\n3 5 6",
    "LOWER_COL": "1\n2\n3\n4\n5\n6",
    "UPPER_DIAG_ROW": "0 1 2 3 0 4 5 0 6 0",
    "LOWER_DIAG_ROW": "0 1 0 2 4 0 3 5 6 0",
    "UPPER_DIAG_COL": "0 1 0 2 4 0 3 5 6 0",
    "LOWER_DIAG_COL": "0 1 2 3 0 4 5 0 6 0",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tsplib_layouts_give_one_matrix(read, layout):
    text = (
        f"TYPE: TSP (M.~Name)\nDIMENSION: 4\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: {layout}"
        f"\nEDGE_WEIGHT_SECTION\n{LAYOUTS[layout]}\nDISPLAY_DATA_SECTION\n1 0 0\n2 1 1\n"
    )
    np.testing.assert_array_equal(read("tsplib", text)[0], FULL)


@pytest.mark.parametrize(
    ("kind", "second", "distance"),
    [
        ("EUC_2D", "1.5 2", 3),  # 2.5 rounds up, not to even
        ("EUC_3D", "2 3 6", 7),
        ("CEIL_2D", "1 1", 2),
        ("FLOOR_2D", "2 2", 2),
        ("MAN_2D", "1.4 -1.4", 3),
        ("MAN_3D", "1 2 3", 6),
        ("MAX_2D", "1 -2.6", 3),
        ("MAX_3D", "1 2 5e0", 5),
        ("ATT", "10 10", 5),  # √20 = 4.47
        ("ATT", "10 30", 10),  # exactly 10
        ("GEO", "0 -1.30", 167),  # 1.5° of the equator is 166.99 km
        ("XRAY1", "350 4 5", 1000),
        ("XRAY2", "350 30 5", 2000),
    ],
)
def test_tsplib_metrics(read, kind, second, distance):
    first = " ".join("0" for _ in second.split())
    text = f"DIMENSION 2\nEDGE_WEIGHT_TYPE={kind}\nNODE_COORD_SECTION :\n2 {second}\n1 {first}\n"
    assert read("tsplib", text)[0].tolist() == [[0, distance], [distance, 0]]


def test_tsplib_orders_cities_by_their_labels_and_warns_of_fixed_edges(read):
    text = TSP.replace("1 0 0\n", "").replace("EOF", "1 0 0\nFIXED_EDGES_SECTION\n1 2\n-1\n")
    with pytest.warns(UserWarning, match="fixed edges are ignored"):
        assert read("tsplib", text)[0].tolist() == SAMPLES["tsplib"][1][0]


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n3 4\n",
        "2\n1 2 3\n4\n",
        "2 1 2 3 4",
        "1975 table of Belgium\n2\n1 2\n3 4\nEOF\n",
        "a,b\n1,2\n3,4\n",
    ],
)
def test_lolib_with_and_without_a_size(read, text):
    assert read("lolib", text)[0].tolist() == [[1, 2], [3, 4]]


def test_thousands_separators_are_read_where_they_cannot_be_decimal_commas(read):
    assert read("lolib", "1,200 2.5\n3 4\n")[0].tolist() == [[1200, 2.5], [3, 4]]
    assert read("lolib", "1.200,5 2,5\n3 4\n")[0].tolist() == [[1200.5, 2.5], [3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "3 2\n1 2\n3 2\n",
        "3 2\nfrom to weight\n0 1 1\n2 1 1\n",
        "3 4\n1 2 0.5\n2 1 0.5\n2 3 1\n3 3 7\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
        "%%MatrixMarket matrix coordinate real general\n3 3 4\n2 1 1\n1 2 1\n3 2 1\n2 3 1\n",
    ],
)
def test_gset_spellings_of_one_path(read, text):
    assert read("gset", text)[0].tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_gap_picks_one_of_several_instances(read):
    text = "2\n1 1\n5 6 7\n1 2\n1 2 3 4 9\n"
    assert [u.tolist() for u in read("gap", text)] == [[[5]], [[6]], [7]]
    assert [u.tolist() for u in read("gap", text, index=1)] == [[[1, 2]], [[3, 4]], [9]]
    with pytest.raises(FileError, match="there are 2 instances"):
        read("gap", text, index=2)


def test_tntp_finds_either_file_from_the_other(read, tmp_path):
    tolled = NET.replace("<END", "<TOLL FACTOR> 0.5\n<DISTANCE FACTOR> 10\n<END")
    assert read("tntp", tolled)[7].tolist() == [11, 20, 30]
    assert instances.read_tntp(tmp_path / "a_trips.tntp").capacity.tolist() == [10.5, 20, 30]
    (tmp_path / "a_trips.tntp").rename(tmp_path / "demand.txt")
    assert instances.read_tntp(tmp_path / "a_net.tntp", tmp_path / "demand.txt").demand.sum() == 7.5
    with pytest.raises(FileError, match="trips file is not beside it"):
        instances.read_tntp(tmp_path / "a_net.tntp")


def test_tntp_warns_when_trips_are_missing(read):
    with pytest.warns(UserWarning, match="add up to 7.5"):
        read("tntp", NET, TRIPS.replace("FLOW> 7.5", "FLOW> 100"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("tsplib", TSP.replace("3.5 0", "3.5 x"), "line 8: column 3: 'x' is not a finite number"),
        ("tsplib", TSP.replace("3.5 0", "3.5 NaN"), "line 8: column 3: the value is missing"),
        ("tsplib", TSP.replace("3.5 0", "3.5"), "line 8: each node needs 3 numbers"),
        ("tsplib", TSP.replace("3.5 0", "3.5 1e999"), "line 8: a number is too large"),
        ("tsplib", TSP.replace("3.5 0", "3.5 1e200"), "line 8: the coordinate"),
        ("tsplib", TSP.replace("4 0 12\n", ""), "4 nodes are declared, but 3 are listed"),
        ("tsplib", TSP.replace("4 0 12", "2 0 12"), "line 10: node 2 is listed twice"),
        ("tsplib", TSP.replace("EUC_2D", "SPECIAL"), "line 5: EDGE_WEIGHT_TYPE 'SPECIAL' is not"),
        ("tsplib", TSP.replace(": TSP", ": TOUR"), "line 2: TYPE 'TOUR' is not supported"),
        ("tsplib", TSP.replace(": 4", ": -4"), "line 4: DIMENSION must be a whole number"),
        ("tsplib", "1 2 3", "DIMENSION is missing"),
        ("lolib", "3\n1 2 3\n4 5 6\n", "needs 9 numbers, but there are 6"),
        ("lolib", "4\n1 2 3 4\n5 6 7 8\n", "needs 16 numbers, but there are 8"),
        ("lolib", "1 2 3\n4 5\n7 8 9\n", "line 2: 8 numbers with no size"),
        ("lolib", "1,2,3\n4,,6\n7,8,9\n", "line 2: column 2: the value is missing"),
        ("lolib", "1,200 2\n3 4\n", "line 1: the comma in '1,200' is ambiguous"),
        ("lolib", "only words\n", "holds no numbers"),
        ("game", "1 2 3\n4 5\n", "line 2: each row needs 3 numbers, but this line has 2"),
        ("game", "1,2\n#DIV/0!,5\n", "line 2: column 1: '#DIV/0!' is not a finite number"),
        ("gset", "3 2\n1 2 1\n2 4 1\n", "line 3: vertex 4 is not one of 1 to 3"),
        ("gset", "3 3\n1 2 1\n2 3 1\n", "3 edges are declared, but 2 are listed"),
        ("gset", "1 2 1\n2 3 1\n", "line 1: the first line must hold"),
        ("gap", "2 2\n1 2 3 4\n", "2 agents and 2 jobs needs 10 numbers, but there are 4"),
        ("tntp", NET.replace("3 2 30", "3 9 30"), "line 9: node 9 is not one of 1 to 3"),
        ("tntp", NET.replace("10.5", "0"), "line 7: the capacity 0 is not positive"),
        ("dimacs", "p min 2 1\na 1 2 3 2 0\n", "line 2: the capacity 2 is below"),
        ("dimacs", "p max 2 1\na 1 2 3\n", "line 1: one line `p min NODES ARCS`"),
        ("assignment", "p asn 2 1\nn 1\na 2 1 3\n", "line 3: the tail 2 has no line n"),
        ("ine", "V-representation\nbegin\n1 2 real\n1 0\nend\n", "line 1: v-representation"),
        ("ine", "begin\n1 2 real\n1/0 0\nend\n", "line 3: column 1: '1/0' is not"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line_and_cause(read, name, text, message):
    with pytest.raises(FileError, match=re.escape(message)):
        read(name, text)


@pytest.mark.parametrize(
    ("name", "text", "limit"),
    [
        ("tsplib", TSP.replace(": 4", ": 100000"), "max_entries"),
        ("tsplib", TSP.replace(": 4", ": 1e30"), "max_dimension"),
        ("lolib", "1000000\n1 2\n", "max_entries"),
        ("gset", "9000000000 1\n1 2 1\n", "max_dimension"),
        ("gap", "100000 100000\n1 2\n", "max_entries"),
        ("tntp", NET.replace("NODES> 3", "NODES> 9000000000"), "max_dimension"),
        ("dimacs", "p min 9000000000 1\na 1 2 0 1 1\n", "max_dimension"),
        ("assignment", "p asn 100000000 1\nn 1\nn 2\nn 3\na 1 4 1\n", "max_entries"),
        ("ine", "begin\n100000 100000 real\n1 2\nend\n", "max_entries"),
    ],
)
def test_a_declared_size_past_a_limit_allocates_nothing(read, name, text, limit):
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=f"past the limit {limit}"):
            read(name, text)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", SAMPLES)
def test_limits_are_adjustable(read, name):
    with pytest.raises(FileError, match="max_bytes=5"):
        read(name, SAMPLES[name][0], limits=Limits(max_bytes=5))


SHRAPNEL = ["", "-", "0", "-1", ",", ";", ":", '"', "\n", " ", "nan", "1e999", "1e308", "9" * 400]
SHRAPNEL += ["0.5", "/", "{}", "٣", "\x1b[2J", "EOF", "end", "Origin", "<", "_", "²", "\x0c", "#"]


def damaged(text, rng):
    pieces = re.findall(r"\s+|\S+", text)
    for _ in range(rng.randint(1, 3)):
        k, j = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        pieces[k] = rng.choice([rng.choice(SHRAPNEL), pieces[k] + rng.choice(SHRAPNEL), pieces[j]])
    return "".join(pieces)[: rng.choice([None, None, None, rng.randrange(len(text))])]


@pytest.mark.parametrize("draws", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_numbers_or_a_one_line_message(read, name, draws):
    rng, refused = random.Random(draws), 0
    for _ in range(draws):
        texts = [SAMPLES[name][0], TRIPS]
        which = rng.randrange(2 if name == "tntp" else 1)
        texts[which] = damaged(texts[which], rng)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*cut short", UserWarning)
                found = read(name, *texts)
        except FileError as error:
            refused += 1
            assert str(error).isprintable() and len(str(error)) < 600, texts
        else:
            assert not any(np.isnan(item).any() for item in found), texts
    assert 0 < refused < draws


def test_the_public_files_have_their_stated_sizes(data):
    shapes = {
        "tsplib": lambda path: instances.read_tsplib(path).shape[:1],
        "lolib": lambda path: instances.read_lolib(path).shape,
        "gset": lambda path: ((w := instances.read_gset(path)).shape[0], w.nnz // 2),
        "gap": lambda path: instances.read_gap(path)[0].shape,
        "tntp": lambda path: instances.read_tntp(path).demand.shape[:1],
    }
    for entry in json.loads((data / "manifest.json").read_text()):
        if entry["kind"] in shapes:
            found = shapes[entry["kind"]](data / entry["file"])
            assert found == tuple(map(int, re.findall(r"\d+", entry["size"])))[: len(found)]
