"""What goes in comes out: the input's writer reads the output as it reads the input."""

import datetime
import decimal
import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from diversity_spark import InputError, StreamSelector, assign, select, thin
from diversity_spark.cli.commands import stream
from tests.io.formats.loading import load
from tests.io.formats.tables.folders import read

ROWS = 4
ADDED = ["pick_rank", "pick_distance", "nearest_pick", "nearest_distance"]


def by_select(source, out):
    select(source, ROWS, features="x", output=out)


def by_stream(source, out):
    line = [str(source), "-k", str(ROWS), "--features", "x", "--state", f"{out}.state"]
    # The second run has the rows from the state alone.
    for _ in range(2):
        stream.main([*line, "-o", str(out), "--overwrite"], standalone_mode=False)


def by_assign(source, out):
    assign(source, to={"x": [0]}, features="x", output=out)


def by_thin(source, out):
    thin(source, min_distance=0.5, features="x", output=out)


VERBS = {
    "select.parquet": by_select,
    "stream.parquet": by_stream,
    "assign.parquet": by_assign,
    "thin": by_thin,
}


def files_of(path):
    return path if path.endswith(".parquet") else f"{path}/*.parquet"


def outputs(source, folder):
    """All of the input's rows, as each verb writes them."""
    for name, verb in VERBS.items():
        verb(source, folder / name)
        yield str(folder / name)


SPARK_COLUMNS = {
    "boolean": "x > 1",
    "byte": "cast(x as tinyint)",
    "short": "cast(x as smallint)",
    "int": "cast(x as int)",
    "long": "9223372036854775807 - x",
    "float": "cast(x / 3 as float)",
    "double": "cast('-inf' as double)",
    "decimal9": "cast(x / 3 as decimal(9, 2))",
    "decimal18": "cast(x / 3 as decimal(18, 9))",
    "decimal38": "cast(x / 3 as decimal(38, 20))",
    "string": "concat('é \"', x)",
    "varchar": "cast(x as varchar(5))",
    "binary": "X'00ff'",
    "date": "date'2024-02-29'",
    "timestamp": "timestamp'2024-03-31 02:30:00.123456+01:00'",
    "last_timestamp": "timestamp'9999-12-31 23:59:59.999999Z'",
    "timestamp_ntz": "timestamp_ntz'9999-12-31 12:00:00'",
    "months": "interval '1-2' year to month",
    "seconds": "interval '1 02:03:04.5' day to second",
    "array": "array(array(x, null), array())",
    "map": "map(timestamp'9999-12-31 00:00:00Z', array(timestamp_ntz'2020-01-01 00:00:00'))",
    "struct": "named_struct('when', array(timestamp'9999-12-31 00:00:00Z'), 'a.b', x)",
    "vector": "vector",
    "vectors": "array(vector)",
    "matrix": "matrix",
}
DOCUMENTS = """array(
    '{"a": 1, "b": [1.25, "x", null], "c": {"d": true}}',
    '{"a": "text", "z": 1e100, "c": {"d": false, "e": 3}}', '7', '{"q": [{"r": -0.5}], "n": null}'
)[x]"""
# By the Spark that first writes them.
NEWER_COLUMNS = {
    (4, 0): {
        "first_date": "date'0001-01-01'",
        "first_timestamp": "timestamp'0001-01-01 00:00:00Z'",
        "collated": "'a' collate UTF8_LCASE",
        "variant": f"parse_json({DOCUMENTS})",
        "variant_in_struct": "named_struct('v', cast(timestamp'2020-01-01 00:00:00Z' as variant))",
    },
    (4, 3): {
        "void": "null",
        "empty": "array()",
        "geometry": "st_geomfromwkb(X'0101000000000000000000F03F0000000000000040')",
        "geography": "st_geogfromwkb(X'0101000000000000000000F03F0000000000000040')",
    },
}


def as_text(frame):
    """Spark's own spelling of every value, since Python's types cannot hold them all."""
    shapes = {"geometry", "geography"}
    cells = [f"hex(st_asbinary({n})) {n}" if n in shapes else f"`{n}`" for n in frame.columns]
    rows = frame.selectExpr(*cells).selectExpr("x", "to_json(struct(*))").collect()
    return [json.loads(text) for _, text in sorted(rows)]


def test_spark_reads_back_every_type(spark, tmp_path):
    from pyspark.ml.feature import Normalizer
    from pyspark.ml.linalg import Matrices, Vectors

    version = tuple(map(int, spark.version.split(".")[:2]))
    columns = dict(SPARK_COLUMNS)
    for since, newer in NEWER_COLUMNS.items():
        columns |= newer if version >= since else {}
    vectors = [Vectors.dense([3, 4]), Vectors.sparse(2, [1], [2])] * 2
    rows = [(x, vector, Matrices.dense(1, 2, [x, 1])) for x, vector in enumerate(vectors)]
    cells = [f"if(x = 2, null, {value}) `{name}`" for name, value in columns.items()]
    folders = ["cast(x % 2 as int) part", "date'2024-01-31' day"]
    frame = spark.createDataFrame(rows, ["x", "vector", "matrix"]).selectExpr("x", *cells, *folders)
    frame = frame.withMetadata("string", {"comment": "kept"})
    frame.coalesce(1).write.partitionBy("part", "day").parquet(source := str(tmp_path / "in"))
    written = spark.read.parquet(source)
    expected = as_text(written)
    for path in outputs(source, tmp_path):
        back = spark.read.parquet(path)
        assert len(back.columns) == len(pq.ParquetDataset(path).schema), path
        assert back.drop(*ADDED).schema == written.schema, path
        assert as_text(back.drop(*ADDED)) == expected, path
    unit = Normalizer(inputCol="vector", outputCol="unit").transform(back.where("x = 0"))
    assert unit.select("unit").first()[0].toArray().tolist() == [0.6, 0.8]
    select(source, ROWS, features="x", output=tmp_path / "picks.jsonl")
    lines = (tmp_path / "picks.jsonl").read_text().splitlines()
    assert json.loads(lines[0])["last_timestamp"] == "9999-12-31T23:59:59.999999+00:00"


def test_spark_reads_back_what_a_dataframe_held(spark, tmp_path):
    from pyspark.ml.linalg import Vectors

    columns = SPARK_COLUMNS | NEWER_COLUMNS[4, 0]
    names = ["first_date", "last_timestamp", "timestamp_ntz", "seconds", "vector"]
    rows = [(x, Vectors.dense([x]) if x else None) for x in range(ROWS)]
    frame = spark.createDataFrame(rows, ["x", "vector"]).coalesce(1)
    frame = frame.selectExpr(
        "x", *(f"{columns[name]} {name}" for name in names), "array(vector) vectors"
    )
    for name, verb in {"select.parquet": by_select, "assign": by_assign}.items():
        verb(frame, tmp_path / name)
        back = spark.read.parquet(str(tmp_path / name)).drop(*ADDED)
        assert (back.dtypes, as_text(back)) == (frame.dtypes, as_text(frame)), name


def spark_file(path, table, **types):
    """As Spark writes it: with INT96 timestamps, and its own schema."""
    fields = [{"name": n, "type": t, "nullable": True, "metadata": {}} for n, t in types.items()]
    about = {
        "org.apache.spark.sql.parquet.row.metadata": json.dumps(
            {"type": "struct", "fields": fields}
        )
    }
    path.parent.mkdir(exist_ok=True)
    pq.write_table(table.replace_schema_metadata(about), path, flavor="spark")
    return path


def spark_types(path):
    stored = pq.read_metadata(path).metadata[b"org.apache.spark.sql.parquet.row.metadata"]
    return {field["name"]: field["type"] for field in json.loads(stored)["fields"]}


@pytest.mark.filterwarnings("ignore:The input's column")
def test_sparks_schema_follows_columns_that_change(tmp_path):
    table = pa.table({"x": ["1.5", "2"], "pick_rank": [1, 2], "n": pa.array([1, 2], pa.int32())})
    types = {"x": "string", "pick_rank": "interval day", "n": "integer"}
    spark_file(tmp_path / "in/a.parquet", table, **types)
    spark_file(tmp_path / "in/b.parquet", table.set_column(2, "n", [[3, 4]]), **types)
    select(tmp_path / "in", 2, features="x", output=tmp_path / "out.parquet")
    assert spark_types(tmp_path / "out.parquet") == {
        "x": "double",
        "input_pick_rank": "long",
        "n": "long",
        "pick_rank": "long",
        "pick_distance": "double",
    }


def test_a_state_that_holds_sparks_timestamps_without_their_zone_goes_on(tmp_path):
    noon = datetime.datetime(2024, 1, 1, 12)
    selector = StreamSelector(2, features="x")
    selector.update(pa.table({"x": [0.0], "t": pa.array([noon], pa.timestamp("ns"))}))
    later = pa.table({"x": [1.0], "t": [noon]})
    selector.update(spark_file(tmp_path / "a.parquet", later, x="double", t="timestamp"))
    assert selector.result().rows["t"].to_pylist() == [noon.replace(tzinfo=datetime.UTC)] * 2


TIMES = pd.to_datetime(["2024-03-31 02:30:00.123456789", None, "1700-01-01 00:00:00.0", None])
PANDAS_COLUMNS = {
    "x": [0.0, 1, 2, 3],
    "nullable": pd.array([2**62 + 1, None, 1, 2], "Int64"),
    "flag": pd.array([True, None, False, True], "boolean"),
    "unsigned": np.array([2**64 - 1, 0, 1, 2], np.uint64),
    "half": np.array([0.1, 1, 2, np.nan], np.float32),
    "text": ["a", None, "é", ""],
    "string": pd.array(["a", None, "é", ""], "string"),
    "category": pd.Categorical(["b", "a", None, "b"], ["b", "a"], ordered=True),
    "nanoseconds": TIMES,
    "zoned": TIMES[[0, 1, 0, 0]].tz_localize("Asia/Kolkata"),
    "duration": pd.to_timedelta([1, None, 3, 4]),
    "period": pd.period_range("2024-01", periods=4, freq="M"),
    "interval": pd.interval_range(0, 4),
    "date": [datetime.date(9999, 12, 31), None, None, None],
    "decimal": [decimal.Decimal("1.10"), None, None, None],
    "list": [[1.5], [], None, [2.0]],
}


@pytest.mark.parametrize("index", [None, "text", ["category", "nullable"]], ids=str)
def test_pandas_reads_back_every_type(tmp_path, index):
    frame = pd.DataFrame(PANDAS_COLUMNS)
    (frame.set_index(index) if index else frame).to_parquet(source := tmp_path / "in.parquet")
    for path in outputs(source, tmp_path):
        back = pd.read_parquet(path).sort_values("x", ignore_index=not index)
        back = back.drop(columns=ADDED, errors="ignore")
        pd.testing.assert_frame_equal(back, pd.read_parquet(source))
    assert set(select(source, 2, features="x").rows.to_pandas()) > set(frame)


def test_pandas_is_told_nothing_stale(tmp_path):
    frame = pd.DataFrame({0: pd.array(["1.5", "2"], "string"), 1: [1, 2]}, index=range(7, 9))
    with warnings.catch_warnings(action="ignore"):
        pq.write_table(pa.Table.from_pandas(frame), tmp_path / "in.parquet")
    select(tmp_path / "in.parquet", 2, features="0", output=tmp_path / "out.parquet")
    back = pd.read_parquet(tmp_path / "out.parquet")
    assert (list(back.index), sorted(back["0"]), back.columns[2]) == ([0, 1], [1.5, 2], "pick_rank")


def test_polars_reads_back_every_type(tmp_path):
    pl = pytest.importorskip("polars")
    columns = {
        "unsigned": (2**64 - 1, pl.UInt64),
        "byte": (-1, pl.Int8),
        "text": ("é", pl.String),
        "binary": (b"\0", pl.Binary),
        "category": ("b", pl.Categorical),
        "enum": ("a", pl.Enum(["b", "unused", "a"])),
        "decimal": (decimal.Decimal("1.10"), pl.Decimal(20, 2)),
        "date": (datetime.date(9999, 12, 31), pl.Date),
        "time": (datetime.time(1, 2, 3), pl.Time),
        "nanoseconds": (1, pl.Datetime("ns")),
        "zoned": (1, pl.Datetime("ms", "Asia/Kolkata")),
        "duration": (1, pl.Duration("ns")),
        "list": (["a", None], pl.List(pl.String)),
        "array": (["a", "b"], pl.Array(pl.String, 2)),
        "struct": ({"a": "b"}, pl.Struct({"a": pl.String})),
        "null": (None, pl.Null),
    }
    series = [
        # pyarrow cannot read an array that is null.
        pl.Series(name, [value, value if name == "array" else None, value, value], kind)
        for name, (value, kind) in columns.items()
    ]
    pl.DataFrame([pl.Series("x", range(ROWS)), *series]).write_parquet(
        source := tmp_path / "in.parquet"
    )
    written = pl.read_parquet(source)
    for path in outputs(source, tmp_path):
        back = pl.read_parquet(files_of(path)).drop(ADDED, strict=False).sort("x")
        assert back.schema == written.schema, path
        assert back.equals(written), path


DUCKDB_COLUMNS = [
    *("x > 1", "x::tinyint", "x::utinyint", "18446744073709551615::ubigint", "x::hugeint"),
    *("x::float", "1.5::decimal(4, 1)", "1.5::decimal(38, 10)", "'é'", "'\\x00'::blob"),
    *("'a'::enum('a', 'b')", "date '9999-12-31'", "'infinity'::timestamp"),
    *("timestamptz '2024-01-01 12:00:00+02'", "timestamp_ns '2024-01-01 00:00:00.123456789'"),
    *("timestamp_ms '0001-01-01'", "[x, null]", "[1, 2]::int[2]", "{'a': [x]}", "map {'k': x}"),
]
PYARROW = int(pa.__version__.partition(".")[0])
if PYARROW >= 22:  # Older ones mark every time of day as UTC.
    DUCKDB_COLUMNS += ["time '01:02:03.5'"]
if PYARROW >= 21:  # Older ones do not know these two.
    DUCKDB_COLUMNS += ["'550e8400-e29b-41d4-a716-446655440000'::uuid", "'{\"a\": 1}'::json"]


def test_duckdb_reads_back_every_type(tmp_path):
    duckdb = pytest.importorskip("duckdb")
    cells = [f"case when x != 2 then {value} end c{n}" for n, value in enumerate(DUCKDB_COLUMNS)]
    cells = [cell if "int[2]" not in cell else "[1, 2]::int[2] pair" for cell in cells]
    query = f"select x, {', '.join(cells)} from range({ROWS}) t(x)"
    duckdb.sql(query).write_parquet(source := str(tmp_path / "in.parquet"))
    written = duckdb.read_parquet(source)
    for path in outputs(source, tmp_path):
        back = duckdb.read_parquet(files_of(path)).select(*written.columns).order("x")
        assert back.types == written.types, path
        as_text = "columns(*)::varchar"
        assert back.select(as_text).fetchall() == written.select(as_text).fetchall(), path


def test_geoparquet_keeps_its_metadata_without_a_stale_extent(tmp_path):
    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": {"id": {"code": 27700}}}
    about = {"version": "1.1.0", "primary_column": "shape", "columns": {"shape": column}}
    stale = about | {"columns": {"shape": column | {"bbox": [0, 0, 9, 9]}}}
    metadata = {"geo": json.dumps(stale), "row count": "4"}
    table = pa.table({"x": range(ROWS), "shape": [b""] * ROWS}, metadata=metadata)
    pq.write_table(table, tmp_path / "in.parquet")
    for path in outputs(tmp_path / "in.parquet", tmp_path):
        kept = pq.ParquetDataset(path).schema.metadata
        assert {key: json.loads(text) for key, text in kept.items()} == {b"geo": about}


@pytest.mark.parametrize(
    "name", ["list_columns", "null_list", "old_list_structure", "repeated_no_annotation"]
)
def test_parquets_own_test_files_give_what_pyarrow_gives(outside_data, name):
    path = outside_data / f"formats/{name}.parquet"
    expected = pq.ParquetFile(path).read()
    assert len(expected)
    assert read(path).to_pylist() == expected.to_pylist()


def test_sparks_timestamps_in_parquets_own_test_file(outside_data):
    path = outside_data / "formats/int96_from_spark.parquet"
    expected = pq.read_table(path, coerce_int96_timestamp_unit="us")["a"].cast(pa.int64())
    assert read(path)["a"].type == pa.timestamp("us", "UTC")
    assert read(path)["a"].cast(pa.int64()) == expected


@pytest.mark.parametrize("plain_footer", [False, True])
def test_an_encrypted_file_is_refused_as_that(tmp_path, plain_footer):
    encryption = pytest.importorskip("pyarrow.parquet.encryption")

    class Keys(encryption.KmsClient):
        def wrap_key(self, key, master):
            return key.hex()

    settings = encryption.EncryptionConfiguration(
        "footer",
        column_keys={"column": ["x"]},
        plaintext_footer=plain_footer,
        double_wrapping=False,
    )
    properties = encryption.CryptoFactory(lambda _: Keys()).file_encryption_properties(
        encryption.KmsConnectionConfig(), settings
    )
    pq.write_table(pa.table({"x": [1.0]}), tmp_path / "a.parquet", encryption_properties=properties)
    with pytest.raises(InputError, match=r"a\.parquet is encrypted"):
        load(tmp_path / "a.parquet", features="x")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("dbfs:/out/a.parquet", "/Volumes"),
        ("s3:/b/a.parquet", "s3://b/a"),
        ("ftp:/a.csv", "ftp://"),
    ],
)
def test_a_uri_with_one_slash_is_no_local_folder(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        select([[0.0], [1.0]], 2, output=name)
    select([[0.0], [1.0]], 2, output=f"file:{tmp_path}/picks.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["picks.csv"]
