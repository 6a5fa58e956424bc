"""Runs, exclusions and nested fields in --features, and what an error advises."""

import json
import re

import pyarrow as pa
import pytest

from diversity_spark import evaluate, select
from diversity_spark.common.errors import InputError
from tests.io.formats.loading import load

NAMES = ["id", "protein", "900", "950", "1000", "12:30", "12:45"]
TABLE = {name: [float(at)] for at, name in enumerate(NAMES)} | {"note": ["a"]}


@pytest.mark.parametrize(
    ("features", "names"),
    [
        ("900:1000", ["900", "950", "1000"]),
        ("1000:900", ["900", "950", "1000"]),
        ("Protein : 900,id", ["protein", "900", "id"]),
        ("12:30", ["12:30"]),
        ("1000:12:45", ["1000", "12:30", "12:45"]),
        ("*,!protein,!12*", ["id", "900", "950", "1000"]),
        ("!id:1000", ["12:30", "12:45"]),
        ("!950,900:1000", ["900", "1000"]),
    ],
)
def test_runs_and_exclusions(features, names):
    assert load(TABLE, features=features).values == [[NAMES.index(name) for name in names]]


@pytest.mark.parametrize("name", ["a:b", "!a", "a.b"])
def test_a_column_that_has_such_a_name_wins(name):
    assert load({"a": [{"b": 1}], "b": [2], name: [3]}, features=name).values == [[3]]


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ("900:1001", "no column '1001'. Did you mean '1000'"),
        ("*,!protien", "no column 'protien'. Did you mean 'protein'"),
        ("900,!900", "leaves no column"),
        ("12:45:note", "'note' holds text"),
    ],
)
def test_a_wrong_name_is_never_passed_over(features, message):
    with pytest.raises(InputError, match=message):
        load(TABLE, features=features)


@pytest.mark.parametrize(
    ("content", "advised"),
    [
        ("protein,900,950,1000\n11.5,0.5,0.25,0.75\n", "900:1000"),
        ("age,emb_0,emb_1,emb_2\n11.5,0.5,0.25,0.75\n", "emb_0:emb_2"),
        ("user_id,a,b,c,label\n7,0.5,0.25,0.75,1\n", "*,!user_id,!label"),
        ("7,0.5,0.25,0.75\n", "*,!column1"),
        ("name,a,b,c\nx,0.5,0.25,0.75\n", "*"),
    ],
)
def test_the_advice_gives_the_right_columns(tmp_path, content, advised):
    (path := tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=re.escape(f"and '{advised}' takes")):
        load(path)
    assert load(path, features=advised).values == [[0.5, 0.25, 0.75]]


PATH = "response.body.data.0.embedding"


def answer(*vectors):
    return {"id": "a", "response": {"body": {"data": [{"embedding": v} for v in vectors]}}}


def test_a_nested_vector_is_listed_and_read(tmp_path):
    rows = [answer([0, 0], [7, 7]), answer(), {"id": "b"}, answer([3, 4]), answer([1, 1.5])]
    (path := tmp_path / "batch.jsonl").write_text("\n".join(map(json.dumps, rows)))
    for features in (None, "response", "response.body.data.0.embeding"):
        with pytest.raises(InputError, match=re.escape(repr(PATH))):
            load(path, features=features)
    loaded = load(path, features=PATH.upper())
    assert (loaded.values, loaded.skipped) == ([[0, 0], [3, 4], [1, 1.5]], 2)
    assert load(path, features=PATH.replace("0", "1")).values == [[7, 7]]


@pytest.mark.parametrize("output", ["picks.csv", "picks.jsonl", "picks.parquet"])
def test_rows_come_back_whole_and_are_read_again(tmp_path, output):
    rows, options = [answer([0, 0]), answer([3, 4]), answer([1, 1])], {"features": PATH}
    picked = select(rows, 2, output=tmp_path / output, engine="local", **options)
    assert (picked.value, picked.report["features"]) == (5, [PATH])
    assert picked.rows.column_names == ["id", "response", "pick_rank", "pick_distance"]
    assert evaluate(tmp_path / output, engine="local", **options)["remote-edge"] == 5
    away = select(rows, 1, away_from=tmp_path / output, engine="local", **options)
    assert away.indices.tolist() == [2]


def test_nested_coordinates_in_structs_lists_and_maps():
    table = pa.table(
        {
            "at": [None, {"lon": 10.0, "lat": 50.0}, {"lon": 10.0, "lat": 60.0}],
            "v": [[0], [1, 2], [3, 4]],
            "m": pa.array([[], [("k", 5)], [("k", 6)]], pa.map_(pa.string(), pa.int8())),
            "plain": [0, 7, 8],
        }
    )
    assert load(table[1:], features="at.lat,v.1,m.k,plain").values == [[50, 2, 5, 7], [60, 4, 6, 8]]
    places = load(table, features="at.*", metric="haversine")
    assert (places.features.names, places.skipped) == (("at.lat", "at.lon"), 1)
