import bz2
import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.file_source import read_stream
from diversity_spark.io.formats.text import encoding, records
from tests.io.formats.loading import load, options_of

CLEAN = 'name,zip,x,y\nZürich,01234,1.5,-2\n"a, b",00000,1234.25,0.5\nNA,99999,-3,1e2\n'
POINTS = [[1.5, -2], [1234.25, 0.5], [-3, 100]]
SEMICOLONS = "name;zip;x;y\nZürich;01234;1,5;-2\na, b;00000;1234,25;0,5\nNA;99999;-3;1e2\n"
TABS = SEMICOLONS.replace(";", "\t")

SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of two members": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "decimal commas": SEMICOLONS,
    "decimal commas and groups": SEMICOLONS.replace("1234,25", "1.234,25"),
    "groups by spaces": SEMICOLONS.replace("1234,25", "1\u202f234,25"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("1234.25", '"1234,25"'),
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "other minus signs": CLEAN.replace("-2", "(2)").replace("-3", "\u22123"),
    "tabs": TABS,
    "bars": SEMICOLONS.replace(";", "|"),
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "marked sep line": ("sep=;\n" + SEMICOLONS).encode("utf-8-sig"),
    "title": "Survey of 2024\n\n" + CLEAN,
    "title with a comma": "Survey, second round\n" + CLEAN,
    "title padded by Excel": "Survey;;;\n;;;\n" + SEMICOLONS,
    "comments": "# made on Monday, 3 May\n# by a, b, c, d\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "stray spaces and case": CLEAN.replace("x,y", " X , y ").replace("1.5", " 1.5 "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace("y,", "y"),
}


@pytest.mark.parametrize("features", ["x,y", "x*,y*"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_reads_alike(saved, way, features):
    loaded = load(saved(SAVED_AS[way]), features=features)
    assert loaded.values == POINTS
    assert loaded.skipped == 0
    assert loaded.taken()["name"].to_pylist() == ["Zürich", "a, b", "NA"]
    assert loaded.taken()["zip"].to_pylist() == ["01234", "00000", "99999"]


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_stream_reads_as_the_file_does(saved, way):
    path = saved(SAVED_AS[way])
    batches = read_stream(io.BytesIO(path.read_bytes()), options_of())
    assert pa.Table.from_batches(batches) == load(path, features="x,y").table


def test_a_windows_code_page_is_read_with_a_warning(saved):
    with pytest.warns(DiversityWarning, match="Windows-1252.*--encoding"):
        loaded = load(saved(CLEAN.encode("cp1252")), features="x,y")
    assert loaded.table["name"][0].as_py() == "Zürich"


def test_a_code_page_byte_far_into_the_file(saved, small_pieces):
    path = saved(("name,x\n" + "a,1\n" * 2000 + "é,2\n").encode("cp1252"))
    with pytest.warns(DiversityWarning, match="Windows-1252"):
        assert load(path, features="x").table["name"][-1].as_py() == "é"


def test_another_script_needs_its_encoding(saved):
    path = saved(CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        load(path, features="x,y")
    assert load(path, features="x,y", encoding="cp1251").table["name"][0].as_py() == "Москва"


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2.5\n3,4.5\n",
        "1,5;2,5\n3;4,5\n",
        "  1.5   2.5\n  3.0\t4.5  \n",
        "# x y\n1.5 2.5\n3 4.5\n",
        ",x,y\n0,1.5,2.5\n1,3,4.5\n",
        ",0,1\n0,1.5,2.5\n1,3.0,4.5\n",
        "0,1\n1.5,2.5\n3.0,4.5\n",
        "id,0,1\na,1.5,2.5\nb,3.0,4.5\n",
        "country,2019,2020\nNA,1.5,2.5\nCH,3.0,4.5\n",
        "Unnamed: 0,x,y,pick_rank,pick_distance\n0,1.5,2.5,1,\n1,3,4.5,2,2.5\n",
        '"x","y"\n"1",1.5,2.5\n"2",3,4.5\n',
        "7A,1.5,2.5\nB7,3,4.5\n",
    ],
)
def test_headers_and_index_columns_are_not_points(saved, content):
    loaded = load(saved(content, "data.txt"), features="*")
    assert (loaded.values, loaded.skipped) == ([[1.5, 2.5], [3, 4.5]], 0)


def test_unnamed_columns_are_all_features_unless_one_may_be_ids(saved):
    assert load(saved("0.5 1.5\n2 3\n")).values == [[0.5, 1.5], [2, 3]]
    with pytest.raises(InputError, match=r"--features.*'column1'"):
        load(saved("1 1.5\n2 3.5\n"))


@pytest.mark.parametrize(
    ("content", "message", "option", "points"),
    [
        ('x,y\n"1,234",5\n', "1.234 or 1234.*--decimal", {"decimal": "."}, [[1234, 5]]),
        ("x;y\n1.234;5\n12;6\n", "--decimal", {"decimal": ","}, [[1234, 5], [12, 6]]),
        ("0,1,2\n5,3,4\n", "--header", {"header": "no"}, [[0, 1, 2], [5, 3, 4]]),
        ("x\n1,5\n2,25\n", "decimal commas", {"delimiter": ";"}, [[1.5], [2.25]]),
        ("x\n1,5\n2,25\n", "decimal commas", {"decimal": ","}, [[1.5], [2.25]]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    saved, content, message, option, points
):
    with pytest.raises(InputError, match=message):
        load(saved(content), features="*")
    assert load(saved(content), features="*", **option).values == points


@pytest.mark.parametrize(
    "write",
    [
        lambda v: str(v.tolist()),
        lambda v: str(tuple(v.tolist())),
        lambda v: str(list(v)),
        lambda v: "{" + ",".join(map(str, v)) + "}",
        lambda v: " ".join(map(str, v)),
        str,
        repr,
    ],
)
def test_a_vector_in_one_cell(tmp_path, write):
    vectors = (np.arange(90, dtype=np.float32).reshape(3, 30) - 40) / 4
    pd.DataFrame({"v": [write(v) for v in vectors]}).to_csv(tmp_path / "v.csv")
    assert load(tmp_path / "v.csv", features="v").values == vectors.tolist()


def test_vectors_that_numpy_shortened_are_refused(saved):
    with pytest.raises(InputError, match="shortened"):
        load(saved(f'id,v\n1,"{np.arange(2000.0)}"\n'))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ('5" disk', '5" disk'),
        ('"Weird Al" Yankovic', '"Weird Al" Yankovic'),
        ('"say ""a,b"""', 'say "a,b"'),
        (r'"say \"a,b\" twice"', 'say "a,b" twice'),
        ('"C:\\"', "C:\\"),
        ('"two\r\n\r\nlines"', "two\r\n\r\nlines"),
        (' "a,b"', "a,b"),
        ("1234567890123456789", "1234567890123456789"),
        (" spaced ", " spaced "),
    ],
)
def test_text_comes_back_as_written(saved, cell, value):
    loaded = load(saved(f'x,note,y\n1,{cell},2\n3,"plain",4\n'), features="x,y")
    assert loaded.values == [[1, 2], [3, 4]]
    assert loaded.taken()["note"].to_pylist() == [value, "plain"]


def test_a_column_that_changes_far_into_the_file(saved, small_pieces):
    path = saved("id;x\n\n" + "7;1\n" * 3000 + "A7;2,5\nB;oops\n")
    loaded = load(path, features="x")
    assert len(loaded.source.splits) > 3
    assert loaded.values[-2:] == [[1], [2.5]]
    assert loaded.example == (
        f"{path}, row 3,002 (line 3,004) has 'oops' in column 'x', which is not a number"
    )


@pytest.mark.parametrize("seed", range(12))
def test_splits_and_chunks_never_cut_a_record(saved, small_pieces, seed):
    rng = random.Random(seed)
    bits = ["a", "é", " ", ",", '"', "\n", "\r\n", "\n1,b,2\n", "\n\n"][: 3 + seed]
    rows = [
        [str(i), "".join(rng.choices(bits, k=rng.randrange(6))), repr(rng.random())]
        for i in range(500)
    ]
    buffer = io.StringIO()
    csv.writer(buffer, quoting=seed % 2).writerows([["id", "note", "x"], *rows])
    loaded = load(saved(buffer.getvalue()), features="x")
    assert len(loaded.source.splits) > 3
    assert [list(row.values()) for row in loaded.table.to_pylist()] == rows
    assert loaded.taken() == loaded.table
    assert loaded.values == [[float(row[2])] for row in rows]


def test_a_short_row_is_skipped_and_a_totals_row_is_pointed_out(saved):
    assert load(saved("n,x,y\na,1,2\nb,3\nc,4,5\n"), features="x,y").skipped == 1
    text = "n,x,y\na,1,2\nb,3,4\nTotal,4,6\n\n"
    for content in (text.encode(), text.encode("utf-16"), gzip.compress(text.encode())):
        with pytest.warns(DiversityWarning, match="totals"):
            load(saved(content), features="x,y")
        with pytest.warns(DiversityWarning, match="standard input looks like totals"):
            list(read_stream(io.BytesIO(content), options_of()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "0 rows"),
        ("x,y\n1,2\n3,4\n5,6,7\n", "line 4 has 3 fields where the table has 2"),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "line 4 .* cut short"),
        ('x,y\n1,2\n3,"4\n5,6\n', "line 3 has a quote that is never closed"),
        (gzip.compress(b"x,y\n" + b"1,2\n" * 999)[:-12], "truncated or corrupt"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
        (b"PK\x03\x04\x14\0\x06\0", "Excel workbook"),
        (random.Random(0).randbytes(5000), "binary"),
        (",".join("x" * 100_001) + "\n", "100,001 columns, past the limit"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_named(saved, content, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        load(saved(content), features="x,y")


@pytest.mark.parametrize("before", [b"", b"x,y\n" + b"1,2\n" * 100])
def test_an_endless_line_is_refused_without_being_read(monkeypatch, small_pieces, before):
    class Endless:
        served = 0

        def read(self, size):
            self.served += size
            return before[self.served - size : self.served].ljust(size, b"7")

    monkeypatch.setattr(records, "MAX_LINE_BYTES", 10_000)
    monkeypatch.setattr(encoding, "MAX_LINE_BYTES", 10_000)
    stream = Endless()
    with pytest.raises(
        InputError, match=f"line {len(before.splitlines()) + 1} runs past the limit"
    ):
        list(read_stream(stream, options_of()))
    assert stream.served < 20_000


@pytest.mark.parametrize("word", ["NA", "nil", ".", "<NA>", "\\N"])
def test_a_missing_value_does_not_make_the_first_row_a_header(saved, word):
    loaded = load(saved(f"1,{word},3\n4,5,6\n7,8,9\n"), features="column1,column3")
    assert loaded.values == [[1, 3], [4, 6], [7, 9]]
