from pathlib import Path

import pytest

from diversity_spark import select
from diversity_spark.report.earlier_outputs import holds_no_data
from tests.io.formats.samples import las, point_cloud, sdf

MOLECULES = b"CCO ethanol\nc1ccccc1 benzene\nCC(=O)O acid\nCCN amine\nCCCCCC hexane\n"


@pytest.fixture(autouse=True)
def in_a_folder_of_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.smi").write_bytes(MOLECULES)
    Path("in.sdf").write_text(sdf())
    Path("in.las").write_bytes(las(point_cloud()))


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".jsonl", ".smi", ".sdf", ".las", ".laz"])
def test_picks_are_told_from_their_input_in_every_format(suffix):
    data = {".las": "in.las", ".laz": "in.las", ".sdf": "in.sdf"}.get(suffix, "in.smi")
    select(data, k=2, effort="fast", output=f"out{suffix}", report="r.json")
    assert holds_no_data(f"out{suffix}", 2)
    assert holds_no_data("r.json", 2)
    assert not holds_no_data(data, 2)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("cut.parquet", b"PAR1 and no more"),
        ("ranks.csv", b"x,pick_rank\n1,2\n"),
        ("list.json", b"[1, 2]"),
        ("row.json", b'{"version": 2, "x": 1}'),
        ("bytes.json", b"\xff\xfe\xfd"),
        ("deep.json", b"[" * 100_000),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_file_is_not_an_earlier_output(name, content):
    Path(name).write_bytes(content)
    assert not holds_no_data(name, 3)


def test_a_folder_is_not_an_earlier_output():
    Path("r.html").mkdir()
    assert not holds_no_data("r.html", 3)


def test_picks_are_known_whatever_their_columns_are_called():
    cell = "a;b;c;d;e;f;g"
    Path("in.csv").write_text(f"x,y,{cell}\n1,2,{cell}\n3,4,{cell}\n7,1,{cell}\n")
    select("in.csv", k=2, effort="fast", features="x,y", delimiter=",", output="out.csv")
    assert holds_no_data("out.csv", 2)


def test_an_absent_or_empty_file_holds_no_data():
    assert holds_no_data("out.csv", 2)
    Path("out.csv").touch()
    assert holds_no_data("out.csv", 2)
