"""Both ways to ship the code, and every kind of storage, on a standalone cluster."""

import json
import shutil
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

from diversity_spark import InputError, assign, evaluate, select
from diversity_spark.io.formats import part_folder
from tests.cluster.standalone import ARCHIVE, ZIP
from tests.io.formats.tables import folders
from tests.services import ROOT, SCRIPTS, Process, environment, spark_options

pytestmark = pytest.mark.cluster


def for_executors(variables):
    return spark_options({f"spark.executorEnv.{name}": value for name, value in variables.items()})


def read_json(client, path):
    return json.loads(client.open_input_stream(path).read())


def test_select_by_py_files_from_s3_to_s3(cluster, parts, s3, tmp_path):
    variables, client = s3
    for part in parts.iterdir():
        fs.copy_files(str(part), f"bucket/in/{part.name}", destination_filesystem=client)
    (tmp_path / "job.toml").write_text('k = 10\neffort = "fast"\npartitions = 2\n')
    spark = ["--py-files", ZIP, *for_executors(variables), ROOT / "jobs" / "select_diverse.py"]
    job = "s3://bucket/in --config job.toml -o s3://bucket/out/picks.parquet"
    job += " --report s3://bucket/out/report.json"
    log = cluster.submit([*spark, *job.split()], tmp_path, **variables).finish()

    expected = select(parts, 10, effort="fast", partitions=2)
    picks = pq.read_table("bucket/out/picks.parquet", filesystem=client)
    assert picks.to_pylist() == expected.rows.to_pylist()
    report = read_json(client, "bucket/out/report.json")
    assert (report["engine"], report["upper_bound"]) == ("spark", expected.upper_bound)
    written = client.get_file_info(fs.FileSelector("bucket/out"))
    assert sorted(file.base_name for file in written) == ["picks.parquet", "report.json"]
    assert " INFO " not in log
    assert log.splitlines()[-1].startswith("remote-edge by euclidean: ")


def keys(client):
    found = client.get_file_info(fs.FileSelector("bucket", recursive=True))
    return sorted(info.path.removeprefix("bucket/") for info in found)


def test_assign_replaces_a_folder_on_s3(cluster, parts, s3, tmp_path):
    variables, client = s3
    fs.copy_files(str(parts / "part-0.parquet"), "bucket/in.parquet", destination_filesystem=client)
    picks = select(parts, 10, effort="fast", output="s3://bucket/picks.parquet").rows
    assign(parts, to=picks[:3], output="s3://bucket/out", partitions=3)
    spark = ["--py-files", ZIP, *for_executors(variables), ROOT / "jobs" / "assign_rows.py"]
    job = "s3://bucket/in.parquet --to s3://bucket/picks.parquet -o s3://bucket/out --overwrite"
    log = cluster.submit([*spark, *job.split(), "--partitions=2"], tmp_path, **variables).finish()

    expected = assign(parts / "part-0.parquet", to=picks)
    assert pq.read_table("bucket/out", filesystem=client) == expected
    assert [key[:14] for key in keys(client)] == [
        *("in.parquet", "out", "out/_SUCCESS", "out/part-00000", "out/part-00001", "picks.parquet")
    ]
    assert "Assigned 2,000 of 2,000 rows to 10 picks" in log


@pytest.mark.parametrize("has_earlier", [False, True])
def test_assign_that_fails_while_it_publishes_on_s3_changes_nothing(
    parts, s3, monkeypatch, has_earlier
):
    job = {"to": pq.read_table(parts)[:3], "output": "s3://bucket/out", "overwrite": True}
    if has_earlier:
        assign(parts, **job)
    before, finish = keys(s3[1]), part_folder.StagedFolder.finish
    monkeypatch.setattr(
        part_folder.StagedFolder,
        "finish",
        lambda folder, names, schema: finish(folder, [*names, "lost"], schema),
    )
    with pytest.raises(OSError, match="Cannot write s3://bucket/out"):
        assign(parts, **job, partitions=2)
    assert keys(s3[1]) == before


def test_stream_by_archives_carries_on_from_a_state_on_s3(cluster, parts, s3, tmp_path):
    variables, client = s3
    job = "s3://bucket/in -k 10 --effort fast --state s3://bucket/state --overwrite"
    job += " -o s3://bucket/picks.parquet --report s3://bucket/report.json"
    first, second = sorted(parts.iterdir())
    fs.copy_files(str(first), "bucket/in/first.parquet", destination_filesystem=client)
    command = [SCRIPTS / "diversity-spark", "stream", *job.split()]
    Process(command, tmp_path / "first.log", env=environment(**variables)).finish()

    fs.copy_files(str(second), "bucket/in/second.parquet", destination_filesystem=client)
    spark = ["--archives", f"{ARCHIVE}#environment", *for_executors(variables)]
    pythons = {
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "PYSPARK_PYTHON": "./environment/bin/python",
    }
    arguments = [*spark, ROOT / "jobs" / "stream_diverse.py", *job.split()]
    cluster.submit(arguments, tmp_path, **variables, **pythons).finish()

    report = read_json(client, "bucket/report.json")
    assert (report["engine"], report["rows_read"], report["new_rows"]) == ("spark", 4000, 2000)
    picks = pq.read_table("bucket/picks.parquet", filesystem=client)
    assert evaluate(picks)["remote-edge"] == pytest.approx(report["value"])
    at_once = select(parts, 10, effort="fast").value
    assert 0.7 * at_once <= report["value"]
    assert at_once <= report["upper_bound"]


def test_tables_on_s3_are_read_by_their_logs(s3, tmp_path):
    folders.delta_after_delete(tmp_path / "lake/delta", partition_by="side")
    folders.delta_after_deletion_vector(tmp_path / "lake/struck out")
    folders.sink(tmp_path / "lake/sink")
    folders.saved_dataset(tmp_path / "lake/saved")
    for path in filter(Path.is_file, (tmp_path / "lake").rglob("*")):
        with s3[1].open_output_stream(f"bucket/{path.relative_to(tmp_path)}") as file:
            file.write(path.read_bytes())
    for path in ("delta", "delta/*/*.parquet", "struck out/", "sink", "saved/*.arrow"):
        assert folders.xs(f"s3a://bucket/lake/{path}") == list(range(100))
    assert folders.xs("s3://bucket/lake/delta/side=b") == list(range(1, 100, 2))
    assert folders.xs("s3://bucket/lake/s*") == sorted(3 * list(range(100)))


def test_the_master_has_no_rest_port(cluster):
    assert "Starting Spark master" in (log := (cluster.folder / "master.log").read_text())
    assert "REST" not in log


def test_executors_have_neither_the_checkout_nor_a_home(session):
    def look(_):
        import os

        from diversity_spark.compute.kernels import jit

        home = os.path.expanduser("~")
        return os.listdir(checkout), os.access(home, os.W_OK), jit.__file__

    checkout = str(ROOT)
    for files, has_home, source in session.sparkContext.range(2, numSlices=2).map(look).collect():
        assert (files, has_home) == ([], False)
        assert f"/{ZIP.name}/" in source


def test_storage_that_only_spark_can_open_goes_through_its_reader(session, parts):
    with pytest.warns(UserWarning, match="Spark's own reader"):
        picked = select("viewfs://lake/parts", 10, engine="spark", effort="fast", partitions=1)
    # Spark may read the files in either order, and the first row decides the first pick.
    tables = [pq.read_table(part) for part in sorted(parts.iterdir())]
    orders = [pa.concat_tables(tables), pa.concat_tables(tables[::-1])]
    assert picked.rows.to_pylist() in [
        select(t, 10, effort="fast").rows.to_pylist() for t in orders
    ]


def test_a_path_that_executors_cannot_see_is_one_clear_line(cluster, session, parts):
    path = shutil.copy(parts / "part-0.parquet", cluster.driver_only)
    with pytest.raises(InputError, match="storage that every executor shares") as caught:
        select(path, 10, engine="spark", effort="fast")
    assert str(caught.value).startswith(path)
    assert "\n" not in str(caught.value)
