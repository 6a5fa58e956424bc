"""A folder that is a table is read by its log, or refused by name."""

import datetime
import json
import random
import sys
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from diversity_spark import InputError, evaluate, select
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.io.formats import source as splitting
from diversity_spark.io.formats.tables.listing import refuse_tables
from diversity_spark.runtime.datasets.inputs import _spark_finds
from tests.io.formats.loading import load
from tests.io.formats.tables import folders
from tests.io.formats.tables.folders import FAR, append, deltalake, read, rows, xs
from tests.io.formats.test_fuzzing import damage, read_whole

MAPPED = {"delta.columnMapping.mode": "name"}


def overwritten(path):
    append(path, rows(FAR, FAR + 5))
    append(path, rows(100), mode="overwrite")
    return path


def checkpointed(path):
    deltalake.DeltaTable(folders.delta_after_delete(path)).create_checkpoint()
    (path / f"_delta_log/{0:020}.json").unlink()
    return path


TABLES = {
    "delete": folders.delta_after_delete,
    "overwrite": overwritten,
    "checkpoint": checkpointed,
    "partitioned": partial(folders.delta_after_delete, partition_by="side"),
    "mapped": partial(folders.delta_after_delete, partition_by="side", configuration=MAPPED),
    "deletion vector": folders.delta_after_deletion_vector,
    "sink": folders.sink,
    "hugging face": folders.saved_dataset,
}


@pytest.fixture(params=TABLES)
def table(request, tmp_path):
    return TABLES[request.param](tmp_path / "lake" / "my täble")


def test_only_live_rows_are_read_however_the_table_is_named(table, tmp_path):
    (tmp_path / "link").symlink_to(table)
    for path in (table, table.parent, f"{table}/*", f"{table.parent}/*/**", tmp_path / "link"):
        assert read(path).sort_by("x").to_pydict() == rows(100).to_pydict()


def test_every_table_of_a_run_is_read_by_its_log(table):
    picked = select(table, 2, features="x")
    assert (picked.value, picked.report["rows_read"]) == (99, 100)
    assert evaluate(table, features="x") == evaluate(rows(100), features="x")
    beyond = pa.table({"x": [100.0, 200, FAR + 1], "side": ["a"] * 3})
    assert select(beyond, 1, features="x", away_from=table).rows["x"].to_pylist() == [FAR + 1]
    whole = pa.concat_tables([rows(100), beyond])
    assert select(whole, 101, features="x", include=table).rows["x"][-1].as_py() == FAR + 1


def test_tasks_on_spark_read_the_live_files(spark, tmp_path):
    paths = [TABLES[kind](tmp_path / kind) for kind in ("overwrite", "deletion vector")]
    picked = select(paths, 2, features="x", engine="spark", effort="fast", partitions=3)
    assert (picked.value, picked.report["rows_read"]) == (99, 200)


def test_a_path_inside_a_delta_table(tmp_path):
    table = TABLES["partitioned"](tmp_path / "table")
    (tmp_path / "link").symlink_to(table / "side=b")
    for path in (table / "side=b", table / "*=b/*.parquet", tmp_path / "link"):
        assert read(path).sort_by("x").to_pydict() == rows(1, 100, 2).to_pydict()
    files = sorted(table.glob("side=b/*"), key=lambda file: pq.read_metadata(file).num_rows)
    assert xs(files[0]) == list(range(1, 100, 2))
    with pytest.raises(InputError, match="holds no live rows of the Delta table"):
        read(files[1])
    with pytest.warns(DiversityWarning, match="only its live files"):
        assert xs(*files) == list(range(1, 100, 2))


def test_someones_own_file_in_a_tables_folder_is_read_by_its_name(table):
    (table / "mine.csv").write_text("x\n7\n")
    assert xs(table / "mine.csv") == ["7"]
    assert xs(table) == list(range(100))


def test_a_live_file_that_is_missing(table):
    load_from = load(table, features="x").source.splits[0].path
    table.joinpath(load_from).unlink()
    with pytest.raises(InputError, match=r"is missing, though the .* lists it"):
        read(table)


def test_delta_columns_have_the_logs_types_and_order(tmp_path):
    day = datetime.date(2024, 1, 31)
    old = pa.table(
        {"day": [day, None], "zip": ["12", "a/b %é"], "x": [1.0, 2], "s": [{"a": 1}] * 2}
    )
    new = {"day": day, "zip": "7", "x": 3.0, "s": {"a": 2, "b": "new"}, "late": [1.5]}
    append(tmp_path, old, partition_by=["day", "zip"])
    log = append(tmp_path, pa.Table.from_pylist([new]), schema_mode="merge")
    loaded = load(tmp_path, features="x")
    assert loaded.table.column_names == [field.name for field in log.schema().fields]
    expected = [row | {"s": {"a": 1, "b": None}, "late": None} for row in old.to_pylist()] + [new]
    for found in (loaded.table, loaded.taken()):
        assert sorted(found.to_pylist(), key=lambda row: row["x"]) == expected


@pytest.mark.parametrize("mode", ["name", "id"])
def test_mapped_columns_go_by_todays_names_at_any_depth(tmp_path, mode):
    member = pa.struct([("old", pa.int64())])
    columns = {
        "x": [1.0, 2, 3],
        "old": [{"old": 1}, None, {"old": None}],
        "list": [[{"old": 2}, None], None, []],
        "map": pa.array([None, [("k", {"old": 3})], []], pa.map_(pa.string(), member)),
    }
    append(tmp_path, pa.table(columns), configuration={"delta.columnMapping.mode": mode})
    about = folders.actions_of(tmp_path, "metaData")[-1]
    renamed = about["schemaString"].replace('"old"', '"new"')
    folders.commit(tmp_path, {"metaData": about | {"schemaString": renamed}})
    expected = repr(pa.table(columns).to_pylist()).replace("old", "new")
    loaded = load(tmp_path, features="x")
    assert repr(loaded.table.to_pylist()) == repr(loaded.taken().to_pylist()) == expected


def test_deleted_rows_are_left_out_of_every_split(tmp_path, monkeypatch):
    monkeypatch.setattr(splitting, "SPLIT_BYTES", 1)
    groups = deltalake.WriterProperties(max_row_group_size=10)
    table = rows(45).append_column("p", [["a b%"] * 45])
    folders.with_deletion_vectors(tmp_path, table, writer_properties=groups, partition_by="p")
    gone = [0, 9, *range(20, 30), 33]
    folders.strike_out(tmp_path, gone)
    loaded, live = load(tmp_path, features="x"), np.delete(np.arange(45), gone).tolist()
    assert [split.rows for split in loaded.source.splits] == [8, 10, 9, 5]
    assert loaded.table["x"].to_pylist() == loaded.taken()["x"].to_pylist() == live


def test_delta_tables_that_need_spark_are_refused_by_name(tmp_path):
    append(clone := tmp_path / "clone", rows(3))
    added = folders.actions_of(clone, "add")[0]
    folders.commit(clone, {"add": added | {"path": f"file:///source/{added['path']}"}})
    append(future := tmp_path / "future", rows(3))
    features = {"readerFeatures": ["timeTravel9"], "writerFeatures": ["timeTravel9"]}
    folders.commit(future, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    for path, cause in [(clone, "shallow clone"), (future, "timeTravel9")]:
        with pytest.raises(InputError, match=rf"a Delta table .*{cause}.*format\('delta'\)"):
            read(path)


def test_delta_without_its_extra_gives_the_line_to_install_it(tmp_path, monkeypatch):
    append(tmp_path, rows(3))
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install 'diversity-spark\[delta\]'"):
        read(tmp_path)


MARKERS = [
    ("Iceberg", "metadata/00002-8c5f2b1e-7d0a-4a52-9d3c-0f6a1b2c3d4e.metadata.json"),
    ("Iceberg", "metadata/v3.gz.metadata.json"),
    ("Hudi", ".hoodie/hoodie.properties"),
    ("Paimon", "schema/schema-0"),
]


def marked(root, marker):
    for path in (root / marker, root / "data/day=1/a.parquet"):
        path.parent.mkdir(parents=True)
        pq.write_table(rows(3), path)
    return root


@pytest.mark.parametrize(("name", "marker"), MARKERS)
@pytest.mark.parametrize("path", ["", "t", "t/data", "t/data/day=1/a.parquet", "*/*/*/*.parquet"])
def test_other_tables_are_refused_with_the_line_that_reads_them(tmp_path, name, marker, path):
    root = marked(tmp_path / "t", marker)
    line = rf"{name} table.*spark\.read\.format\('{name.lower()}'\)\.load\('{root}'\)"
    with pytest.raises(InputError, match=line):
        read(tmp_path / path)


def test_tables_are_found_on_storage_that_only_spark_can_open(spark, tmp_path):
    finds = partial(_spark_finds, spark)
    with pytest.raises(InputError, match="Delta table"):
        refuse_tables([f"{overwritten(tmp_path / 'delta')}/*.parquet"], finds)
    with pytest.raises(InputError, match="Iceberg table"):
        refuse_tables([f"{marked(tmp_path / 'iceberg', MARKERS[0][1])}/data"], finds)
    refuse_tables([str(folders.sink(tmp_path / "sink"))], finds)


def test_folders_that_only_look_like_tables(tmp_path):
    for name in ("metadata/sample.metadata.json", "dataset_info.json", "deep/state.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("{}")
    pq.write_table(rows(3), tmp_path / "deep/part-0.parquet")
    assert xs(tmp_path / "deep/*.parquet") == [0, 1, 2]


def test_a_sink_that_spark_wrote(spark, tmp_path):
    out, source = tmp_path / "day=1 out", tmp_path / "in"
    source.mkdir()
    for batch in range(3):
        table = rows(4 * batch, 4 * batch + 4).append_column("p", [["a b/c"] * 4])
        pq.write_table(table, source / f"{batch}.parquet")
    spark.conf.set("spark.sql.streaming.fileSink.log.compactInterval", 2)
    stream = spark.readStream.schema("x double, side string, p string")
    writer = stream.option("maxFilesPerTrigger", 1).parquet(str(source)).writeStream
    writer = writer.partitionBy("p").option("checkpointLocation", str(tmp_path / "checkpoint"))
    writer.trigger(availableNow=True).start(str(out)).awaitTermination()
    spark.conf.unset("spark.sql.streaming.fileSink.log.compactInterval")
    pq.write_table(rows(FAR, FAR + 5), next(out.glob("p=*")) / "part-00000-dead.parquet")
    (out / "_spark_metadata/0").unlink()
    assert (out / "_spark_metadata/1.compact").exists()
    moved = out.rename(tmp_path / "moved")
    assert read(moved).sort_by("x").to_pylist() == [
        r | {"p": "a b/c"} for r in rows(12).to_pylist()
    ]


def test_a_sink_whose_log_has_a_gap(tmp_path):
    (folders.sink(tmp_path) / "_spark_metadata/0").unlink()
    with pytest.raises(InputError, match="lacks batch 0"):
        read(tmp_path)


def test_the_splits_of_a_hugging_face_dictionary_get_a_column(tmp_path):
    for split, bounds in {"train": (0, 2), "test": (2, 3), "stale": (3, 4)}.items():
        folders.saved_dataset(tmp_path / split, [bounds])
    (tmp_path / "dataset_dict.json").write_text(json.dumps({"splits": ["train", "test"]}))
    assert read(tmp_path).sort_by("x")["split"].to_pylist() == ["train", "train", "test"]
    assert read(tmp_path / "train") == rows(2)


def test_a_list_may_not_lead_out_of_its_folder(tmp_path):
    folders.saved_dataset(tmp_path / "other")
    state = {"_data_files": [{"filename": "../other/cache-1a2b.arrow"}]}
    (folders.saved_dataset(tmp_path / "own") / "state.json").write_text(json.dumps(state))
    with pytest.raises(InputError, match=r"state\.json is truncated or corrupt"):
        read(tmp_path / "own")


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("mapped", f"_delta_log/{0:020}.json"),
        ("deletion vector", f"_delta_log/{1:020}.json"),
        ("sink", "_spark_metadata/1"),
        ("hugging face", "state.json"),
    ],
)
def test_a_damaged_log_gives_rows_or_an_input_error(tmp_path, kind, log):
    path = TABLES[kind](tmp_path) / log
    content, rng, messages = path.read_bytes(), random.Random(kind), []
    for _ in range(50):
        path.write_bytes(damage(content, rng))
        messages.append(read_whole(tmp_path, {"features": "x"}))
    assert any(messages)
    assert not any("\n" in message for message in filter(None, messages))
