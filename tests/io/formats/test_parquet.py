"""Copying numbers from Parquet's pages, held to pyarrow's own reading."""

import datetime
import decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats import parquet as reader
from diversity_spark.io.formats import source as splitting
from diversity_spark.io.formats.file_source import open_source
from diversity_spark.io.formats.parquet_pages import NumberChunk, UnsupportedPage
from tests.io.formats.loading import load, options_of
from tests.io.formats.test_binary_formats import parquet
from tests.io.formats.test_fuzzing import read_whole

ROWS = 3000
RNG = np.random.default_rng(0)
MATRIX = RNG.random((ROWS, 5))
LISTS = MATRIX.tolist()
EVEN = {
    "fixed": pa.array(LISTS, pa.list_(pa.float32(), 5)),
    "doubles": pa.array(LISTS),
    "few values": pa.array((MATRIX * 7).astype(int).tolist()),
    "large": pa.array(LISTS, pa.large_list(pa.float64())),
    "wide": pa.array(RNG.random((ROWS, 40)).round(3).tolist(), pa.list_(pa.float32())),
}
UNEVEN = {
    "late null value": pa.array([*LISTS[:-1], [1, None, 3, 4, 5]]),
    "late null row": pa.array([*LISTS[:-1], None]),
    "lengths that average out": pa.array([*LISTS[:-2], [1.0] * 4, [2.0] * 6]),
    "tokens": pa.array([[f"t{j}" for j in range(i % 4)] for i in range(ROWS)]),
}
FLAT = {
    "id": pa.array(range(ROWS)),
    "text": pa.array([None if i % 7 == 0 else f"row {i}" for i in range(ROWS)]),
    "flag": pa.array(MATRIX[:, 0] > 0.5),
    "price": pa.array([decimal.Decimal(i) / 4 for i in range(ROWS)]),
    "when": pa.array(
        [datetime.datetime(2024, 1, 1 + i % 28) for i in range(ROWS)], pa.timestamp("ms", "+01:00")
    ),
}
TABLE = pa.table(EVEN | UNEVEN | FLAT | {"nested": [{"a": i, "b": [i]} for i in range(ROWS)]})
PLAIN = [
    {},
    {"compression": "none", "use_dictionary": False, "write_page_index": True},
    {"compression": "zstd", "write_page_checksum": True, "write_page_index": False},
    {"dictionary_pagesize_limit": 4000, "version": "1.0"},
    {"compression": "none", "store_schema": False, "write_statistics": False},
]
NOT_PLAIN = [
    {"compression": "zstd", "data_page_version": "2.0", "write_page_checksum": True},
    {"compression": "none", "data_page_version": "2.0", "store_schema": False},
    {"compression": "gzip"},
]


@pytest.fixture
def decoded_by_pyarrow(monkeypatch):
    """Has even small files copied from their pages, and gives the columns left to pyarrow."""
    monkeypatch.setattr(reader, "_LEAST_COPIED_BYTES", 0)
    monkeypatch.setattr(reader, "BATCH_BYTES", 10_000)
    seen, decoded = set(), reader._RowGroupReader._decoded

    def watched(self, group, columns, *size):
        seen.update(columns)
        return decoded(self, group, columns, *size)

    monkeypatch.setattr(reader._RowGroupReader, "_decoded", watched)
    return seen


@pytest.fixture(params=PLAIN + NOT_PLAIN, ids=str)
def settings(request):
    return request.param


@pytest.fixture
def is_plain(settings):
    return settings in PLAIN


@pytest.fixture
def path(settings, tmp_path):
    path = tmp_path / "table.parquet"
    pq.write_table(TABLE, path, 2000, data_page_size=2000, write_batch_size=100, **settings)
    return str(path)


def test_lists_read_as_pyarrow_reads_them(path, is_plain, decoded_by_pyarrow):
    source, expected = open_source([path], options_of()), pq.read_table(path)
    for columns in [*([name] for name in EVEN | UNEVEN), ["doubles", "id"]]:
        batches = [batch for split in source.splits for batch in source.read(split, columns)]
        assert pa.Table.from_batches(batches) == expected.select(columns)
    assert decoded_by_pyarrow == {"id", *UNEVEN, *(() if is_plain else EVEN)}


@pytest.mark.parametrize("count", [1, 40, ROWS])
def test_picked_rows_are_pyarrows_rows(path, is_plain, decoded_by_pyarrow, count):
    source = open_source([path], options_of())
    offsets = np.sort(np.random.default_rng(count).choice(ROWS, count, replace=False))
    assert source.take(source.splits[0], offsets) == pq.read_table(path).take(offsets)
    assert decoded_by_pyarrow.isdisjoint({"id", *EVEN}) == is_plain


def test_a_page_that_fails_its_checksum_is_refused(tmp_path, decoded_by_pyarrow):
    path = tmp_path / "bad.parquet"
    settings = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    pq.write_table(TABLE.select(["doubles"]), path, **settings)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"bad\.parquet is truncated or corrupt"):
        load(path)


def test_splits_are_runs_of_row_groups_and_rows_count_across_them(tmp_path, monkeypatch):
    monkeypatch.setattr(splitting, "SPLIT_BYTES", 20_000)
    values = [1.0] * 9_000 + [np.inf] * 1_000
    pq.write_table(pa.table({"x": values}), tmp_path / "a.parquet", 1000)
    loaded = load(tmp_path / "a.parquet", features="x")
    assert [(s.start, s.stop, s.rows) for s in loaded.source.splits] == [
        (start, start + 2, 2000) for start in range(0, 10, 2)
    ]
    assert loaded.example.endswith("a.parquet, row 9,001 has an infinite value")


def test_a_dot_in_a_name_is_no_path(tmp_path):
    table = pa.table({"a": [{"b": 9.0}], "a.b": [1.0], "my col": [2.0]})
    pq.write_table(table, tmp_path / "a.parquet")
    loaded = load(tmp_path / "a.parquet", features="my col,a.b")
    assert loaded.values == [[2, 1]]
    assert loaded.taken() == table


def test_files_that_spark_wrote_and_reads_back(spark, tmp_path, decoded_by_pyarrow):
    from pyspark.ml.linalg import Vectors

    from tests.io.formats.saving import write_table

    rows = [(i, row, Vectors.sparse(5, [i % 5], [2.0])) for i, row in enumerate(LISTS[:50])]
    rows[1] = (1, LISTS[1], Vectors.dense([0, 2, 0, 0, 0]))
    spark.createDataFrame(rows, ["id", "list", "ml"]).write.parquet(str(tmp_path / "in"))
    assert load(tmp_path / "in", features="list").values == LISTS[:50]
    assert not decoded_by_pyarrow
    loaded = load(tmp_path / "in", features="ml")
    assert loaded.entries == [{i % 5: 2} for i in range(50)]

    picked = loaded.taken().append_column("pick_rank", pa.array(range(1, 51)))
    write_table(picked, str(tmp_path / "out.parquet"))
    back = spark.read.parquet(str(tmp_path / "out.parquet")).collect()
    assert [tuple(row) for row in back] == [(*row, row[0] + 1) for row in rows]


def test_no_byte_of_the_footer_ends_the_process(saved, decoded_by_pyarrow):
    # pyarrow aborts when it is asked about a damaged chunk: a wrong codec, a wrong depth of nulls.
    data = parquet(pa.table({"v": LISTS[:3]}), store_schema=False, write_statistics=False)
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    refused = [
        read_whole(saved(data[:at] + b"\x7f" + data[at + 1 :], "a.parquet"), {})
        for at in range(footer, len(data))
    ]
    assert any(refused)


def test_a_text_column_beside_a_list_leaves_it_to_be_copied(path, is_plain, decoded_by_pyarrow):
    source, names = open_source([path], options_of()), ["text", "fixed", "id"]
    batches = [batch for split in source.splits for batch in source.read(split, names)]
    assert pa.Table.from_batches(batches).to_pylist() == TABLE.select(names).to_pylist()
    assert decoded_by_pyarrow == ({"text", "id"} if is_plain else set(names))


def test_version_2_pages_that_claim_not_to_be_compressed(outside_data, decoded_by_pyarrow):
    path = outside_data / "formats/v2_pages_arrow2.parquet"
    loaded, expected = load(path), pq.read_table(path)
    assert loaded.values == expected[loaded.features.columns[0]].to_pylist()
    assert loaded.taken(step=7).to_pylist() == expected.to_pylist()[::7]


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd"])
def test_a_page_of_another_size_than_stated_is_not_copied(compression):
    table = pa.table({"v": LISTS[:10]})
    data = bytearray(parquet(table, compression=compression, use_dictionary=False))
    file = pq.ParquetFile(pa.BufferReader(bytes(data)))
    about = table["v"].type, file.schema.column(0), file.metadata.row_group(0).column(0)

    def copied():
        return NumberChunk(pa.BufferReader(bytes(data)), *about, 10, 0).take(np.arange(10))

    assert copied().to_pylist() == LISTS[:10]
    assert data[:7] == b"PAR1\x15\x00\x15"  # The first page's size comes next.
    data[7] += 2
    with pytest.raises(UnsupportedPage):
        copied()


@pytest.mark.parametrize("group_rows", [2, 2000], ids=["long footer", "short footer"])
def test_a_rewritten_file_is_not_read_by_its_old_footer(tmp_path, group_rows):
    for rows in (2000, 1999):
        pq.write_table(pa.table({"x": MATRIX[:rows, 0]}), tmp_path / "a.parquet", group_rows)
        assert load(tmp_path / "a.parquet", features="x").values == MATRIX[:rows, :1].tolist()
