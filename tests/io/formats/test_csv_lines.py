"""The CSV writer against a plain twin that spells one cell at a time."""

import decimal
import io
import re
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.io.formats import csv_lines
from diversity_spark.io.formats.cells import as_cell, escape_formula, python_values
from diversity_spark.io.formats.encoders import encode, write_csv

ROWS = 300
LETTERS = [*"aZ019.,\"' \t\r\n=+-@e\\\0é\u00a0\u2003\x1c\uff1d\u0663\U0001f600", "-1", "inf"]
EDGES = np.array([0, 1, 0.1, 1e-9, 1e-7, 1e-5, 1e-4, 1e10, 1e15, 1e16, 1e21, 1e23, 5e-324, np.inf])


def plain_csv(table, safe_cells):
    def spelled(value):
        cell = escape_formula(as_cell(value)) if safe_cells else as_cell(value)
        return '"' + cell.replace('"', '""') + '"' if re.search(r'[",\r\n]', cell) else cell

    rows = [table.column_names, *zip(*map(python_values, table.columns), strict=True)]
    return "".join(",".join(map(spelled, row)) + "\n" for row in rows).encode()


def written(table, safe_cells=False):
    file = io.BytesIO()
    write_csv(table, file, safe_cells=safe_cells)
    return file.getvalue()


@pytest.fixture
def by_column(monkeypatch):
    """Has Arrow spell even the smallest table."""
    monkeypatch.setattr(csv_lines, "_VALUES_WORTH_IMPORT", -1)
    monkeypatch.setattr(csv_lines, "_VALUES_WORTH_CALLS", -1)


def bit_patterns(random, dtype, count):
    return np.frombuffer(random.bytes(count * np.dtype(dtype).itemsize), dtype)


def floats(random, dtype, count):
    """Mostly of everyday sizes, since a column of only extreme values never reaches Arrow."""
    edges = np.concatenate([EDGES, np.nextafter(EDGES, 0), np.nextafter(EDGES, np.inf), [np.nan]])
    with np.errstate(all="ignore"):
        kinds = [
            bit_patterns(random, dtype, count),
            random.choice(edges, count),
            np.ldexp(1.0, random.integers(-20, 60, count)),
            # A short binary fraction may lie just halfway between two shortest decimals.
            np.ldexp(random.integers(2**24, size=count), random.integers(-36, 10, count)),
            10 ** random.uniform(-5, 11, count),
            random.normal(size=count).round(2),
            random.integers(1000, size=count),
        ]
        values = np.choose(random.integers(len(kinds), size=count), kinds)
        return (values * random.choice([-1, 1], count)).astype(dtype)


def texts(random, count):
    picks = (random.integers(len(LETTERS), size=random.integers(5)) for _ in range(count))
    return ["".join(LETTERS[at] for at in pick) for pick in picks]


def columns(random):
    """A column of each type, by name, with no nulls, a few or many."""
    share = random.choice([0, 0.1, 0.9])

    def nulls(count=ROWS):
        return random.random(count) < share

    def array(values, kind=None):
        return pa.array(values, kind, mask=nulls(len(values)))

    def lists(items):
        offsets = np.sort(random.integers(len(items) + 1, size=ROWS + 1)).astype(np.int32)
        return pa.ListArray.from_arrays(pa.array(offsets), items, mask=pa.array(nulls()))

    def counts(low, high, kind):
        return array(random.integers(low, high, ROWS).astype(f"i{kind.bit_width // 8}")).view(kind)

    found = {t: array(bit_patterns(random, t, ROWS)) for t in ("i1", "u1", "i4", "i8", "u8")}
    found |= {t: array(floats(random, t, ROWS)) for t in ("f2", "f4", "f8")}
    cents = [decimal.Decimal(int(n)).scaleb(-9) for n in random.integers(-999, 999, ROWS) ** 3]
    found |= {
        "any bits": array(bit_patterns(random, "f8", ROWS)),
        "null": pa.nulls(ROWS),
        "bool": array(random.random(ROWS) < 0.5),
        '=te"xt,': array(texts(random, ROWS)),
        "large text": array(texts(random, ROWS), pa.large_string()),
        "words": array(random.choice(["a", "", "b c"], ROWS).tolist()),
        "empty": array([""] * ROWS),
        "binary": array([text.encode() for text in texts(random, ROWS)]),
        "decimal": array(cents, pa.decimal128(20, 9)),
        "date": counts(-719_162, 2_932_897, pa.date32()),
        "far date": counts(-(10**7), 10**7, pa.date32()),
        "time": counts(0, 86_400_000, pa.time32("ms")),
        "fine time": counts(0, 10**13, pa.time64("ns")),
        "timestamp": counts(-(10**15), 10**15, pa.timestamp("us")),
        "zoned": counts(0, 10**9, pa.timestamp("s", "UTC")),
        "far timestamp": counts(0, 10**12, pa.timestamp("s")),
        "duration": counts(-(10**9), 10**9, pa.duration("ms")),
        "tokens": lists(array(texts(random, 2 * ROWS))),
        "ids": lists(array(bit_patterns(random, "i8", 2 * ROWS))),
        "no items": lists(pa.array([], pa.float64())),
    }
    for dtype in ("f2", "f4", "f8"):
        found[f"list of {dtype}"] = lists(array(floats(random, dtype, 2 * ROWS)))
    found["large list"] = found["list of f8"].cast(pa.large_list(pa.float64()))
    for width in (1, 3):
        vectors = floats(random, "f4", width * ROWS).reshape(ROWS, width).tolist()
        found[f"vector of {width}"] = array(vectors, pa.list_(pa.float32(), width))
    found["nested"] = lists(found["ids"])
    found["struct"] = pa.StructArray.from_arrays([found["f8"], found["date"]], ["x", "day"])
    found["map"] = array([[("k", n)] for n in range(ROWS)], pa.map_(pa.string(), pa.int64()))
    for name in ('=te"xt,', "i8", "f4", "bool", "date", "binary", "ids"):
        codes = array(random.integers(20, size=ROWS))
        found[f"dictionary of {name}"] = pa.DictionaryArray.from_arrays(codes, found[name])
    return found


def in_batches(random, table):
    cuts = np.sort(random.integers(len(table), size=random.integers(2, 6)))
    return pa.concat_tables([table[start:stop] for start, stop in pairwise(cuts)])


@pytest.mark.parametrize("safe_cells", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_every_type_is_spelled_as_cell_by_cell(by_column, seed, safe_cells):
    random = np.random.default_rng(seed)
    table = in_batches(random, pa.table(columns(random)))
    for name in table.column_names:
        alone = table.select([name])
        assert written(alone, safe_cells) == plain_csv(alone, safe_cells), name
    assert written(table, safe_cells) == plain_csv(table, safe_cells)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_many_floats_are_spelled_as_repr_spells_them(dtype):
    values = floats(np.random.default_rng(0), dtype, 200_000)
    assert written(pa.table({"x": values})).decode().split() == ["x", *map(repr, values.tolist())]


def test_the_released_spelling(by_column):
    table = pa.table(
        {
            "x": [1.0, -0.0, 2.5, None, 1e-7, 1e16, np.nan, -np.inf],
            "v": [[1.0, 0.5], [2.0], [], None, [np.nan, None], [1e-5], [3.0], [-4.0]],
            "t": ["a", "a,b", 'a"', None, "", "=1", "-1", "a\n"],
        }
    )
    assert written(table, safe_cells=True) == (
        b'x,v,t\n1.0,"[1.0, 0.5]",a\n-0.0,[2.0],"a,b"\n2.5,[],"a"""\n,,\n1e-07,"[null, null]",\n'
        b"1e+16,[1e-05],'=1\nnan,[3.0],-1\n'-inf,[-4.0],\"a\n\"\n"
    )


@pytest.mark.parametrize("safe_cells", [False, True])
def test_a_small_table_is_spelled_the_same(safe_cells):
    table = pa.table(columns(np.random.default_rng(0)))
    for small in (table[:20], table[:0], table.select([])):
        assert written(small, safe_cells) == plain_csv(small, safe_cells)


def test_arrow_spells_the_usual_columns(by_column, monkeypatch):
    table = pa.table(columns(np.random.default_rng(1)))
    usual = ["i8", "f4", "f8", "bool", "words", "date", "ids", "vector of 3", "dictionary of i8"]
    monkeypatch.delattr(csv_lines, "python_values")
    written(table.select(usual), safe_cells=True)


def test_text_that_is_not_utf8_is_never_written(by_column):
    with pytest.raises(UnicodeDecodeError):
        written(pa.table({"t": pa.array([b"a", b"\xff"]).view(pa.string())}))


def test_a_large_table_is_written_a_piece_at_a_time():
    class Sizes(list):
        def write(self, data):
            self.append(len(data))

    table, sizes = pa.table({"n": np.arange(10**6, 3 * 10**6)}), Sizes()
    encode([table], table.schema, sizes, ".csv")
    assert sum(sizes) == 2 + 8 * len(table)
    assert max(sizes) <= 2**20


@pytest.mark.parametrize(("copies", "unwanted"), [(1, "pyarrow.compute"), (100, "pandas")])
def test_writing_spares_slow_imports(tmp_path, copies, unwanted):
    table = pa.table(columns(np.random.default_rng(1)))
    table = table.select(["i8", "f8", "bool", "large text", "binary", "list of f4", "vector of 3"])
    with pa.ipc.new_file(tmp_path / "rows", table.schema) as file:
        file.write_table(pa.concat_tables([table] * copies))
    script = (
        "import io, sys, pyarrow as pa\n"
        "from diversity_spark.io.formats.encoders import write_csv\n"
        "write_csv(pa.ipc.open_file(sys.argv[1]).read_all(), io.BytesIO(), safe_cells=True)\n"
        "sys.exit(sys.argv[2] in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "rows", unwanted], check=True)
